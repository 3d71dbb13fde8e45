"""The two kinds of method that are given the filters, and return the dry sources."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Literal

import torch
from torch import Tensor, nn

from torchsep.algebra import per_item
from torchsep.errors import InputError
from torchsep.methods.base import Batch, Separator
from torchsep.methods.conditioning import WITH_FILTERS, Restore, Step, judge_filters
from torchsep.methods.informed.parts import Problem
from torchsep.methods.learning import LearnableSeparator
from torchsep.methods.options import (
    Checkpoint,
    Compile,
    History,
    Iterations,
    Overlap,
    Shrinkage,
    Tolerance,
    Window,
)
from torchsep.methods.result import Separation
from torchsep.options import about, with_options
from torchsep.shrinkage.base import as_shrink, taking_threshold
from torchsep.solvers import FISTA, ISTA, Nesterov, geometric

SOLVERS: dict[str, type[ISTA | FISTA | Nesterov]] = {
    "ista": ISTA,
    "fista": FISTA,
    "nesterov": Nesterov,
}

LamStart = Annotated[float, about("First λ, as a share of the largest coefficient.", gt=0)]
LamStop = Annotated[float, about("Last λ, as a share of the largest coefficient.", gt=0)]


def _check_fit(batch: Batch, rate: int) -> tuple[Batch, Restore]:
    judge_filters(batch, rate)
    return batch, lambda result: result


@with_options
class Informed(Separator):
    """A method that is given the filters, and returns dry sources."""

    needs = "filters"

    def count_sources(self, mixture: Tensor, filters: Tensor | None) -> int:
        if filters is None:
            raise InputError(f"{self.name} needs filters; pass them, as (mic, source, tap)")
        return filters.shape[-2]

    def conditioning(self) -> Sequence[Step]:
        # A stated λ belongs to the problem as it was given.
        return (*(WITH_FILTERS if self.options.get("lam") is None else ()), _check_fit)


@with_options
class Sparse(Informed, LearnableSeparator):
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
    shrinkage: Shrinkage = None
    history: History = False
    checkpoint: Checkpoint = False
    compile: Compile = False  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.options.get("precondition") and self.lam is not None:
            raise InputError(
                f"lam is {self.lam}, but a stated λ belongs to the papers' plain iteration; "
                "set precondition to false as well, or use lam_stop"
            )
        given = self.shrinkage
        self.shrinkage = self.own_shrinkage() if given is None else taking_threshold(given)
        scheme = SOLVERS.get(self.solver, FISTA)
        self.scheme = scheme(tol=self.tol, history=self.history, **self.loop)
        if self.learnable:
            self.log_lam = nn.Parameter(torch.zeros(self.n_iter))
            self.log_step = nn.Parameter(torch.zeros(self.n_iter))

    @abstractmethod
    def own_shrinkage(self) -> nn.Module:
        """The shrinkage that the method is named for."""

    def solve(self, problem: Problem, shrinkage: nn.Module | None) -> Separation:
        """Run the solver on a data term and a shrinkage, as λ falls."""
        assert shrinkage is not None
        falling, step = self._continuation_length(problem.start is not None), problem.step
        ends = problem.lam_range(
            as_shrink(shrinkage).degree, self.lam_start, self.lam_stop, self.lam
        )
        lams = geometric(*ends, self.n_iter, self.n_iter - falling)
        if self.learnable:
            lams = lams * per_item(self.log_lam.to(lams).exp(), lams)
            step = step * per_item(self.log_step.to(lams).exp(), lams)
        start = torch.zeros_like(problem.first) if problem.start is None else problem.start
        solution = self.scheme(
            problem.fit, shrinkage, start, lams, step, tol_from=falling,
            callback=problem.batch.callback,
        )  # fmt: skip
        return problem.result(solution)

    def _continuation_length(self, warm: bool) -> int:
        if self.continuation is not None:
            return min(self.continuation, self.n_iter)
        if warm:
            return 0
        return self.n_iter if self.lam is None and self.tol is None else self.n_iter // 2
