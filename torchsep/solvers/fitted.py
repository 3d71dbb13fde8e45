"""A proximal iteration whose every constant is given, as by fitting them to examples."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsep.algebra import add_scaled, lerp
from torchsep.shrinkage.protocol import Shrink, as_shrink
from torchsep.solvers.loop import State, unroll
from torchsep.solvers.problem import LeastSquares


def scheduled(
    fit: LeastSquares,
    shrinkage: Callable[[Tensor, Tensor], Tensor],
    start: Tensor,
    schedules: tuple[Tensor, Tensor, Tensor, Tensor],
    **loop: Any,
) -> Tensor:
    """FISTA's iteration, with a memory of past residuals as in approximate message passing.

    Args:
        fit: The data term.
        shrinkage: `shrinkage(x, threshold)`.
        start: The (batch, ...) first estimate.
        schedules: For each iteration: λ, the step, the momentum, and the share of the last
            residual that is added to this one.
        **loop: For `unroll`.
    """
    state = start, start.clone(), torch.zeros_like(fit.target)
    step = partial(_step, fit, as_shrink(shrinkage))
    return unroll(step, state, len(schedules[0]), schedules, **loop).estimate


def _step(
    fit: LeastSquares, shrink: Shrink, state: State, lam: Tensor, size: Tensor, momentum: Tensor,
    memory: Tensor,
) -> State:  # fmt: skip
    previous, ahead, residual = state
    residual = torch.addcmul(fit.residual(ahead), residual, memory)
    moved = add_scaled(ahead, fit.back.forward(residual), size, spare=True)
    estimate = shrink.overwriting(moved, lam * size)
    return estimate, lerp(estimate, previous, -momentum), residual
