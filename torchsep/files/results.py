"""A result folder: a WAV file for each source, and result.json."""

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any

from torchsep import __version__
from torchsep.files.audio import wave_writer
from torchsep.files.paths import atomically, guard_outputs
from torchsep.methods.result import Separation

FORMAT_VERSION = 1
RECORD = "result.json"
SPECTROGRAMS = "spectrograms.png"
DIRECTIONS = "directions.png"

_UNFINISHED = ".unfinished"  # present while the files of a result are being put in place
_AUDIO = re.compile(r"(source|image)_\d+\.wav")


def is_result_audio(path: Path) -> bool:
    """Whether torchsep wrote this file."""
    marks = (path.with_name(name) for name in (RECORD, _UNFINISHED))
    return bool(_AUDIO.fullmatch(path.name)) and any(mark.exists() for mark in marks)


def guard_folder(folder: Path, inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse to replace an input, or without `overwrite` anything but an unfinished result."""
    unfinished = (folder / _UNFINISHED).exists() and not (folder / RECORD).exists()
    guard_outputs([folder / RECORD, *_audio_in(folder)], inputs, overwrite or unfinished)


def read_record(folder: Path) -> dict[str, Any] | None:
    """The content of result.json, if there is a readable one."""
    try:
        record = json.loads((folder / RECORD).read_bytes())
    except (OSError, ValueError):
        return None
    return record if isinstance(record, dict) else None


def is_whole(folder: Path, record: dict[str, Any]) -> bool:
    """Whether every file that `record` lists is there, and long enough."""
    files = [folder / name for name in record["files"]]
    return all(file.is_file() and file.stat().st_size > 4 * record["length"] for file in files)


def write_audio(
    folder: Path, blocks: Iterable[Separation], rate: int, length: int, images: bool
) -> list[str]:
    """Write consecutive blocks of one separation, and return the names of the files.

    An earlier result stays until all of the new one is on disk.
    """
    blocks = iter(blocks)
    first = next(blocks)
    kinds = ("source", "image") if images else ("source",)
    names = [f"{kind}_{n + 1}.wav" for kind in kinds for n in range(len(first.sources))]

    def signals(block: Separation) -> Sequence[Any]:
        return [*block.sources.unsqueeze(1), *(block.images if images else ())]

    with ExitStack() as renames:
        scratch = [renames.enter_context(atomically(folder / name)) for name in names]
        with ExitStack() as files:
            writers = [
                files.enter_context(wave_writer(path, rate, len(signal), length))
                for path, signal in zip(scratch, signals(first), strict=True)
            ]
            for block in chain([first], blocks):
                for write, signal in zip(writers, signals(block), strict=True):
                    write(signal)
        (folder / _UNFINISHED).touch()
        (folder / RECORD).unlink(missing_ok=True)  # it must never describe other audio
    for path in _audio_in(folder):
        if path.name not in names:
            path.unlink()
    return names


def write_record(folder: Path, fields: dict[str, Any]) -> dict[str, Any]:
    """Write result.json, which marks the result as whole, and return its content."""
    record = {"format_version": FORMAT_VERSION, "torchsep_version": __version__} | fields
    with atomically(folder / RECORD) as scratch:
        scratch.write_text(json.dumps(record, indent=2, default=str) + "\n")
    (folder / _UNFINISHED).unlink(missing_ok=True)
    return record


def _audio_in(folder: Path) -> list[Path]:
    present = folder.iterdir() if folder.is_dir() else ()
    return sorted(path for path in present if _AUDIO.fullmatch(path.name))
