"""Audio files in, float WAV files out."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

import numpy as np
import soundfile
import torch
from torch import Tensor

from torchsep.errors import InputError
from torchsep.files.decoding import Decoder
from torchsep.files.paths import PathLike, Paths, atomically, existing_files
from torchsep.files.resampling import resample
from torchsep.methods.inputs import ArrayLike, as_real

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".rf64", ".w64", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff",
     ".aifc"}
)  # fmt: skip
MAX_LOADED_SAMPLES = 2**30

_WAV_MAX_BYTES = 2**32 - 4096
_MAX_WRITTEN_CHANNELS = 1024


class Recording:
    """One file, or one file for each microphone, open for reading from start to end.

    Attributes:
        rate: Samples a second.
        channels: Microphones.
        length: Samples in each.
    """

    def __init__(self, paths: Paths, name: str = "audio") -> None:
        self.paths = existing_files(name, paths)
        with ExitStack() as stack:
            self._decoders = []
            for path in self.paths:
                self._decoders.append(Decoder(path))
                stack.callback(self._decoders[-1].close)
            first = self._decoders[0]
            for other in self._decoders:
                if (other.rate, other.length) != (first.rate, first.length):
                    raise InputError(
                        f"{first.path} has {first.length:,} samples at {first.rate} Hz but "
                        f"{other.path} has {other.length:,} at {other.rate} Hz; the files of one "
                        "recording must agree"
                    )
            self._stack = stack.pop_all()
        self.rate, self.length = first.rate, first.length
        self.channels = sum(decoder.channels for decoder in self._decoders)

    def read(self, count: int) -> Tensor:
        """The next `count` samples, or as many as remain: float32 (mic, time)."""
        blocks = [decoder.read(count) for decoder in self._decoders]
        return torch.from_numpy(np.concatenate(blocks)).contiguous()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()


def load(path: Paths, sample_rate: int | None = None) -> tuple[Tensor, int]:
    """Read audio as float32 (mic, time), with its rate.

    Args:
        path: A WAV, FLAC, OGG, MP3 or AIFF file, or a list with one for each microphone.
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
        wave_writer(scratch, sample_rate, *samples.shape) as write,
    ):
        write(samples)


@contextmanager
def wave_writer(
    path: Path, rate: int, channels: int, length: int
) -> Iterator[Callable[[Tensor], None]]:
    """Yield a function that appends (channel, time) blocks to a float WAV file."""
    size = 4 * channels * length
    kind = "RF64" if size > _WAV_MAX_BYTES else "WAV"
    path.touch()  # for the system's own message where the folder is read-only
    try:
        with soundfile.SoundFile(
            os.fsencode(path), "w", rate, channels, "FLOAT", format=kind
        ) as file:
            yield lambda block: file.write(block.detach().float().cpu().T.numpy())
    except soundfile.SoundFileError as error:
        raise OSError(errno.ENOSPC, "cannot write; is the disk full?", str(path)) from error


def find_audio(root: Path) -> list[Path]:
    """Every audio file below `root`, in order. Hidden files and folders are passed over."""
    if not root.is_dir():
        raise InputError(f"{root} is not a folder; check the path")
    found = sorted(
        path
        for path in root.rglob("*")
        if path.suffix.lower() in AUDIO_SUFFIXES
        and not any(part.startswith(".") for part in path.relative_to(root).parts)
        and not path.is_dir()
    )
    if not found:
        raise InputError(f"{root} holds no WAV, FLAC, OGG, MP3 or AIFF files; check the path")
    return found
