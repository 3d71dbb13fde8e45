"""Estimating room impulse responses (RIRs) from a mixture and a guess of its sources."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import interpolate, max_pool1d, pad

from torchsep.algebra import matvec, power, real_at_the_ends, scale, sliding_mean, sliding_sum
from torchsep.dsp.signals import pooled, stretched
from torchsep.operators import GaborFrame, fast_length
from torchsep.operators.gabor import shared_frame
from torchsep.solvers.problem import conjugate_gradients

# Cutting out a band smears the ends of the recording by this much.
_EDGE_SAMPLES = 3
# A correction may begin this long before the filter does.
_EARLY_SECONDS = 0.02
# Later taps hold too little energy to be corrected.
_MAX_SECONDS = 0.5
_DECONVOLUTION_HZ = 30

# This share of each frequency's mean power bounds the weight of any bin.
_MIN_NOISE = 1e-3
_MIN_ENVELOPE = 1e-3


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
        late = round(min(self.seconds, _MAX_SECONDS) * self.rate) + 1
        return early, min(early + late, self.length)

    def band(self, lowest_hz: float, highest_hz: float) -> "Circle":
        """At least those frequencies, as far as there are any, moved down to begin at 0 Hz."""
        half, per_hz = self.length // 2, self.length / self.rate
        width = min(half, fast_length(int((min(highest_hz, self.rate / 2) - lowest_hz) * per_hz)))
        first, count = min(int(lowest_hz * per_hz), half - width), 2 * width
        mask = 1 - max_pool1d(
            1 - interpolate(self.mask, count), 2 * _EDGE_SAMPLES + 1, 1, _EDGE_SAMPLES
        )
        band = Circle(mask, mask, self.response, count / per_hz, self.seconds, first)
        target, response = band.cut(self.target) * mask, band.cut_response(self.response)
        return replace(band, target=target, response=response)

    def cut_response(self, spectra: Tensor) -> Tensor:
        """This band of complex (..., whole spectrum)."""
        return real_at_the_ends(spectra.narrow(-1, self.first, self.length // 2 + 1), self.length)

    def cut(self, signals: Tensor) -> Tensor:
        """This band of (..., whole circle) signals: (..., circle)."""
        return irfft(self.cut_response(rfft(signals, norm="ortho")), self.length, norm="ortho")

    def taps(self, response: Tensor) -> Tensor:
        """The `support` of a (..., frequency) response: (..., tap)."""
        return self.in_support(irfft(response, self.length))

    def in_support(self, whole: Tensor) -> Tensor:
        """The `support` of (..., circle) filters: (..., tap)."""
        early, count = self.support
        parts = whole.narrow(-1, self.length - early, early), whole.narrow(-1, 0, count - early)
        return torch.cat(parts, -1)

    def spectra(self, taps: Tensor) -> Tensor:
        """The inverse of `taps`."""
        early, count = self.support
        before, after = taps.split([early, count - early], -1)
        spectra: Tensor = rfft(torch.cat([pad(after, (0, self.length - count)), before], -1))
        return spectra

    def smoothed(self, values: Tensor, hz: float) -> Tensor:
        """Real (..., frequency), averaged over about that many Hz."""
        rows = values.flatten(0, -2).unsqueeze(0)
        coarse = pooled(rows, max(1, round(self.rate / 2 / hz)))
        return stretched(coarse, values.shape[-1]).view(values.shape)

    def estimate_rirs(self, images: Tensor, sources: Tensor) -> "Circle":
        """With the filters from (batch, source, circle) to (batch, source, mic, circle)."""
        dry = rfft(sources).unsqueeze(1)
        energy = power(dry)
        ridge = self.smoothed(energy, _DECONVOLUTION_HZ) / 2 + 1e-6
        ratio = rfft(images).transpose(1, 2) * (dry.conj() / (energy + ridge))
        response = self.spectra(self.taps(ratio))
        level = self.smoothed(power(response).mean(1, keepdim=True), 4 * _DECONVOLUTION_HZ)
        return replace(self, response=response * (level + 1e-6).rsqrt())


class Refit:
    """Corrects a circle's filters, so that given sources explain more of its mixture.

    Each point of the mixture counts by one over the power that is left unexplained around it. So
    a source's filters are learned where that source sounds alone.

    Args:
        circle: The problem, with the filters that it started from.
        frame: In which points are weighted.
        n_steps: Of conjugate gradients.
        held: Applied to what only weighs or preconditions; training passes `Tensor.detach`.
    """

    def __init__(
        self,
        circle: Circle,
        frame: GaborFrame,
        n_steps: int = 3,
        held: Callable[[Tensor], Tensor] = torch.positive,
    ) -> None:
        self.circle, self.frame, self.n_steps, self.held = circle, frame, n_steps, held
        taps = circle.taps(held(circle.response))
        self.lags = shared_frame(taps, taps.shape[-1], frame.size)
        envelope = sliding_mean(power(self.lags(taps)).mean(1, keepdim=True), 9, -1)
        #: (batch, 1, source, lag, bin): errors are expected where the filters have their energy.
        self.envelope = envelope + _MIN_ENVELOPE * envelope.amax(-2, keepdim=True) + 1e-12

    def __call__(self, response: Tensor, sources: Tensor, doubt: Tensor) -> Tensor:
        """What to add to the complex (batch, mic, source, frequency) `response`.

        Args:
            response: The filters as they are.
            sources: Complex (batch, source, frame, bin).
            doubt: (batch, source, bin): the expected error, as a share of the filters' energy.
        """
        circle, frame, lags = self.circle, self.frame, self.lags
        dry = rfft(frame.adjoint(sources))
        reverse = dry.conj().resolve_conj().unsqueeze(1)
        root = (self.envelope * doubt.unsqueeze(1).unsqueeze(3)).sqrt()

        def change(unknown: Tensor) -> Tensor:
            return circle.spectra(lags.adjoint(scale(unknown, root)))

        def mixed(filters: Tensor) -> Tensor:
            return irfft(matvec(filters, dry), circle.length) * circle.mask

        def pull(misfit: Tensor) -> Tensor:
            weighted = rfft(frame.masked(misfit, weights) * circle.mask)
            taps = circle.in_support(irfft(weighted.unsqueeze(2) * reverse, circle.length))
            return scale(lags.forward(taps), root)

        misfit = circle.target - mixed(response)
        weights = _weights(frame.forward(self.held(misfit)))
        curvature = self._curvature(weights, power(self.held(sources)))
        easing = (1 + self.held(root).square() * curvature).reciprocal()

        def normal(x: Tensor) -> Tensor:
            return x + pull(mixed(change(x)))

        eased = partial(scale, gain=easing)
        return change(conjugate_gradients(normal, pull(misfit), eased, self.n_steps))

    def _curvature(self, weights: Tensor, powers: Tensor) -> Tensor:
        """The normal equations' diagonal, (batch, 1, source, lag, bin)."""
        before = 1 + self.circle.support[0] // self.frame.hop
        padded = pad(weights.squeeze(1).mT, (before, self.lags.n_frames - 1 - before))
        delayed = padded.unfold(-1, self.frame.n_frames, 1)
        sums = delayed @ powers.permute(0, 3, 2, 1)
        return sums.permute(0, 3, 2, 1).unsqueeze(1) * self.frame.hop


def _weights(misfit: Tensor) -> Tensor:
    around = sliding_sum(sliding_sum(power(misfit).mean(1, keepdim=True), 3, -2), 3, -1) / 9
    return (around + (_MIN_NOISE * around.mean(-2, keepdim=True) + 1e-9)).reciprocal()
