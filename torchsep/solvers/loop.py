"""The one iteration loop. It owns stopping, history, progress, compilation and checkpointing."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsep import hardware
from torchsep.algebra import floor_of, item_sum, per_item, power
from torchsep.fusion import fusing
from torchsep.precision import recomputed

State = tuple[Tensor, ...]
Step = Callable[..., State]
Callback = Callable[[int, int], None]

# After this many iterations, the device is asked whether every item has stopped.
_POLL_EVERY = 10


@dataclass(frozen=True)
class Solution:
    """Where a loop ended.

    Attributes:
        state: The last state; its first tensor is the estimate.
        history: (batch, iteration) objective after each iteration, if one was given.
    """

    state: State
    history: Tensor | None = None

    @property
    def estimate(self) -> Tensor:
        """The solution, (batch, ...)."""
        return self.state[0]


def unroll(
    step: Step,
    state: State,
    n_iter: int,
    schedules: Sequence[Tensor] = (),
    *,
    tol: float | None = None,
    tol_from: int = 0,
    objective: Callable[..., Tensor] | None = None,
    callback: Callback | None = None,
    checkpoint: bool = False,
    compile: bool = False,
) -> Solution:
    """Apply `state = step(state, *row)` for each row of the schedules.

    Args:
        step: One iteration. Whatever changes between iterations must come from `schedules`.
        state: (batch, ...) tensors, the estimate first.
        n_iter: Iterations.
        schedules: (n_iter, ...) tensors.
        tol: Freeze an item once its estimate moves by less than this share of its norm.
        tol_from: The first iteration at which an item may freeze.
        objective: `objective(state, *row)` gives the (batch,) values to record.
        callback: `callback(done, n_iter)` is called as iterations finish.
        checkpoint: Keep about `sqrt(n_iter)` states for the backward pass and recompute the rest.
        compile: Fuse the kernels that `step` calls.
    """
    columns = [schedule.unbind(0) for schedule in schedules]

    def run(first: int, stop: int, state: State, active: Tensor) -> tuple[State, Tensor, State]:
        values = []
        for k in range(first, stop):
            row = [column[k] for column in columns]
            with fusing(compile):
                new = _call(step, state, *row)
            if tol is not None and k >= tol_from:
                new, active = _freeze_settled(state, new, active, tol)
            state = new
            if objective is not None:
                with torch.no_grad():
                    values.append(objective(state, *row))
        return state, active, tuple(values)

    checkpoint = checkpoint and torch.is_grad_enabled()
    stride = max(1, math.isqrt(n_iter // 2)) if checkpoint else 1
    active = torch.ones(len(state[0]), dtype=torch.bool, device=state[0].device)
    history: list[Tensor] = []
    for first in range(0, n_iter, stride):
        stop = min(first + stride, n_iter)
        if checkpoint:
            state, active, values = recomputed(run, first, stop, state, active)
        else:
            state, active, values = run(first, stop, state, active)
        history.extend(values)
        poll = tol is not None and stop // _POLL_EVERY > first // _POLL_EVERY
        settled = poll and hardware.known_all_false(active)
        if callback is not None:
            callback(n_iter if settled else stop, n_iter)
        if settled:
            history.extend(history[-1:] * (n_iter - stop))
            break
    return Solution(state, torch.stack(history, -1) if history else None)


def _freeze_settled(old: State, new: State, active: Tensor, tol: float) -> tuple[State, Tensor]:
    kept = tuple(torch.where(per_item(active, b), b, a) for a, b in zip(old, new, strict=True))
    with torch.no_grad():
        moved, size = item_sum(power(new[0] - old[0])), item_sum(power(new[0]))
        return kept, active & (moved > tol**2 * size + floor_of(size))


def _call(step: Step, state: State, *row: Tensor) -> State:
    return tuple(step(state, *row))
