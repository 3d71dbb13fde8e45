"""How far a mean over mixtures can be trusted."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import stats

CONFIDENCE = 0.95


def half_width(values: Collection[float]) -> float:
    """Of Student's confidence interval for the mean; NaN for one value."""
    if len(values) < 2:
        return np.nan
    return float(stats.t.ppf((1 + CONFIDENCE) / 2, len(values) - 1) * stats.sem(list(values)))


def mixture_means(rows: Iterable[Mapping[str, Any]], column: str) -> dict[Any, float]:
    """The mean of a column over the rows of each `mixture`, since those are not independent."""
    values = defaultdict(list)
    for row in rows:
        values[row["mixture"]].append(row[column])
    return {name: float(np.mean(own)) for name, own in values.items()}
