"""What the format chunk of a WAV header says about the samples, and how to decode them.

The block align gives the size of a sample. The specification puts a narrower sample in the high
bits of that container, but ALSA puts it in the low ones, under the same plain header.
"""

import struct
from dataclasses import dataclass, replace

import numpy as np

from torchsep import errors
from torchsep.errors import InputError

_INTEGER, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE


@dataclass(frozen=True)
class Samples:
    """Little-endian samples.

    Attributes:
        width: Bytes in each one's container.
        floating: Whether they are floating-point numbers.
        padding: Bits of the container that are unused, and whose place the header leaves open.
        low: Whether the sample is taken to lie in the low bits.
    """

    width: int
    floating: bool = False
    padding: int = 0
    low: bool = False

    def decode(self, data: bytes) -> np.ndarray:
        """Float32 samples from -1 to 1."""
        if self.floating:
            return np.frombuffer(data, f"<f{self.width}").astype(np.float32)
        wide = self._widened(data) << self.padding * self.low
        if 8 * self.width - self.padding <= 8:  # these alone are unsigned
            wide ^= np.int32(-(2**31))
        return wide.astype(np.float32) / 2**31

    def settled(self, data: bytes) -> "Samples | None":
        """With the place of the padding that these samples prove, if they prove one."""
        if not self.padding:
            return self
        wide = self._widened(data)
        high = wide >> 32 - self.padding
        # Padding above a sample is zero, or repeats its sign.
        if ((high != 0) & (high != (wide << self.padding) >> 31)).any():
            return replace(self, low=False)
        below = (wide >> 32 - 8 * self.width) & (2**self.padding - 1)
        return replace(self, low=True) if below.any() else None

    def _widened(self, data: bytes) -> np.ndarray:
        narrow = np.frombuffer(data, np.uint8).reshape(-1, self.width)
        return np.pad(narrow, ((0, 0), (4 - self.width, 0))).view("<i4").ravel()


@dataclass(frozen=True)
class WaveFormat:
    """Interleaved PCM."""

    samples: Samples
    channels: int
    rate: int

    @property
    def frame_bytes(self) -> int:
        """The size of one sample of every channel."""
        return self.samples.width * self.channels


def parse_format(chunk: bytes, name: str) -> WaveFormat | None:
    """The body of a format chunk, or None if its samples are compressed. `name` is for errors."""

    def check(consistent: object, fault: str) -> None:
        if not consistent:
            raise InputError(f"the header of {name} contradicts itself: {fault}; export it again")

    check(len(chunk) >= 16, f"its format chunk has {len(chunk)} bytes, and needs 16")
    tag, channels, rate, byte_rate, align, bits = struct.unpack_from("<HHIIHH", chunk)
    valid = 0
    if tag == _EXTENSIBLE:
        check(len(chunk) >= 26, f"its format chunk is extensible, but has {len(chunk)} bytes")
        valid, _, tag = struct.unpack_from("<HIH", chunk, 18)
    if tag not in (_INTEGER, _FLOAT):
        return None
    for field, value in (("number of channels", channels), ("sample rate", rate)):
        check(value, f"its {field} is 0")
    check(bits, "its bits per sample are 0")
    width, sizes = align // channels, f"{channels} channels of {bits} bits per sample"
    fits = bits == 8 * width if tag == _FLOAT else bits <= 8 * width
    check(align % channels == 0 and fits, f"its block align of {align} bytes does not fit {sizes}")
    check(valid <= bits, f"its {valid} valid bits are more than its {bits} bits per sample")
    if width not in ((4, 8) if tag == _FLOAT else (1, 2, 3, 4)):
        raise InputError(
            f"{name} has a block align of {align} bytes for {sizes}; use integers of up to 32 "
            "bits, or floats of 32 or 64"
        )
    if byte_rate not in (0, rate * align, rate * channels * bits // 8):
        errors.warn(
            f"the byte rate of {name} does not fit its sample rate, which was taken to be {rate} Hz"
        )
    padding = 8 * width - bits
    return WaveFormat(Samples(width, tag == _FLOAT, padding, low=padding >= 8), channels, rate)
