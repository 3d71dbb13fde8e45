"""Proximal alternating linearised minimisation (Bolte, Sabach and Teboulle 2014) of a CTF model."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from torchsep import hardware
from torchsep.algebra import add_scaled, floor_of, item_sum, lerp, magnitude, power, scale
from torchsep.operators.subband import convolve_frames, correlate_frames, reverse_kernels
from torchsep.shrinkage.base import Shrink, as_shrink
from torchsep.solvers.loop import Callback, Solution, State, unroll


class PALM(nn.Module):
    """Minimises `|X - H ⋆ S|² / 2 + λ penalty(S)` over the sources `S` and unit-norm kernels `H`.

    Each item and bin gets its own step, from a bound on its Lipschitz constant. Without inertia,
    at a fixed λ and with a `Proximal` shrinkage, the objective never rises.

    Args:
        inertia: Extrapolate both blocks by this share of their last move (Pock and Sabach 2016).
        tol: Once λ holds still, stop an item whose sources move by under this share of their norm.
        history: Record the objective; the data term alone if the shrinkage has no `penalty`.
        checkpoint: Recompute iterations in the backward pass, to save memory.
        compile: Fuse each iteration's kernels with `torch.compile`.
    """

    def __init__(
        self,
        *,
        inertia: float = 0.0,
        tol: float | None = None,
        history: bool = False,
        checkpoint: bool = False,
        compile: bool = False,
    ) -> None:
        super().__init__()
        self.inertia, self.tol, self.history, self.checkpoint = inertia, tol, history, checkpoint
        self.fused = compile

    def forward(
        self,
        target: Tensor,
        shrinkage: Callable[[Tensor, Tensor], Tensor],
        sources: Tensor,
        kernels: Tensor,
        lams: Tensor,
        *,
        steps: Tensor | None = None,
        callback: Callback | None = None,
    ) -> Solution:
        """Run one iteration for each row of `lams`; the state begins with sources and kernels.

        Args:
            target: Complex (batch, mic, frame, bin).
            shrinkage: `shrinkage(sources, threshold)`.
            sources: The start, complex (batch, source, frame, bin).
            kernels: The start, complex (batch, mic, source, lag, bin).
            lams: (n_iter, ...) λ of each iteration; a row broadcasts against `sources`.
            steps: (n_iter,) factors on each iteration's step on the sources.
            callback: `callback(done, n_iter)` is called as iterations finish.
        """
        kernels, shrink = unit_kernels(kernels), as_shrink(shrinkage)
        tol_from = 0
        if self.tol is not None:  # an item that rests while λ is still falling has not settled
            moving = (lams != lams[-1]).reshape(len(lams), -1).any(1)
            places = torch.arange(1, len(lams) + 1, device=lams.device)
            tol_from = int((moving * places).max()) if hardware.has_values(lams) else 0
        return unroll(
            partial(self.step, target, shrink),
            (sources, kernels, sources, kernels),
            len(lams),
            [row.to(torch.real(target)) for row in (lams, steps) if row is not None],
            tol=self.tol,
            tol_from=tol_from,
            objective=partial(_objective, target, shrink) if self.history else None,
            callback=callback,
            checkpoint=self.checkpoint,
            compile=self.fused,
        )

    def step(
        self, target: Tensor, shrink: Shrink, state: State, lam: Tensor, factor: Tensor | float = 1
    ) -> State:
        """One iteration: the sources, then the kernels."""
        shrink = as_shrink(shrink)
        old_sources, old_kernels, older_sources, older_kernels = state
        n_lags, back = old_kernels.shape[-2], lam.new_full((), -self.inertia)

        sources = lerp(old_sources, older_sources, back) if self.inertia else old_sources
        size = factor / _toeplitz_bound(old_kernels, n_lags).sum((1, 2), keepdim=True).squeeze(1)
        if shrink.group_dims:  # a group's proximal operator needs one step for all of it
            size = size.amin(shrink.group_dims, keepdim=True)
        residual = target - convolve_frames(old_kernels, sources, 0)
        descent = convolve_frames(reverse_kernels(old_kernels), residual, n_lags - 1)
        sources = shrink.overwriting(add_scaled(sources, descent, size, spare=True), lam * size)

        kernels = lerp(old_kernels, older_kernels, back) if self.inertia else old_kernels
        bound = _toeplitz_bound(sources, n_lags).sum(1, keepdim=True).unsqueeze(1)
        residual = target - convolve_frames(kernels, sources, 0)
        descent = correlate_frames(residual, sources, n_lags)
        kernels = unit_kernels(add_scaled(kernels, descent, 1 / (bound + 1e-6)))
        return sources, kernels, old_sources, old_kernels


def unit_kernels(kernels: Tensor) -> Tensor:
    """Scale (..., mic, source, lag, bin) to unit norm over microphones and lags."""
    energy = power(kernels).sum((-4, -2), keepdim=True)
    return scale(kernels, energy.clamp_min(floor_of(energy)).rsqrt())


def _toeplitz_bound(x: Tensor, n_lags: int) -> Tensor:
    """Gershgorin's bound on the squared norm of convolving with (..., frame, bin): (..., 1, bin).

    It is the sum of the autocorrelation's magnitudes, over the lags that can overlap.
    """
    count, conjugate = x.shape[-2], x.conj().resolve_conj()
    bound = power(x).sum(-2, keepdim=True) + floor_of(x) ** 0.5
    for lag in range(1, min(n_lags, count)):
        products = x.narrow(-2, lag, count - lag) * conjugate.narrow(-2, 0, count - lag)
        bound = bound + 2 * magnitude(products.sum(-2, keepdim=True))
    return bound


def _objective(target: Tensor, shrink: Shrink, state: State, lam: Tensor, *_: Tensor) -> Tensor:
    misfit = item_sum(power(target - convolve_frames(state[1], state[0], 0))) / 2
    return misfit + item_sum(lam * shrink.penalty(state[0]))
