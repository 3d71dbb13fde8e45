"""A result folder: an audio file for each source, and result.json."""

import json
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

# This file exists while those of a result are being put in place.
_UNFINISHED = ".unfinished"
_AUDIO = re.compile(rf"((source|image)_\d+|noise)\.(wav|flac)|{segments.NAME.pattern}")
_FLAC_CHANNELS = 8
_HIGHEST_SAMPLE = 1 - 2**-15
_BLOCK = 1 << 16


def is_result_file(path: Path) -> bool:
    """Whether torchsep wrote this file."""
    ours = _AUDIO.fullmatch(path.name) or path.name in (RECORD, TURNS, *PLOTS)
    return bool(ours) and any(path.with_name(name).exists() for name in (RECORD, _UNFINISHED))


def may_be_replaced(path: Path) -> bool:
    """Whether a result in the same folder could have a file of this name."""
    return bool(_AUDIO.fullmatch(path.name)) or path.name == TURNS


def guard_folder(
    folder: Path, inputs: Sequence[Path], overwrite: bool, others: Sequence[str] = ()
) -> None:
    """Refuse to replace an input, or without `overwrite` anything but an unfinished result.

    `others` are the files that may be written besides sources and images.
    """
    unfinished = (folder / _UNFINISHED).exists() and not (folder / RECORD).exists()
    outputs = [folder / RECORD, *_earlier_files(folder), *(folder / name for name in others)]
    guard_outputs(outputs, inputs, overwrite or unfinished)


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


def is_whole(folder: Path, record: dict[str, Any]) -> bool:
    """Whether every file that `record` lists is there, and long enough."""
    least = record.get("bytes") or dict.fromkeys(record["files"], 4 * record["length"] + 1)
    files = {folder / name: size for name, size in least.items()}
    return all(file.is_file() and file.stat().st_size >= size for file, size in files.items())


@contextmanager
def replacing(folder: Path) -> Iterator[Callable[[str], Path]]:
    """Yield a function that gives a scratch path for each name. At the end all take their places.

    An earlier result stays until all of the new one is on disk.
    """
    stale, names = _earlier_files(folder), set()
    with ExitStack() as renames:

        def place(name: str) -> Path:
            names.add(name)
            return renames.enter_context(atomically(folder / name))

        yield place
        (folder / _UNFINISHED).touch()
        (folder / RECORD).unlink(missing_ok=True)  # it must never describe other audio
    for path in stale:
        if path.name not in names:
            path.unlink()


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


def _earlier_files(folder: Path) -> list[Path]:
    """What a new result replaces. A noise.wav or source_1.flac that no record lists is a user's."""
    listed = (read_record(folder) or {}).get("bytes") or ()
    present = folder.iterdir() if folder.is_dir() else ()
    return sorted(
        path
        for path in present
        if re.fullmatch(r"(source|image)_\d+\.wav", path.name)
        or (path.name in listed and may_be_replaced(path))
    )
