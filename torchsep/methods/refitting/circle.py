"""A band of a recording and its filters, at the low rate that the band's width allows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import adaptive_avg_pool1d, interpolate, max_pool1d, pad

from torchsep.algebra import power, real_at_the_ends
from torchsep.operators import fast_length

_EDGE = 3  # samples by which cutting a band smears the ends of the recording
_EARLY_SECONDS = 0.02  # a correction may begin this long before the filter does
_LONGEST_SECONDS = 0.5  # later taps hold too little to be corrected
_DECONVOLUTION_HZ = 30


@dataclass(frozen=True)
class Circle:
    """A mixing problem on a circle, where the FFT diagonalises convolution.

    Attributes:
        target: (batch, mic, circle): the mixture.
        mask: (batch, 1, circle): 1 where it was recorded.
        response: Complex (batch or 1, mic, source, circle // 2 + 1): the filters.
        rate: Of the circle, in Hz.
        seconds: How long the filters last.
        first: The bin of the whole spectrum that lies at 0 Hz here.
    """

    target: Tensor
    mask: Tensor
    response: Tensor
    rate: float
    seconds: float
    first: int = 0

    @property
    def length(self) -> int:
        """Samples on the circle."""
        return self.target.shape[-1]

    @property
    def lowest_hz(self) -> float:
        """The frequency that lies at 0 Hz here."""
        return self.first * self.rate / self.length

    @property
    def support(self) -> tuple[int, int]:
        """The taps that may be corrected: how many lie before lag 0, and how many in all."""
        early = min(round(_EARLY_SECONDS * self.rate), self.length // 4)
        late = round(min(self.seconds, _LONGEST_SECONDS) * self.rate) + 1
        return early, min(early + late, self.length)

    def band(self, lowest_hz: float, highest_hz: float) -> "Circle":
        """At least those frequencies, as far as there are any, moved down to begin at 0 Hz."""
        half, per_hz = self.length // 2, self.length / self.rate
        width = min(half, fast_length(int((min(highest_hz, self.rate / 2) - lowest_hz) * per_hz)))
        first, count = min(int(lowest_hz * per_hz), half - width), 2 * width
        mask = 1 - max_pool1d(1 - interpolate(self.mask, count), 2 * _EDGE + 1, 1, _EDGE)
        response = real_at_the_ends(self.response.narrow(-1, first, width + 1), count)
        band = Circle(mask, mask, response, count / per_hz, self.seconds, first)
        return replace(band, target=band.cut(self.target) * mask)

    def cut(self, signals: Tensor) -> Tensor:
        """This band of (..., whole circle) signals: (..., circle)."""
        spectra = rfft(signals, norm="ortho").narrow(-1, self.first, self.length // 2 + 1)
        return irfft(real_at_the_ends(spectra, self.length), self.length, norm="ortho")

    def taps(self, response: Tensor) -> Tensor:
        """The `support` of a (..., frequency) response: (..., tap)."""
        return self.in_support(irfft(response, self.length))

    def in_support(self, whole: Tensor) -> Tensor:
        """The `support` of (..., circle) filters: (..., tap)."""
        early, count = self.support
        parts = whole.narrow(-1, self.length - early, early), whole.narrow(-1, 0, count - early)
        return torch.cat(parts, -1)

    def spectra(self, taps: Tensor) -> Tensor:
        """The way back from `taps`."""
        early, count = self.support
        before, after = taps.split([early, count - early], -1)
        spectra: Tensor = rfft(torch.cat([pad(after, (0, self.length - count)), before], -1))
        return spectra

    def smoothed(self, values: Tensor, hz: float) -> Tensor:
        """Real (..., frequency), averaged over about that many Hz."""
        rows = values.flatten(0, -2).unsqueeze(0)
        coarse = adaptive_avg_pool1d(rows, max(1, round(self.rate / 2 / hz)))
        return interpolate(coarse, values.shape[-1], mode="linear").view(values.shape)

    def explaining(self, images: Tensor, sources: Tensor) -> "Circle":
        """With the filters from (batch, source, circle) to (batch, source, mic, circle)."""
        dry = rfft(sources).unsqueeze(1)
        energy = power(dry)
        ridge = self.smoothed(energy, _DECONVOLUTION_HZ) / 2 + 1e-6
        ratio = rfft(images).transpose(1, 2) * (dry.conj() / (energy + ridge))
        response = self.spectra(self.taps(ratio))
        level = self.smoothed(power(response).mean(1, keepdim=True), 4 * _DECONVOLUTION_HZ)
        return replace(self, response=response * (level + 1e-6).rsqrt())
