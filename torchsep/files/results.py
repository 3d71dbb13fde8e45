"""A result folder: an audio file for each source, and result.json."""

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from torch import Tensor

from torchsep import __version__
from torchsep.errors import InputError
from torchsep.files import segments
from torchsep.files.audio import Recording, audio_writer
from torchsep.files.paths import atomically, guard_outputs

FORMAT_VERSION = 1
RECORD = "result.json"
SPECTROGRAMS = "spectrograms.png"
DIRECTIONS = "directions.png"
TIMELINE = "timeline.png"
LISTEN = "listen.html"
TURNS = "turns.rttm"
HEARD = "listen_mixture.wav"
PLOTS = (SPECTROGRAMS, DIRECTIONS, TIMELINE, LISTEN, HEARD)
#: Each `--format`'s sample type, for libsndfile.
FORMATS = {"float": "FLOAT", "pcm16": "PCM_16", "pcm24": "PCM_24", "flac": "PCM_24"}

# While files are being put in place, this one lists them.
_UNFINISHED = ".unfinished"
_AUDIO = re.compile(rf"((source|image)_\d+|noise)\.(wav|flac)|{segments.NAME.pattern}")
_RESERVED = re.compile(r"source_\d+|speaker\d+|image_.*|noise|listen_mixture")
_FLAC_CHANNELS = 8
_HIGHEST_SAMPLE = 1 - 2**-15
_BLOCK = 1 << 16


def files_of(folder: Path) -> set[str]:
    """The names of the files that torchsep wrote in a folder. It replaces and removes no other."""
    record, journal = read_record(folder), folder / _UNFINISHED
    names = set() if record is None else {RECORD, *record.get("bytes", record.get("files", ()))}
    if journal.is_file():
        listed = journal.read_text("utf-8", "surrogateescape").splitlines()
        # Earlier releases left it empty.
        names |= {*listed} or {x.name for x in folder.iterdir() if may_be_replaced(x)}
    if record is not None and "input" not in record and (folder / LISTEN).exists():
        names |= {*PLOTS}  # and they did not list these
    return {name for name in names if name and Path(name).name == name != ".."}


def may_be_replaced(path: Path) -> bool:
    """Whether a result in the same folder could have a file of this name."""
    return bool(_AUDIO.fullmatch(path.name)) or path.name == TURNS


def guard_folder(
    folder: Path, inputs: Sequence[Path], overwrite: bool, names: Sequence[str] = ()
) -> None:
    """Refuse to replace an input or a user's file, or without `overwrite` a whole result.

    `names` are files that will be written.
    """
    ours = files_of(folder)
    guard_outputs([folder / name for name in sorted({*ours, *names})], inputs, overwrite=True)
    guard_outputs([folder / RECORD], inputs, overwrite)
    for name in names:
        _guard_file(folder, ours, name)


def _guard_file(folder: Path, ours: set[str], name: str) -> None:
    if name not in ours and os.path.lexists(folder / name):
        raise InputError(
            f"{folder / name} already exists, and torchsep did not write it; move it, or choose "
            "another --out"
        )


def check_names(people: Iterable[str]) -> None:
    """Each person's files are named after them, so none may clash with another file."""
    taken: dict[str, str] = {}
    for name in people:
        stem = segments.safe_name(name).casefold()
        if _RESERVED.fullmatch(stem) or taken.setdefault(stem, name) != name:
            raise InputError(f"a voice cannot be called {name!r}: another file has that name")


def check_format(kind: str, channels: int) -> None:
    """Refuse a format that cannot hold that many channels."""
    if kind == "flac" and channels > _FLAC_CHANNELS:
        raise InputError(
            f"FLAC holds {_FLAC_CHANNELS} channels, and the images have {channels}; "
            "use --format pcm24"
        )


