"""A stretch of a file that holds one recording, and what a decoder has to be told about it."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchsep.files.wave_format import WaveFormat


class CutShortError(Exception):
    """The file ends early, or is damaged. The message is the evidence."""


class UnreadableError(Exception):
    """The decoder does not know this kind of file. The message is its reason."""


@dataclass(frozen=True)
class Span:
    """Bytes `start` to `stop` of a file.

    Attributes:
        raw: For bare samples: where the header that describes them ends.
        ffmpeg: libsndfile would read it short, or not at all.
        counted: Its header states its length, as that of a bare MP3 or a fragmented MP4 does not.
        vorbis_order: Its channels are in the order of Vorbis, not of WAV.
        padded: For bare samples that are narrower than their containers: their format.
    """

    start: int
    stop: int
    raw: int | None = None
    ffmpeg: bool = False
    counted: bool = False
    vorbis_order: bool = False
    padded: WaveFormat | None = None


class Window(io.RawIOBase):
    """Part of a file, as if it were all of it."""

    def __init__(self, path: Path, start: int, stop: int) -> None:
        self._file, self._start, self._size = path.open("rb"), start, stop - start
        self._place = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._place = max(0, (0, self._place, self._size)[whence] + offset)
        return self._place

    def readinto(self, buffer: Any) -> int:
        if self._place >= self._size:
            return 0
        self._file.seek(self._start + self._place)
        count = self._file.readinto(memoryview(buffer)[: self._size - self._place])
        self._place += count
        return count

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()


class Stream(NamedTuple):
    """One open recording.

    Attributes:
        length: Samples in each channel, if that is known without decoding them.
        blocks: Float32 (channel, time), with the channels in the order of a WAV file.
    """

    rate: int
    channels: int
    length: int | None
    blocks: Iterator[np.ndarray]
