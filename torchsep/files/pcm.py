"""Raw PCM and WAV as they come through a pipe, which cannot seek and may never end."""

import struct
from dataclasses import dataclass
from io import BufferedIOBase

import numpy as np

from torchsep import errors
from torchsep.errors import InputError
from torchsep.files.wave_format import Samples, WaveFormat, parse_format

#: Bytes in a sample of each little-endian format, by FFmpeg's names.
WIDTHS = {"s16le": 2, "s24le": 3, "s32le": 4, "f32le": 4}

_MAX_HEADER_BYTES = 1 << 20
# A program that writes to a pipe states at least this length, or else 0.
_UNKNOWN_LENGTH = 0x7FFF0000


@dataclass(frozen=True)
class Header:
    """What a stream holds. `size` is its bytes of audio, if that is known."""

    form: WaveFormat
    size: int | None = None

    @classmethod
    def of_raw(cls, kind: str, channels: int, rate: int) -> "Header":
        """For raw PCM in one of `WIDTHS`."""
        return cls(WaveFormat(Samples(WIDTHS[kind], kind == "f32le"), channels, rate))

    @property
    def format(self) -> str:
        """The one of `WIDTHS` that is nearest to its samples."""
        samples = self.form.samples
        return "f32le" if samples.floating else f"s{8 * max(2, samples.width)}le"


def read_header(pipe: BufferedIOBase) -> tuple[Header | None, bytes]:
    """The header if there is one, and any audio that it took to find that there is none."""
    start = pipe.read(12)
    if start[:4] not in (b"RIFF", b"RF64") or start[8:] != b"WAVE":
        if start[:4] in (b"fLaC", b"OggS", b"FORM", b"riff") or start[:3] == b"ID3":
            raise InputError(
                "the input is neither WAV nor raw PCM; let FFmpeg decode it, to -f wav"
            )
        return None, start
    fields, taken = b"", 0
    while len(head := pipe.read(8)) == 8:
        name, size = struct.unpack("<4sI", head)
        if name == b"data" and fields:
            if (form := parse_format(fields, "the WAV stream")) is None:
                raise InputError(f"the WAV stream is compressed; use one of {', '.join(WIDTHS)}")
            return Header(form, size if 0 < size < _UNKNOWN_LENGTH else None), b""
        if (taken := taken + size + 8) > _MAX_HEADER_BYTES:
            break
        body = pipe.read(size + size % 2)
        fields = body if name == b"fmt " else fields
    raise InputError(
        "the WAV stream has no format and audio in its first MiB; check what writes it"
    )


class Reader:
    """Gives the whole frames that have arrived, and waits only if there are none."""

    def __init__(self, pipe: BufferedIOBase, header: Header, held: bytes) -> None:
        self._pipe, self._form, self._held, self._left = pipe, header.form, held, header.size
        self._frame = header.form.frame_bytes
        self._settled: Samples | None = None

    def read(self, most: int) -> np.ndarray | None:
        """Float32 (channel, up to `most`), or None at the end."""
        while len(self._held) < self._frame:
            wanted = most * self._frame
            data = self._pipe.read1(wanted if self._left is None else min(wanted, self._left))
            if not data:
                if self._held:
                    errors.warn("the input ends within a frame; check --mics and --format")
                return None
            self._held += data
            self._left = None if self._left is None else self._left - len(data)
        whole = len(self._held) // self._frame * self._frame
        data, self._held = self._held[:whole], self._held[whole:]
        self._settled = self._settled or self._form.samples.settled(data)
        samples = (self._settled or self._form.samples).decode(data)
        return samples.reshape(-1, self._form.channels).T


def encode(audio: np.ndarray, kind: str) -> bytes:
    """(channel, time), interleaved. Integers clip."""
    if kind == "f32le":
        return audio.T.astype("<f4").tobytes()
    full = 2 ** (8 * WIDTHS[kind] - 1)
    whole = np.rint(audio.T.astype(float).ravel() * full).clip(-full, full - 1).astype("<i4")
    return whole.view(np.uint8).reshape(-1, 4)[:, : WIDTHS[kind]].tobytes()
