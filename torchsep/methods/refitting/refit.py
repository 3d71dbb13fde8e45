"""The filter step: weighted least squares, by a few preconditioned conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from torchsep.algebra import floor_of, matvec, power, scale
from torchsep.methods.refitting.circle import Circle
from torchsep.operators import GaborFrame
from torchsep.shrinkage.windowed import sliding_mean

_LEAST_NOISE = 1e-3  # of each frequency's mean, so that no point counts without limit
_LEAST_ENVELOPE = 1e-3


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
        self.lags = GaborFrame(taps.shape[-1], frame.size, device=taps.device, dtype=taps.dtype)
        envelope = sliding_mean(power(self.lags(taps)).mean(1, keepdim=True), 9, -1)
        #: (batch, 1, source, lag, bin): errors are expected where the filters have their energy.
        self.envelope = envelope + _LEAST_ENVELOPE * envelope.amax(-2, keepdim=True) + 1e-12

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
            weighted = rfft(frame.adjoint(scale(misfit, weights)) * circle.mask)
            taps = circle.in_support(irfft(weighted.unsqueeze(2) * reverse, circle.length))
            return scale(lags.forward(taps), root)

        misfit = frame.forward(circle.target - mixed(response))
        weights = _weights(self.held(misfit))
        curvature = self._curvature(weights, power(self.held(sources)))
        easing = 1 / (1 + self.held(root).square() * curvature)
        left = pull(misfit)
        direction = scale(left, easing)
        size, unknown = _dot(left, direction), torch.zeros_like(left)
        for step in range(1, self.n_steps + 1):
            image = direction + pull(frame.forward(mixed(change(direction))))
            length = size / _dot(direction, image)
            unknown = unknown + scale(direction, length)
            if step < self.n_steps:
                left = left - scale(image, length)
                eased, before = scale(left, easing), size
                size = _dot(left, eased)
                direction = eased + scale(direction, size / before)
        return change(unknown)

    def _curvature(self, weights: Tensor, powers: Tensor) -> Tensor:
        """The normal equations' diagonal, (batch, 1, source, lag, bin)."""
        before = 1 + self.circle.support[0] // self.frame.hop
        padded = pad(weights.squeeze(1).mT, (before, self.lags.n_frames - 1 - before))
        delayed = padded.unfold(-1, self.frame.n_frames, 1)
        sums = delayed @ powers.permute(0, 3, 2, 1)
        return sums.permute(0, 3, 2, 1).unsqueeze(1) * self.frame.hop


def _weights(misfit: Tensor) -> Tensor:
    around = sliding_mean(sliding_mean(power(misfit).mean(1, keepdim=True), 3, -2), 3, -1)
    return 1 / (around + _LEAST_NOISE * around.mean(-2, keepdim=True) + 1e-9)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    products = torch.view_as_real(a) * torch.view_as_real(b)
    return products.sum((1, 2, 3, 4, 5)).view(-1, 1, 1, 1, 1) + floor_of(a) ** 0.5
