"""Dereverberation by weighted prediction error."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsep.algebra import Scatter, floor_of, loaded, planes, power, side_by_side, solve
from torchsep.dsp.stft import whiten_bins
from torchsep.errors import InputError

# The delayed copies of a band are read twice, so they should fit in the CPU's cache.
_CPU_BYTES = 4 << 20
_DEVICE_BYTES = 1 << 30


class WPE(nn.Module):
    """Subtracts from each frame what earlier frames predict of it (Nakatani et al. 2010).

    Each iteration weighs the frames by one over the power that the last one left, as in Yoshioka
    and Nakatani (2012).

    Args:
        taps: Earlier frames to predict from.
        delay: Frames between the latest of those and the predicted one. Sound within it is kept.
        n_iter: Iterations.
        floor: Added to each frame's power, as a share of its bin's mean.
        loading: Ridge of the regression, as a share of its mean diagonal.
        stride: Fit the filters to one in so many frames. Neighbours that overlap say much the same.
    """

    def __init__(
        self,
        taps: int = 10,
        delay: int = 2,
        n_iter: int = 2,
        floor: float = 1e-4,
        loading: float = 1e-4,
        stride: int = 1,
    ) -> None:
        super().__init__()
        if min(taps, delay, n_iter) < 1 or min(floor, loading) < 0:
            raise InputError(
                f"taps, delay and n_iter are {taps}, {delay} and {n_iter}, and must be 1 or more; "
                f"floor and loading are {floor} and {loading}, and must not be negative"
            )
        if stride < 1:
            raise InputError(f"stride is {stride}; it must be 1 or more")
        self.taps, self.delay, self.n_iter, self.stride = taps, delay, n_iter, stride
        self.floor, self.loading = floor, loading

    def forward(self, z: Tensor, powers: Tensor | None = None) -> Tensor:
        """Dereverberate complex (..., mic, frame, bin).

        `powers`, (..., 1, frame, bin), is a first guess of the dry power; by default `z`'s own.
        """
        if z.ndim < 3 or not z.is_complex():
            raise InputError(f"z has shape {tuple(z.shape)}; pass complex (..., mic, frame, bin)")
        powers = power(z).mean(-3, keepdim=True) if powers is None else powers
        bands = (x.movedim(-1, -3).split(band_width(z, self.taps), -3) for x in (z, powers))
        dry = [self._predict(x.contiguous(), p) for x, p in zip(*bands, strict=True)]
        return torch.cat(dry, -3).movedim(-3, -1)

    def _predict(self, x: Tensor, powers: Tensor) -> Tensor:
        """The same for one band, as (..., bin, mic, frame)."""
        white, colour = whiten_bins(x)
        sizes, step = [self.taps * x.shape[-2], x.shape[-2]], self.stride
        past = delayed(white, self.taps, self.delay)
        both = torch.cat([rows[..., ::step] for rows in (*past, white)], -2)
        scatter, powers = Scatter(both), powers[..., ::step]
        for left in reversed(range(self.n_iter)):
            powers = powers / (powers.mean(-1, keepdim=True) + floor_of(powers))
            sums = scatter((powers + max(self.floor, 1e-12)).reciprocal())
            auto, cross = sums.narrow(-2, 0, sizes[0]).split(sizes, -1)
            filters = colour @ solve(loaded(auto, self.loading), cross).mH
            if left:
                dry = residual(x[..., ::step], filters, both.narrow(-2, 0, sizes[0]))
                powers = power(dry).mean(-2, keepdim=True)
        return residual(
            x, filters, both.narrow(-2, 0, sizes[0]) if step == 1 else torch.cat(past, -2)
        )

    def extra_repr(self) -> str:
        return f"taps={self.taps}, delay={self.delay}, n_iter={self.n_iter}"


def band_width(z: Tensor, taps: int) -> int:
    """How many bins of (..., mic, frame, bin) to take at once."""
    budget = _CPU_BYTES if z.is_cpu else _DEVICE_BYTES
    return max(1, budget * z.shape[-1] // (z.numel() * z.element_size() * taps))


def delayed(x: Tensor, taps: int, delay: int) -> list[Tensor]:
    """(..., frame) at each of the lags that WPE predicts from, the longest first."""
    padded = pad(x, (delay + taps - 1, 0))
    return [padded.narrow(-1, k, x.shape[-1]) for k in range(taps)]


def residual(x: Tensor, filters: Tensor, past: Tensor) -> Tensor:
    """`x - filters @ past`. So few rows are twice as quick in real numbers."""
    echoes = (torch.cat(planes(filters), -2) @ side_by_side(past)).unflatten(-1, (-1, 2))
    of_real, of_imag = torch.view_as_complex(echoes).chunk(2, -2)
    return (x - of_real).sub_(of_imag, alpha=1j)
