"""The wideband Lasso's short schedule. `python -m benchmarks.schedule` fits the table."""

from typing import Any

import torch
from torch import Tensor

from torchsep.algebra import per_item
from torchsep.methods.informed.parts.problem import Problem
from torchsep.methods.result import Separation
from torchsep.shrinkage import L1
from torchsep.solvers.fitted import scheduled

#: Sources for each microphone. With fewer, steps this long would overshoot.
RATIOS = (1.5, 3)
#: log λ as a share of the largest coefficient, the step, its growth with the ratio over 2, the
#: momentum, and the memory of the last residual.
TABLE = (
    (-2.09, 1.41, 0.1, 0.52, 0.0),
    (-2.21, 2.29, -0.15, 0.51, 0.42),
    (-2.82, 2.63, 0.19, 0.13, 0.41),
    (-3.2, 2.03, 0.14, 0.74, 0.57),
    (-2.87, 2.43, 0.19, 0.99, 0.82),
    (-2.86, 2.01, 0.7, 1.29, 0.65),
    (-3.25, 1.76, 0.12, 1.16, 0.49),
    (-3.37, 1.78, 0.11, 0.85, 0.4),
    (-4.24, 2.26, 0.08, 0.65, 0.37),
    (-4.11, 2.06, 0.44, 1.01, 0.71),
    (-4.85, 2.42, 0.03, 0.5, 0.5),
)


def solve_by_table(problem: Problem, table: Tensor | None = None, **loop: Any) -> Separation:
    """One iteration for each row of a table such as `TABLE`."""
    fit = problem.fit
    table = torch.tensor(TABLE, dtype=fit.target.dtype) if table is None else table
    logs, sizes, growths, momenta, memories = table.to(fit.target.device).unbind(1)
    largest, least = problem.lam_range(1, 1, 0, None)
    lams = torch.maximum(per_item(logs.exp(), largest.unsqueeze(0)) * largest, least)
    sizes = sizes + growths * (problem.first.shape[1] / fit.target.shape[1] - 2)
    rows, start = (lams, sizes, momenta, memories), torch.zeros_like(problem.first)
    return problem.finish(
        scheduled(fit, L1(), start, rows, callback=problem.batch.callback, **loop)
    )
