"""A data term, with all that a solver needs to minimise it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.algebra import floor_of, per_item, power
from torchsep.methods.base import Batch
from torchsep.methods.result import Separation
from torchsep.solvers import LeastSquares, Solution

# Power iteration approaches the Lipschitz constant from below, so it needs a margin.
NORM_MARGIN = 1.05


@dataclass(frozen=True)
class Problem:
    """All of a sparse method but its shrinkage and its solver.

    Attributes:
        batch: What is being separated.
        fit: The data term, in the sources' coefficients.
        first: Its direction of descent at zero, (batch, source, ...).
        step: The step size; it broadcasts against that.
        start: The coefficients of a warm start.
        finish: From coefficients to the result.
        lam_floor: (batch, ...): the least λ that the noise allows.
    """

    batch: Batch
    fit: LeastSquares
    first: Tensor
    step: Tensor
    start: Tensor | None
    finish: Callable[[Tensor], Separation]
    lam_floor: Tensor | None = None

    def result(self, solution: Solution) -> Separation:
        """The sources, and any history of the objective at the mixture's own level."""
        history, level = solution.history, self.batch.level.view(-1, 1)
        objective = None if history is None else history * level.square()
        return replace(self.finish(solution.estimate), objective=objective)

    def lam_range(
        self, degree: int, first_share: float, last_share: float, stated: float | None
    ) -> tuple[Tensor, Tensor]:
        """The first and last λ: shares of the largest coefficient, unless the last is `stated`."""
        level = per_item(self.batch.level, self.first)
        if degree == 1:
            largest = power(self.first).flatten(1).amax(1).clamp_min(floor_of(level)).sqrt()
            unit = per_item(largest, self.first)
        else:  # a quadratic penalty scales like the data term, so its λ has no unit
            unit = level = torch.ones_like(level)
        last = last_share * unit if stated is None else stated / level.clamp_min(1e-9 * stated)
        if self.lam_floor is not None and degree == 1:
            last = torch.maximum(last, per_item(self.lam_floor, self.first))
        return torch.maximum(first_share * unit, last), last
