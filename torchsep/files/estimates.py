"""Finding each item's estimates in a folder of results: ours, or another tool's."""

import os
import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchsep.dsp.signals import fit_length
from torchsep.errors import InputError
from torchsep.files import results
from torchsep.files.audio import files_below, load
from torchsep.files.datasets import Example
from torchsep.files.manifest import Row
from torchsep.files.paths import AUDIO_SUFFIXES

# Tools copy these beside their estimates.
_COPY = re.compile(r"(?i)(mix(ture)?|noise|ref(erence)?|target)([\W_\d].*)?|.*_(mix|ref|target)\d*")
_NUMBERED = re.compile(
    r"(?i)(.+?)[_.-]+(s|src|source|spk|speaker|est|estimate)?_?\d+(_?(est|hat))?"
)
# A tool that works in frames may add or drop this much at the end.
_SLACK_SECONDS = 0.25


class Tracks(NamedTuple):
    """The name of each, their (track, time) audio, and the microphone at which each was taken."""

    names: list[str]
    audio: Tensor
    mics: list[int]


class Estimates:
    """They lie in NAME/, in a folder for each source as s1/NAME.wav, or as NAME_s1.wav."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._by_name: list[dict[str, list[str]]] = [defaultdict(list) for _ in range(3)]
        self._ours: dict[object, str] = {}
        for folder, record in results.records_below(root):
            mixture = tuple(record.get("input", {}).get("mixture", ()))
            self._ours[folder] = self._ours[mixture] = folder
        for path in files_below(root):
            name = path.relative_to(root)
            if path.suffix.lower() not in AUDIO_SUFFIXES or name.parent.as_posix() in self._ours:
                continue
            own, by_source, numbered = self._by_name
            stem = name.with_suffix("")
            if not _COPY.fullmatch(path.stem.removeprefix(name.parent.name) or "mix"):
                own[name.parent.as_posix()].append(str(name))
            if len(name.parts) == 1 or not _COPY.fullmatch(name.parts[0]):
                by_source["/".join(stem.parts[len(name.parts) > 1 :])].append(str(name))
            if found := _NUMBERED.fullmatch(stem.as_posix()):
                numbered[found[1]].append(str(name))

    def of(self, row: Row, example: Example) -> Tracks:
        """Those of an item. Several channels in its only file are its sources."""
        names, mics = self._files(row)
        signals, length = [], example.mixture.shape[1]
        for name in names:
            audio, rate = load(self._root / name)
            if rate != example.rate or abs(audio.shape[1] - length) > _SLACK_SECONDS * rate:
                raise InputError(
                    f"{self._root / name} has {audio.shape[1]:,} samples at {rate} Hz, but the "
                    f"mixture has {length:,} at {example.rate} Hz"
                )
            signals.append(fit_length(audio, length))
        alone = len(names) == 1 and names[0].startswith((f"{row.name}.", f"{row.name}/"))
        if mics is None and alone and len(signals[0]) == len(example.references) > 1:
            names = [f"{names[0]} [{channel + 1}]" for channel in range(len(signals[0]))]
            signals = list(signals[0].split(1))
        audio = torch.cat([torch.empty(0, length), *(x[:1] for x in signals)])
        return Tracks(names, audio, mics or [0] * len(names))

    def _files(self, row: Row) -> tuple[list[str], list[int] | None]:
        """Our own record says which files are sources, and at which microphones."""
        paths = tuple(str(Path(os.path.realpath(x.parent), x.name)) for x in row.mixture)
        # Several rows may share a mixture, so a folder of the row's name comes first.
        folder = row.name if row.name in self._ours else self._ours.get(paths)
        if folder is None:
            if found := next((x[row.name] for x in self._by_name if row.name in x), None):
                return _without_references(found), None
            raise InputError(f"{self._root} holds no estimates of it")
        record = results.read_record(self._root / folder) or {}
        if "segments" in record:
            raise InputError("its result is in segments; separate it without --segments")
        files = [f"{folder}/{x}" for x in record["files"][: record["n_sources"]]]
        chosen = None if row.channels else record.get("channels")
        mics = record.get("ref_mics") or [0] * len(files)
        return files, [chosen[x] for x in mics] if chosen else mics


def _without_references(names: list[str]) -> list[str]:
    """Asteroid writes s0_estimate.wav beside s0.wav, which is the reference."""
    return [x for x in names if re.search(r"(?i)[\W_]est(imated?)?[\W_\d]", x)] or names
