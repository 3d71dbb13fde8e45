"""Audio files in and out."""

import errno
import os
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

import numpy as np
import soundfile
import torch
from torch import Tensor

from torchsep import errors
from torchsep.errors import InputError
from torchsep.files.decoding import Decoder
from torchsep.files.paths import AUDIO_SUFFIXES, PathLike, Paths, atomically, existing_files
from torchsep.files.resampling import resample
from torchsep.methods.inputs import ArrayLike, as_real

MAX_LOADED_SAMPLES = 2**30

_WAV_MAX_BYTES = 2**32 - 4096
_MAX_WRITTEN_CHANNELS = 1024
_MAX_TRIMMED_SECONDS = 0.05


class Recording:
    """One file, or one file for each microphone, open for reading from start to end.

    Args:
        paths: The files.
        name: What to call them in an error.
        channels: Those to read, from 0, across all the files; by default all.

    Attributes:
        rate: Samples a second.
        channels: Microphones that are read, of `all_channels`.
        length: Samples in each.
    """

    def __init__(
        self, paths: Paths, name: str = "audio", channels: Sequence[int] | None = None
    ) -> None:
        self.paths = existing_files(name, paths)
        with ExitStack() as stack:
            self._decoders = []
            for path in self.paths:
                self._decoders.append(Decoder(path))
                stack.callback(self._decoders[-1].close)
            self.rate, self.length = self._decoders[0].rate, _common_length(self._decoders)
            self.all_channels = count = sum(decoder.channels for decoder in self._decoders)
            if channels is not None and max(channels) >= count:
                raise InputError(
                    f"--channels asks for channel {max(channels)}, but {self.paths[0]} has "
                    f"{count}, numbered 0 to {count - 1}"
                )
            self._stack = stack.pop_all()
        self._chosen = slice(None) if channels is None else list(channels)
        self.channels, self._left = count if channels is None else len(channels), self.length

    def read(self, count: int) -> Tensor:
        """The next `count` samples, or as many as remain: float32 (mic, time)."""
        count = min(count, self._left)
        self._left -= count
        blocks = [decoder.read(count) for decoder in self._decoders]
        blocks = [
            np.pad(x, ((0, 0), (0, count - x.shape[1]))) if x.shape[1] < count else x
            for x in blocks
        ]
        return torch.from_numpy(np.concatenate(blocks)[self._chosen]).contiguous()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()


def _common_length(decoders: Sequence[Decoder]) -> int:
    short, long = (pick(decoders, key=lambda decoder: decoder.length) for pick in (min, max))
    other = next((decoder for decoder in decoders if decoder.rate != short.rate), long)
    if other.rate != short.rate:
        raise InputError(
            f"{short.path} is at {short.rate} Hz but {other.path} is at {other.rate} Hz; the files "
            "of one recording must agree in rate"
        )
    if long.length - short.length > _MAX_TRIMMED_SECONDS * short.rate:
        errors.warn(
            f"{short.path} is {(long.length - short.length) / short.rate:.2f} s shorter than "
            f"{long.path}; the shorter files were padded with silence"
        )
        return long.length
    if long.length > short.length:
        errors.warn(
            f"the files differ in length by up to {long.length - short.length} samples; all were "
            f"trimmed at the end to the {short.length:,} of {short.path}"
        )
    return short.length


def load(path: Paths, sample_rate: int | None = None) -> tuple[Tensor, int]:
    """Read audio as float32 (mic, time), with its rate.

    Args:
        path: An audio or video file, or a list with one for each microphone.
        sample_rate: Resample to this rate.
    """
    with Recording(path) as recording:
        if recording.length * recording.channels > MAX_LOADED_SAMPLES:
            raise InputError(
                f"{recording.paths[0]} has over {MAX_LOADED_SAMPLES:,} samples, too many to load "
                "at once; `torchsep separate` streams it"
            )
        audio, rate = recording.read(recording.length), recording.rate
    return (
        (audio, rate) if sample_rate is None else (resample(audio, rate, sample_rate), sample_rate)
    )


def save(path: PathLike, audio: ArrayLike, sample_rate: int) -> None:
    """Write (time,) or (channel, time) as a 32-bit float WAV file, which never clips."""
    samples = torch.atleast_2d(as_real("audio", audio))
    if samples.ndim > 2 or len(samples) > _MAX_WRITTEN_CHANNELS:
        raise InputError(f"audio has shape {tuple(samples.shape)}; pass (time,) or (channel, time)")
    if Path(path).suffix.lower() != ".wav":
        raise InputError(f"path is {path}, but torchsep writes WAV files; end the name in .wav")
    with (
        atomically(Path(path)) as scratch,
        audio_writer(scratch, sample_rate, *samples.shape) as write,
    ):
        write(samples)


@contextmanager
def audio_writer(
    path: Path, rate: int, channels: int, length: int, subtype: str = "FLOAT", flac: bool = False
) -> Iterator[Callable[[Tensor], None]]:
    """Yield a function that appends (channel, time) blocks to a WAV or FLAC file."""
    size = 4 * channels * length
    kind = "FLAC" if flac else "RF64" if size > _WAV_MAX_BYTES else "WAV"
    path.touch()  # for the system's own message where the folder is read-only
    try:
        with soundfile.SoundFile(
            os.fsencode(path), "w", rate, channels, subtype, format=kind
        ) as file:
            yield lambda block: file.write(block.detach().float().cpu().T.numpy())
    except soundfile.SoundFileError as error:
        raise OSError(errno.ENOSPC, "cannot write; is the disk full?", str(path)) from error


def files_below(root: Path) -> list[Path]:
    """Every file below `root`, in order. Hidden files and folders are passed over.

    Links to folders are followed last, so a folder is read once, under its own name if it can be.
    """
    if not root.is_dir():
        raise InputError(f"{root} is not a folder; check the path")
    files, waiting, seen = [], deque([root]), set[Path]()
    while waiting:
        if (real := (folder := waiting.popleft()).resolve()) in seen:
            continue
        seen.add(real)
        readable = os.access(folder, os.R_OK | os.X_OK)
        if not readable:
            errors.warn(f"{folder} cannot be read, and was left out")
        for path in sorted(folder.glob("[!.]*")) if readable else ():
            if not path.is_dir():
                files.append(path)
            elif not path.is_symlink():
                waiting.appendleft(path)
            elif path.resolve() not in root.resolve().parents:  # that is a loop by way of the root
                waiting.append(path)
    return sorted(files)


def find_audio(root: Path, suffixes: Collection[str] = AUDIO_SUFFIXES) -> list[Path]:
    """Those of `files_below` whose names end in one of `suffixes`."""
    if found := [path for path in files_below(root) if path.suffix.lower() in suffixes]:
        return found
    raise InputError(f"{root} holds no audio files, such as WAV, FLAC or MP3; check the path")
