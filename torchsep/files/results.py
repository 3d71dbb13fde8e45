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
from torchsep.files.paths import atomically
from torchsep.methods.result import Separation

FORMAT_VERSION = 1
RECORD = "result.json"

_OURS = re.compile(r"(source|image)_\d+\.wav|result\.json")


def result_files(folder: Path) -> list[Path]:
    """The files in `folder` that writing a result there would replace."""
    return sorted(p for p in folder.iterdir() if _OURS.fullmatch(p.name)) if folder.is_dir() else []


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
        (folder / RECORD).unlink(missing_ok=True)  # it must never describe other audio
    for path in result_files(folder):
        if path.name not in names:
            path.unlink()
    return names


def write_record(folder: Path, fields: dict[str, Any]) -> dict[str, Any]:
    """Write result.json, which marks the result as whole, and return its content."""
    record = {"format_version": FORMAT_VERSION, "torchsep_version": __version__} | fields
    with atomically(folder / RECORD) as scratch:
        scratch.write_text(json.dumps(record, indent=2, default=str) + "\n")
    return record
