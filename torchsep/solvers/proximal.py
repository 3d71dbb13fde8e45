"""Proximal gradient solvers, as in Algorithms 1 to 3 of Kowalski, Vincent and Gribonval (2010)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsep.algebra import add_scaled, alike, floor_of, item_sum, lerp
from torchsep.errors import InputError
from torchsep.hardware import upload
from torchsep.shrinkage.base import Shrink, as_shrink
from torchsep.solvers.loop import Callback, Solution, State, unroll
from torchsep.solvers.problem import LeastSquares


class ProximalSolver(nn.Module, ABC):
    """Minimises `fit(x) + lam * penalty(x)`, given the penalty's shrinkage.

    Args:
        tol: Stop an item once its estimate moves by less than this share of its norm.
        history: Record the objective; the data term alone if the shrinkage has no `penalty`.
        checkpoint: Recompute iterations in the backward pass, to save memory.
        compile: Fuse each iteration's kernels with `torch.compile`.
    """

    def __init__(
        self,
        *,
        tol: float | None = None,
        history: bool = False,
        checkpoint: bool = False,
        compile: bool = False,
    ) -> None:
        super().__init__()
        self.tol, self.history = tol, history
        self.checkpoint, self.fused = checkpoint, compile

    @abstractmethod
    def init(self, start: Tensor) -> State:
        """The state before the first iteration."""

    def weights(self, n_iter: int) -> list[float]:
        """The scheme's own number for each iteration."""
        return [0.0] * n_iter

    @abstractmethod
    def step(
        self, fit: LeastSquares, shrink: Shrink, state: State, lam: Tensor, size: Tensor,
        weight: Tensor,
    ) -> State:  # fmt: skip
        """One iteration."""

    def forward(
        self,
        fit: LeastSquares,
        shrinkage: Callable[[Tensor, Tensor], Tensor],
        start: Tensor,
        lams: Tensor,
        step: Tensor | float,
        *,
        tol_from: int = 0,
        callback: Callback | None = None,
    ) -> Solution:
        """Run one iteration for each row of `lams`.

        Args:
            fit: The data term.
            shrinkage: `shrinkage(x, threshold)`, a module or a function.
            start: The (batch, ...) first estimate: zeros, or a warm start.
            lams: (n_iter, ...) λ of each iteration; a row broadcasts against `start`.
            step: The step size, at most 1 over the Lipschitz constant. It broadcasts against
                `start`, or has one more axis in front for the iterations.
            tol_from: The first iteration that `tol` applies to, after any continuation.
            callback: `callback(done, n_iter)` is called as iterations finish.
        """
        if lams.ndim == 0:
            raise InputError("lams is a scalar; give one value for each iteration")
        n_iter, lams, shrink = len(lams), lams.to(start.real), as_shrink(shrinkage)
        sizes = upload(step, lams.device, lams.dtype)
        sizes = sizes if sizes.ndim > start.ndim else sizes.expand(n_iter, *sizes.shape)
        weights = upload(self.weights(n_iter), lams.device, lams.dtype)
        return unroll(
            partial(self.step, fit, shrink),
            self.init(start),
            n_iter,
            (lams, sizes, weights),
            tol=self.tol,
            tol_from=tol_from,
            objective=partial(_objective, fit, shrink) if self.history else None,
            callback=callback,
            checkpoint=self.checkpoint,
            compile=self.fused,
        )


def _objective(fit: LeastSquares, shrink: Shrink, state: State, lam: Tensor, *_: Tensor) -> Tensor:
    estimate, *_rest = state
    return fit.forward(estimate) + item_sum(lam * shrink.penalty(estimate))


def _forward_backward(
    fit: LeastSquares, shrink: Shrink, x: Tensor, lam: Tensor, size: Tensor
) -> Tensor:
    return as_shrink(shrink).overwriting(
        add_scaled(x, fit.descent(x), size, spare=True), lam * size
    )


class ISTA(ProximalSolver):
    """A gradient step, then the shrinkage. The error falls as 1/k."""

    def init(self, start: Tensor) -> State:
        return (start,)

    def step(
        self, fit: LeastSquares, shrink: Shrink, state: State, lam: Tensor, size: Tensor,
        weight: Tensor,
    ) -> State:  # fmt: skip
        return (_forward_backward(fit, shrink, state[0], lam, size),)


