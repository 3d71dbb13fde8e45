"""Mixing models that act on each frequency bin of a Gabor frame separately."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import matvec
from torchsep.errors import InputError
from torchsep.operators.base import LinearOperator, as_complex, expect_axis
from torchsep.operators.gabor import GaborFrame

# Longer kernels are quicker by an FFT along the frames.
_DIRECT_LAGS = 8


class NarrowbandMixing(LinearOperator):
    """One mixing matrix for each frequency.

    Maps complex (..., source, frame, bin) to (..., mic, frame, bin).

    Args:
        matrices: Complex (..., mic, source, bin).
    """

    _matrices: Tensor

    def __init__(self, matrices: Tensor) -> None:
        super().__init__()
        self._keep("_matrices", matrices)

    @classmethod
    def from_filters(
        cls, filters: Tensor, frame: GaborFrame, origin: int = 0
    ) -> "NarrowbandMixing":
        """The matrices that fit (..., mic, source, tap) filters best, tap `origin` being lag 0.

        They are the transform of the filters tapered by the window's autocorrelation.
        """
        return cls(subband_kernels(filters, frame, origin, 0, 1).squeeze(-2))

    @property
    def matrices(self) -> Tensor:
        """Complex (..., mic, source, bin)."""
        return as_complex(self._matrices)

    def forward(self, sources: Tensor) -> Tensor:
        expect_axis(sources, -3, self.matrices.shape[-2], "sources")
        return matvec(self.matrices.unsqueeze(-2), sources, axes=2)

    def adjoint(self, mixture: Tensor) -> Tensor:
        expect_axis(mixture, -3, self.matrices.shape[-3], "microphones")
        return matvec(self.matrices.transpose(-3, -2).conj().unsqueeze(-2), mixture, axes=2)


class ConvolutiveTransfer(LinearOperator):
    """A convolutive transfer function (CTF): a short filter along the frames of each bin.

    Maps complex (..., source, frame, bin) to (..., mic, frame, bin), with as many frames.

    Args:
        kernels: Complex (..., mic, source, lag, bin).
        advance: How many of the lags look ahead; kernel `k` delays by `k - advance` frames.
    """

    _kernels: Tensor

    def __init__(self, kernels: Tensor, advance: int = 0) -> None:
        super().__init__()
        if not 0 <= advance < kernels.shape[-2]:
            raise InputError(f"advance is {advance}; it must be below {kernels.shape[-2]} lags")
        self._keep("_kernels", kernels)
        self.advance = advance

    @classmethod
    def from_filters(
        cls, filters: Tensor, frame: GaborFrame, origin: int = 0, n_lags: int | None = None
    ) -> "ConvolutiveTransfer":
        """The kernels that fit (..., mic, source, tap) filters best, tap `origin` being lag 0.

        `n_lags` counts the lags from 0 on, and by default spans the filters. Overlapping
        windows add a few that look ahead.
        """
        advance = frame.redundancy - 1
        n_lags = n_lags or math.ceil((filters.shape[-1] - origin) / frame.hop) + advance + 1
        return cls(subband_kernels(filters, frame, origin, advance, advance + n_lags), advance)

    @property
    def kernels(self) -> Tensor:
        """Complex (..., mic, source, lag, bin)."""
        return as_complex(self._kernels)

    def forward(self, sources: Tensor) -> Tensor:
        return convolve_frames(self.kernels, sources, self.advance)

    def adjoint(self, mixture: Tensor) -> Tensor:
        advance = self.kernels.shape[-2] - 1 - self.advance
        return convolve_frames(reverse_kernels(self.kernels), mixture, advance)


def reverse_kernels(kernels: Tensor) -> Tensor:
    """The adjoint's kernels: (..., mic, source, lag, bin) to (..., source, mic, lag, bin)."""
    return kernels.transpose(-4, -3).flip(-2).conj()


def correlate_frames(mixture: Tensor, sources: Tensor, n_lags: int) -> Tensor:
    """The adjoint of `convolve_frames` in its causal kernels: (..., mic, source, lag, bin)."""
    count = sources.shape[-2]
    delayed = pad(sources.conj().resolve_conj(), (0, 0, n_lags - 1, 0)).unsqueeze(-4)
    lags = (
        mixture.unsqueeze(-3) * delayed.narrow(-2, n_lags - 1 - k, count) for k in range(n_lags)
    )
    return torch.stack([products.sum(-2) for products in lags], -2)


def convolve_frames(kernels: Tensor, x: Tensor, advance: int) -> Tensor:
    """What `ConvolutiveTransfer` does, for kernels that change at every call."""
    expect_axis(x, -3, kernels.shape[-3], "channels")
    n_lags, n_frames = kernels.shape[-2], x.shape[-2]
    if n_lags > _DIRECT_LAGS:
        n = 32 * math.ceil((n_frames + n_lags - 1) / 32)
        product = matvec(torch.fft.fft(kernels.mT, n), torch.fft.fft(x.mT, n), axes=2)
        full: Tensor = torch.fft.ifft(product)
        return full[..., advance : advance + n_frames].mT.contiguous()
    padded = pad(x, (0, 0, n_lags - 1 - advance, advance)).unsqueeze(-4)
    first, *rest = (
        (kernel[..., lag : lag + 1, :], channel.narrow(-2, n_lags - 1 - lag, n_frames))
        for kernel, channel in zip(
            kernels.resolve_conj().unbind(-3), padded.unbind(-3), strict=True
        )
        for lag in range(n_lags)
    )
    total = first[0] * first[1]
    for gain, delayed in rest:
        total.addcmul_(gain, delayed)
    return total


def window_correlation(frame: GaborFrame) -> Tensor:
    """The window's autocorrelation at lags `-size` to `size - 1`, with a peak of 1: (2 size,)."""
    spectrum = torch.fft.rfft(frame.window, 2 * frame.size)
    correlation: Tensor = torch.fft.irfft(spectrum * spectrum.conj())
    return correlation.roll(frame.size) / correlation[0]


def subband_kernels(
    filters: Tensor, frame: GaborFrame, origin: int, advance: int, n_lags: int
) -> Tensor:
    """Least-squares kernels from a white source's coefficients to those of its image.

    Shapes: (..., mic, source, tap) to (..., mic, source, lag, bin).
    """
    size, hop = frame.size, frame.hop
    correlation = window_correlation(frame)
    lead = size + advance * hop - origin
    span = 2 * size + (n_lags - 1) * hop
    padded = pad(pad(filters, (max(lead, 0), span)), (min(lead, 0), 0))[..., :span]
    cross = torch.fft.rfft(padded.unfold(-1, 2 * size, hop) * correlation)[..., ::2]

    # Neighbouring frames of a source are correlated. Undo that with the phase of each lag
    # removed, which makes the system the same real one at every frequency.
    lags = torch.arange(n_lags, device=filters.device)
    bins = torch.arange(frame.n_bins, device=filters.device)
    turns = ((lags[:, None] - advance) * bins % frame.redundancy).to(filters.dtype)
    phase = torch.exp(turns * (2j * math.pi / frame.redundancy))
    distance = ((lags[:, None] - lags).abs() * hop).clamp_max(size)
    system = correlation[size - distance] + 1e-4 * (n_lags > 1) * (distance == 0)
    inverse = torch.linalg.inv_ex(system).inverse.to(cross.dtype)
    kernels: Tensor = (inverse @ (cross * phase.conj())) * phase
    return kernels