def read_record(folder: Path) -> dict[str, Any] | None:
    """The content of result.json, if there is a readable one."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) else None


def records_below(root: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """The path from `root` and the record of each result in it or below it, in order."""
    for parent, folders, files in os.walk(root):
        folders.sort()
        record = read_record(Path(parent)) if RECORD in files else None
        if record is not None and {"torchsep_version", "files", "length"} <= record.keys():
            yield Path(parent).relative_to(root).as_posix(), record


def is_whole(folder: Path, record: dict[str, Any]) -> bool:
    """Whether every file that `record` lists is there, and long enough."""
    files = {folder / name: size for name, size in _least_sizes(record).items()}
    return all(file.is_file() and file.stat().st_size >= size for file, size in files.items())


def _least_sizes(record: dict[str, Any]) -> dict[str, int]:
    return record.get("bytes") or dict.fromkeys(record["files"], 4 * record["length"] + 1)


@contextmanager
def replacing(folder: Path) -> Iterator[Callable[[str], Path]]:
    """Yield a function that gives a scratch path for each name. At the end all take their places.

    An earlier result stays until all of the new one is on disk.
    """
    stale, names = files_of(folder), set()
    with ExitStack() as renames:

        def place(name: str) -> Path:
            _guard_file(folder, stale, name)
            names.add(name)
            return renames.enter_context(atomically(folder / name))

        yield place
        _announce(folder, stale | names)
        (folder / RECORD).unlink(missing_ok=True)  # it must never describe other audio
    for name in stale - names:
        (folder / name).unlink(missing_ok=True)


@contextmanager
def adding(folder: Path, names: Sequence[str]) -> Iterator[None]:
    """Those of these files that the block writes become part of the folder's result."""
    ours = files_of(folder)
    for name in names:
        _guard_file(folder, ours, name)
    _announce(folder, names)
    yield
    amend(folder, names)


def _announce(folder: Path, names: Iterable[str]) -> None:
    """So that the files are known as ours if the process is killed before their record is there."""
    with atomically(folder / _UNFINISHED) as scratch:
        scratch.write_text("\n".join(sorted({RECORD, *names})), "utf-8", "surrogateescape")


def amend(folder: Path, names: Iterable[str] = (), **fields: Any) -> None:
    """Add files and fields to a folder's result.json."""
    record = read_record(folder) or {}
    paths = (folder / name for name in sorted({*names, *files_of(folder)} - {RECORD}))
    sizes = {path.name: path.stat().st_size for path in paths if path.is_file()}
    write_record(folder, record | fields | {"bytes": sizes | _least_sizes(record)})


def write_audio(
    place: Callable[[str], Path],
    blocks: Iterable[dict[str, Tensor]],
    rate: int,
    length: int,
    kind: str,
) -> tuple[list[str], float]:
    """Write consecutive (channel, time) blocks of each named signal in one of the `FORMATS`.

    Returns:
        The names of the files, and the one gain that keeps all of them from clipping.
    """
    blocks, peak = iter(blocks), 0.0
    first = next(blocks)
    names = [f"{stem}.{'flac' if kind == 'flac' else 'wav'}" for stem in first]
    paths = list(map(place, names))
    with ExitStack() as files:
        writers = [
            files.enter_context(audio_writer(path, rate, len(signal), length))
            for path, signal in zip(paths, first.values(), strict=True)
        ]
        for block in chain([first], blocks):
            for write, signal in zip(writers, block.values(), strict=True):
                write(signal)
                peak = peak if kind == "float" else max(peak, float(signal.abs().max()))
    gain = _HIGHEST_SAMPLE / max(peak, _HIGHEST_SAMPLE)
    for path in paths if kind != "float" else ():
        _convert(path, kind, gain)
    return names, gain


def _convert(path: Path, kind: str, gain: float) -> None:
    with (
        atomically(path) as scratch,
        Recording(path) as floats,
        audio_writer(
            scratch, floats.rate, floats.channels, floats.length, FORMATS[kind], kind == "flac"
        ) as write,
    ):
        for _ in range(0, floats.length, _BLOCK):
            write(gain * floats.read(_BLOCK))


def write_record(folder: Path, fields: dict[str, Any]) -> dict[str, Any]:
    """Write result.json, which marks the result as whole, and return its content."""
    record = {"format_version": FORMAT_VERSION, "torchsep_version": __version__} | fields
    with atomically(folder / RECORD) as scratch:
        scratch.write_text(json.dumps(record, indent=2, default=str) + "\n")
    (folder / _UNFINISHED).unlink(missing_ok=True)
    return record
