"""Opening one audio file, with the checks for a cut-off file that libsndfile leaves out."""

import io
import os
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from torchsep.errors import InputError

_UNKNOWN_FRAMES = 2**62
_BLOCK = 1 << 16
_OGG_MAX_PAGE = 65307


class Decoder:
    """Reads one file from start to end.

    Attributes:
        rate: Samples a second.
        channels: Channels.
        length: Samples in each.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._patched: _PatchedFile | None = None
        self._file = self._open()
        self.rate: int = self._file.samplerate
        self.channels: int = self._file.channels
        self.length: int = self._file.frames
        self._position = 0
        try:
            self._check_whole()
        except InputError:
            self.close()
            raise

    def read(self, count: int) -> np.ndarray:
        """The next `count` samples, or as many as remain: float32 (channel, time)."""
        count = min(count, self.length - self._position)
        block = self._decode(count)
        self._position += len(block)
        if len(block) < count:
            raise self._truncated(f"it holds {self._position:,} of {self.length:,} samples")
        return block.T

    def close(self) -> None:
        """Release the file."""
        self._file.close()
        if self._patched is not None:
            self._patched.close()

    def _open(self) -> "_Sequential":
        try:
            patch = _wave_length_patch(self.path)
            self._patched = patch and _PatchedFile(self.path, *patch)
            return _Sequential(self._patched or os.fsencode(self.path))
        except _CutShortError as error:
            raise self._truncated(str(error)) from None
        except (soundfile.SoundFileError, OSError, TypeError) as error:
            reason = getattr(error, "error_string", None) or getattr(error, "strerror", None)
            reason = "it is empty" if self.path.stat().st_size == 0 else reason or str(error)
            raise InputError(
                f"cannot read {self.path} as audio ({reason.rstrip('.')}); "
                "use WAV, FLAC, OGG, MP3 or AIFF"
            ) from None

    def _decode(self, count: int) -> np.ndarray:
        try:
            block: np.ndarray = self._file.read(count, "float32", always_2d=True)
        except soundfile.LibsndfileError as error:
            raise self._truncated(error.error_string.rstrip(".")) from None
        return block

    def _check_whole(self) -> None:
        kind = self._file.format
        claim = re.search(r"(?:SSND|riff) : (\d+) \(should be (\d+)\)", self._file.extra_info)
        if claim and int(claim[1]) > int(claim[2]) + 8:
            raise self._truncated(f"it holds {int(claim[2]):,} of {int(claim[1]):,} bytes")
        if kind == "OGG" and not _ogg_ends(self.path):
            raise self._truncated("its stream has no end")
        # A streamed FLAC states no length, and an MP3 without a Xing header only suggests one.
        if self.length >= _UNKNOWN_FRAMES or (kind == "MP3" and not _mp3_states_length(self.path)):
            self.length = sum(iter(lambda: len(self._decode(_BLOCK)), 0))
            self.close()
            self._file = self._open()
        if self.length == 0:
            raise InputError(f"{self.path} holds no samples; record or export it again")

    def _truncated(self, evidence: str) -> InputError:
        return InputError(
            f"{self.path} is truncated or damaged ({evidence}); copy or export it again"
        )


class _Sequential(soundfile.SoundFile):  # type: ignore[misc]
    """soundfile seeks after each read, which fails on streamed FLAC and clicks on MP3."""

    def seekable(self) -> bool:
        return False


class _CutShortError(Exception):
    pass


class _PatchedFile(io.FileIO):
    """A file that reads as if the bytes at `offset` were `patch`."""

    def __init__(self, path: Path, offset: int, patch: bytes) -> None:
        super().__init__(path)
        self.offset, self.patch = offset, patch

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(buffer) or 0
        for place in range(
            max(start, self.offset), min(start + count, self.offset + len(self.patch))
        ):
            buffer[place - start : place - start + 1] = self.patch[place - self.offset :][:1]
        return count


def _wave_length_patch(path: Path) -> tuple[int, bytes] | None:
    """Check a WAV file's length. If it was streamed without one: where to write it, and what."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(12)
        if head[:4] not in (b"RIFF", b"RF64") or head[8:] != b"WAVE":
            return None
        long_field = None
        while len(chunk := file.read(8)) == 8:
            name, claimed = struct.unpack("<4sI", chunk)
            start = file.tell()
            if name == b"data":
                break
            if name == b"ds64" and len(sizes := file.read(16)) == 16:
                long_field = start + 8, struct.unpack("<8xQ", sizes)[0]
            file.seek(start + claimed + claimed % 2)
        else:
            raise _CutShortError("it ends within its header")
    present = size - start
    if long_field is not None:
        offset, claimed = long_field
        if claimed in (0, 2**64 - 1):
            return offset, struct.pack("<Q", present)
    # Recorders that write to a pipe put zero, or a number just below 2³¹ or 2³², as the length.
    elif (claimed == 0 and struct.unpack("<I", head[4:8])[0] + 8 != size) or (
        claimed > present and any(0 <= top - claimed <= 0x10000 for top in (2**31, 2**32))
    ):
        return start - 4, struct.pack("<I", min(present, 2**32 - 1))
    if claimed > present:
        raise _CutShortError(f"it holds {present:,} of {claimed:,} bytes")
    return None


def _ogg_ends(path: Path) -> bool:
    """Whether the last page is whole and carries the end-of-stream flag."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _OGG_MAX_PAGE))
        tail = file.read()
    page = tail[tail.rfind(b"OggS\0") :]
    if len(page) < 27:
        return False
    table = page[27 : 27 + page[26]]
    return bool(page[5] & 4) and len(page) >= 27 + page[26] + sum(table)


def _mp3_states_length(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(10)
        tag = sum(byte << 7 * (3 - i) for i, byte in enumerate(head[6:])) + 10
        file.seek(tag if head[:3] == b"ID3" else 0)
        return re.search(b"Xing|Info", file.read(64)) is not None
