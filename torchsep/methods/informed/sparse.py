"""The options and the λ schedule that all iterative sparse methods share."""

import inspect
from abc import abstractmethod
from typing import Annotated, Literal

import torch
from torch import Tensor, nn

from torchsep.algebra import floor_of, per_item, power
from torchsep.methods.base import Batch
from torchsep.methods.informed.base import Informed
from torchsep.methods.options import (
    Checkpoint,
    Compile,
    History,
    Iterations,
    Learnable,
    Overlap,
    Tolerance,
    Window,
    about,
    with_options,
)
from torchsep.solvers import FISTA, ISTA, LeastSquares, Nesterov, Solution, geometric

SOLVERS: dict[str, type[ISTA | FISTA | Nesterov]] = {
    "ista": ISTA,
    "fista": FISTA,
    "nesterov": Nesterov,
}

LamStart = Annotated[float, about("First λ, as a share of the largest coefficient.", gt=0)]
LamStop = Annotated[float, about("Last λ, as a share of the largest coefficient.", gt=0)]

NORM_MARGIN = 1.05  # power iteration approaches the Lipschitz constant from below


@with_options
class Sparse(Informed):
    """Minimises a data term plus λ times a penalty, lowering λ as it goes."""

    warm_starts = True

    n_iter: Iterations = 40
    lam_start: LamStart = 0.15
    lam_stop: LamStop = 0.004
    lam: Annotated[
        float | None,
        about("The paper's λ, in the units of the mixture and filters; replaces lam_stop.", gt=0),
    ] = None
    continuation: Annotated[
        int | None,
        about("Iterations over which λ falls: all, half with lam or tol, none with init.", ge=0),
    ] = None
    solver: Annotated[Literal["ista", "fista", "nesterov"], about("ista, fista or nesterov.")] = (
        "fista"
    )
    tol: Tolerance = None
    overlap: Overlap = 0.5
    window: Window = "sine"
    shrinkage: Annotated[
        nn.Module | None, about("A module to use in place of the method's own shrinkage.")
    ] = None
    history: History = False
    learnable: Learnable = False
    checkpoint: Checkpoint = False
    compile: Compile = False  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.shrinkage
        self.shrinkage = self.own_shrinkage() if given is None else _taking_threshold(given)
        self.scheme = SOLVERS[self.solver](
            tol=self.tol,
            history=self.history,
            checkpoint=self.checkpoint,
            compile=self.options["compile"],
        )
        if self.learnable:
            self.log_lam = nn.Parameter(torch.zeros(self.n_iter))
            self.log_step = nn.Parameter(torch.zeros(self.n_iter))

    @abstractmethod
    def own_shrinkage(self) -> nn.Module:
        """The shrinkage that the method is named for."""

    def solve(
        self,
        batch: Batch,
        fit: LeastSquares,
        first: Tensor,
        step: Tensor,
        start: Tensor | None,
        shrinkage: nn.Module | None = None,
        lam_floor: Tensor | None = None,
    ) -> Solution:
        """Run the solver from `start`, or from zero; `first` is the descent direction at zero."""
        shrinkage = self.shrinkage if shrinkage is None else shrinkage
        level = per_item(batch.level, first)
        if getattr(shrinkage, "degree", 1) == 1:
            largest = power(first).flatten(1).amax(1).clamp_min(floor_of(first)).sqrt()
            unit, given_unit = per_item(largest, first), level
        else:  # a quadratic penalty scales like the data term, so its λ has no unit
            unit = given_unit = torch.ones_like(level)
            lam_floor = None
        stop = (
            self.lam_stop * unit
            if self.lam is None
            else self.lam / given_unit.clamp_min(1e-9 * self.lam)
        )
        if lam_floor is not None:
            stop = torch.maximum(stop, per_item(lam_floor, first))
        falling = self._continuation_length(warm=start is not None)
        lams = geometric(
            torch.maximum(self.lam_start * unit, stop), stop, self.n_iter, self.n_iter - falling
        )
        if self.learnable:
            lams = lams * per_item(self.log_lam.to(lams).exp(), lams)
            step = step * per_item(self.log_step.to(lams).exp(), lams)
        start = torch.zeros_like(first) if start is None else start
        solution: Solution = self.scheme(
            fit, shrinkage, start, lams, step, tol_from=falling, callback=batch.callback
        )
        if solution.history is None:
            return solution
        return Solution(solution.state, solution.history * batch.level.view(-1, 1).square())

    def _continuation_length(self, warm: bool) -> int:
        if self.continuation is not None:
            return min(self.continuation, self.n_iter)
        if warm:
            return 0
        return self.n_iter if self.lam is None and self.tol is None else self.n_iter // 2


class _WithoutThreshold(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, coefficients: Tensor, threshold: Tensor) -> Tensor:
        shrunk: Tensor = self.module(coefficients)
        return shrunk


def _taking_threshold(module: nn.Module) -> nn.Module:
    """Let a module whose `forward` has one argument be called as a shrinkage."""
    try:
        inspect.signature(module.forward).bind(None, None)
    except TypeError:
        return _WithoutThreshold(module)
    return module
