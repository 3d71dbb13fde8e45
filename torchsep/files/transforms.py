"""A recording as a Lhotse manifest describes it: resampled, and of the stated length."""

import math
from collections.abc import Callable, Sequence
from importlib import import_module

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep import errors
from torchsep.errors import InputError
from torchsep.files.audio import Recording
from torchsep.files.corpora import Entry

# None of Lhotse's resampling filters reaches this far, at the lower of the two rates.
_MARGIN_SAMPLES = 256
_BLOCK = 1 << 16
# Lhotse lets a file's duration differ from its manifest by this much.
_TOLERANCE_SECONDS = 0.5


class DescribedRecording(Recording):
    """Reads what Lhotse's `load_audio` would, in constant memory."""

    def __init__(self, entry: Entry, channels: Sequence[int] | None) -> None:
        super().__init__(entry.files, "mixture", channels)
        self._source: Callable[[int], Tensor] = super().read
        try:
            self._follow(entry)
        except InputError:
            self.__exit__()
            raise
        self._unread = self.length

    def _follow(self, entry: Entry) -> None:
        stored, *later = entry.rates
        if self.rate != stored:
            raise InputError(
                f"the manifest has the files of {entry.id} at {stored} Hz, but they are at "
                f"{self.rate} Hz; correct it, or use Lhotse's resample"
            )
        for rate in later:
            self.length = -(-self.length * rate // self.rate)
            self._source, self.rate = (
                _Resampler(self._source, self.rate, rate, self.length).read,
                rate,
            )
        stated = (
            f"the manifest gives {entry.id} {entry.length:,} samples, but it has {self.length:,}"
        )
        if abs(self.length - entry.length) > _TOLERANCE_SECONDS * self.rate:
            raise InputError(f"{stated}; check that it describes these files")
        if self.length < entry.length:
            errors.warn(f"{stated}; it was padded with silence")
        self.length = entry.length

    def read(self, count: int) -> Tensor:
        count = min(count, self._unread)
        self._unread -= count
        return _padded(self._source(count), count)


class _Resampler:
    """Lhotse's own resampler, on blocks that overlap by more than its filter's length."""

    def __init__(
        self, source: Callable[[int], Tensor], rate: int, new_rate: int, length: int
    ) -> None:
        self._unread = length
        self._resample = import_module("lhotse.augmentation").Resample(rate, new_rate)
        # Blocks start where a sample of one rate falls on a sample of the other.
        common = math.gcd(rate, new_rate)
        down, up = rate // common, new_rate // common
        margin, block = -(-_MARGIN_SAMPLES // min(down, up)), -(-_BLOCK // down)
        self._source, self._margin, self._block = source, margin * down, block * down
        self._kept = slice(margin * up, (margin + block) * up)
        self._window = pad(_padded(source(self._margin), self._margin), (self._margin, 0))
        self._held = self._window[:, :0]

    def read(self, count: int) -> Tensor:
        """The next (channel, count) samples. They end where Lhotse's do."""
        count = min(count, self._unread)
        self._unread -= count
        parts = [self._held]
        for _ in range(-((self._held.shape[1] - count) // (self._kept.stop - self._kept.start))):
            new = _padded(self._source(self._block), self._block)
            self._window = torch.cat([self._window[:, -2 * self._margin :], new], 1)
            parts.append(torch.as_tensor(self._resample(self._window.numpy()))[:, self._kept])
        due, self._held = torch.cat(parts, 1).tensor_split([count], 1)
        return due.float().contiguous()


def _padded(audio: Tensor, length: int) -> Tensor:
    return audio if audio.shape[1] == length else pad(audio, (0, length - audio.shape[1]))