class FISTA(ProximalSolver):
    """ISTA from an extrapolated point (Beck and Teboulle 2009). The error falls as 1/k²."""

    def init(self, start: Tensor) -> State:
        return start, start.clone()

    def weights(self, n_iter: int) -> list[float]:
        return fista_momentum(n_iter)

    def step(
        self, fit: LeastSquares, shrink: Shrink, state: State, lam: Tensor, size: Tensor,
        weight: Tensor,
    ) -> State:  # fmt: skip
        previous, ahead = state
        estimate = _forward_backward(fit, shrink, ahead, lam, size)
        return estimate, lerp(estimate, previous, -weight)


class Nesterov(ProximalSolver):
    """Nesterov's scheme converges as 1/k² too, with two gradients and shrinkages an iteration."""

    def init(self, start: Tensor) -> State:
        total, threshold = (start.real.new_zeros(len(start), *[1] * (start.ndim - 1)) for _ in "ab")
        return start, start.clone(), total, threshold

    def weights(self, n_iter: int) -> list[float]:
        return nesterov_weights(n_iter)

    def step(
        self, fit: LeastSquares, shrink: Shrink, state: State, lam: Tensor, size: Tensor,
        weight: Tensor,
    ) -> State:  # fmt: skip
        # `anchor` is the start less the weighted gradients so far. Their thresholds are summed
        # with them, which is the paper's κλ for a fixed λ and stays right under continuation.
        estimate, anchor, total, threshold = state
        total = total + weight
        between = add_scaled(estimate, shrink(anchor, threshold) - estimate, weight / total)
        estimate = _forward_backward(fit, shrink, between, lam, size)
        anchor = add_scaled(anchor, fit.descent(estimate), weight * size)
        return estimate, anchor, total, threshold + weight * size * lam


def geometric(start: Tensor, stop: Tensor, n_iter: int, hold: int = 0) -> Tensor:
    """Continuation: from `start` to `stop` by a constant ratio, (...) to (n_iter, ...).

    The last `hold` iterations repeat `stop`. A single iteration takes `stop`.
    """
    first, last = (end.clamp_min(floor_of(end)).log() for end in (start, stop))
    steps = n_iter - hold - 1
    left = (steps - torch.arange(n_iter, **alike(last))).clamp_min(0) / max(steps, 1)
    return (last + left.reshape(-1, *[1] * max(first.ndim, last.ndim)) * (first - last)).exp()


def fista_momentum(n_iter: int) -> list[float]:
    """The extrapolation weights of Beck and Teboulle (2009)."""
    weights, tau = [], 1.0
    for _ in range(n_iter):
        previous, tau = tau, (1 + math.sqrt(1 + 4 * tau**2)) / 2
        weights.append((previous - 1) / tau)
    return weights


def nesterov_weights(n_iter: int) -> list[float]:
    """The weight of each gradient in Nesterov's scheme, in units of the step size."""
    weights, total = [], 0.0
    for _ in range(n_iter):
        weights.append(1 + math.sqrt(1 + 2 * total))
        total += weights[-1]
    return weights


def scheduled(
    fit: LeastSquares,
    shrinkage: Callable[[Tensor, Tensor], Tensor],
    start: Tensor,
    schedules: tuple[Tensor, Tensor, Tensor, Tensor],
    history: bool = False,
    **loop: Any,
) -> Solution:
    """FISTA's iteration, with a memory of past residuals as in approximate message passing.

    Args:
        fit: The data term.
        shrinkage: `shrinkage(x, threshold)`.
        start: The (batch, ...) first estimate.
        schedules: For each iteration: λ, the step, the momentum, and the share of the last
            residual that is added to this one.
        history: Record the objective.
        **loop: For `unroll`.
    """
    state = start, start.clone(), torch.zeros_like(fit.target)
    step = partial(_step, fit, as_shrink(shrinkage))
    recorded = partial(_objective, fit, as_shrink(shrinkage)) if history else None
    return unroll(step, state, len(schedules[0]), schedules, objective=recorded, **loop)


def _step(
    fit: LeastSquares, shrink: Shrink, state: State, lam: Tensor, size: Tensor, momentum: Tensor,
    memory: Tensor,
) -> State:  # fmt: skip
    previous, ahead, residual = state
    residual = torch.addcmul(fit.residual(ahead), residual, memory)
    moved = add_scaled(ahead, fit.back.forward(residual), size, spare=True)
    estimate = shrink.overwriting(moved, lam * size)
    return estimate, lerp(estimate, previous, -momentum), residual
