"""Values that change from one iteration to the next."""

import math

import torch
from torch import Tensor

from torchsep.algebra import floor_of


def geometric(start: Tensor, stop: Tensor, n_iter: int, hold: int = 0) -> Tensor:
    """Continuation: from `start` to `stop` by a constant ratio, (...) to (n_iter, ...).

    The last `hold` iterations repeat `stop`. A single iteration takes `stop`.
    """
    first, last = (end.clamp_min(floor_of(end)).log() for end in (start, stop))
    steps = n_iter - hold - 1
    left = (steps - torch.arange(n_iter).to(last)).clamp_min(0) / max(steps, 1)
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
