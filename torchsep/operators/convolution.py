"""Multichannel convolution by FFT."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import gram, matvec, solve_positive
from torchsep.errors import InputError
from torchsep.operators.base import LinearOperator, as_complex, expect_axis

# torch plans each CPU transform anew, and MKL takes twice as long over lengths near a power of
# two as over these. A short ladder also bounds the number of plans that cuFFT keeps.
_RUNGS = (132, 140, 143, 156, 165, 176, 182, 198, 208, 220, 234, 260)


def fast_length(length: int) -> int:
    """The next FFT length that is quick to transform; at most 12% longer above 132."""
    octave = 1
    while _RUNGS[-1] * octave < length:
        octave *= 2
    return min(rung * octave for rung in _RUNGS if rung * octave >= length)


class SpectralConvolution(LinearOperator):
    """Circular convolution, given by its frequency response.

    Maps (..., source, length) to (..., mic, length).

    Args:
        response: Complex (..., mic, source, length // 2 + 1).
        length: Samples on the circle.
    """

    _response: Tensor

    def __init__(self, response: Tensor, length: int) -> None:
        super().__init__()
        expect_axis(response, -1, length // 2 + 1, "frequencies")
        self._keep("_response", response)
        self.length = length

    @classmethod
    def from_filters(cls, filters: Tensor, length: int) -> "SpectralConvolution":
        """Transform (..., mic, source, tap) filters once, for an operator used many times."""
        if filters.shape[-1] > length:
            raise InputError(f"filters have {filters.shape[-1]} taps, more than length={length}")
        return cls(torch.fft.rfft(filters, length), length)

    @property
    def response(self) -> Tensor:
        """Complex (..., mic, source, frequency)."""
        return as_complex(self._response)

    def forward(self, sources: Tensor) -> Tensor:
        return self._filter(self.response, sources)

    def adjoint(self, mixture: Tensor) -> Tensor:
        return self._filter(self.response.transpose(-3, -2).conj(), mixture)

    def _filter(self, response: Tensor, signals: Tensor) -> Tensor:
        expect_axis(signals, -1, self.length, "samples")
        expect_axis(signals, -2, response.shape[-2], "channels")
        filtered: Tensor = torch.fft.irfft(matvec(response, torch.fft.rfft(signals)), self.length)
        return filtered

    def pseudo_inverse(self, ridge: Tensor | float) -> "SpectralConvolution":
        """`A* (A A* + ridge I)⁻¹`, for a ridge that broadcasts to (..., 1, 1, frequency)."""
        return SpectralConvolution(ridge_inverse(self.response, ridge), self.length)


def ridge_inverse(matrices: Tensor, ridge: Tensor | float) -> Tensor:
    """`A* (A A* + ridge I)⁻¹`: (..., mic, source, point) to (..., source, mic, point)."""
    n_mics, n_sources = matrices.shape[-3:-1]
    adjoint = matrices.transpose(-3, -2).conj()
    if n_mics > n_sources:  # the equal form on the smaller side has no null space to amplify
        return solve_positive(gram(adjoint), adjoint, ridge)
    return solve_positive(gram(matrices), matrices, ridge).transpose(-3, -2).conj()


class Convolution(LinearOperator):
    """Linear convolution of sources with filters, summed at each microphone.

    Maps (..., source, length) to (..., mic, time). The adjoint convolves with the time-reversed,
    transposed filters. The filters are transformed at every call, so they may be trained.

    Args:
        filters: Real (..., mic, source, tap).
        length: Samples in a source.
        mode: "full" keeps all `length + taps - 1` samples, "causal" the first `length`, and
            "valid" the `length - taps + 1` that depend on no sample outside the sources.
    """

    filters: Tensor

    def __init__(self, filters: Tensor, length: int, mode: str = "full") -> None:
        super().__init__()
        tail = filters.shape[-1] - 1
        spans = {"full": (0, length + tail), "causal": (0, length), "valid": (tail, length)}
        if mode not in spans:
            raise InputError(f"mode is {mode!r}; choose one of {', '.join(spans)}")
        self.first, self.stop = spans[mode]
        if self.first >= self.stop:
            raise InputError(f"length is {length}, which leaves no output in mode {mode!r}")
        self._keep("filters", filters)
        self.length = length
        self.n_fft = fast_length(length if mode == "valid" else length + tail)

    def forward(self, sources: Tensor) -> Tensor:
        expect_axis(sources, -1, self.length, "samples")
        circle = SpectralConvolution.from_filters(self.filters, self.n_fft)
        return circle.forward(pad(sources, (0, self.n_fft - self.length)))[
            ..., self.first : self.stop
        ]

    def adjoint(self, mixture: Tensor) -> Tensor:
        expect_axis(mixture, -1, self.stop - self.first, "samples")
        circle = SpectralConvolution.from_filters(self.filters, self.n_fft)
        placed = pad(mixture, (self.first, self.n_fft - self.stop))
        return circle.adjoint(placed)[..., : self.length]
