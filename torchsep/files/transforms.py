"""A recording as a Lhotse manifest describes it: resampled, and of the stated length."""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchsep import errors
from torchsep.dsp.signals import fit_length
from torchsep.errors import InputError
from torchsep.files.audio import Recording
from torchsep.files.corpora import Entry
from torchsep.files.resampling import resampled

# Lhotse lets a file's duration differ from its manifest by this much.
_TOLERANCE_SECONDS = 0.5


class DescribedRecording(Recording):
    """Reads it in constant memory."""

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
            self._source, self.rate = resampled(self._source, self.rate, rate, self.channels), rate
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
        return fit_length(self._source(count), count)
