"""What can be learnt about an operator by applying it: its norm, and whether its adjoint holds."""

import torch
from torch import Tensor

from torchsep.algebra import floor_of, power, seeded_noise
from torchsep.operators.base import LinearOperator


def squared_norm(
    operator: LinearOperator,
    like: Tensor,
    dims: tuple[int, ...] | None = None,
    n_iter: int = 30,
    seed: int = 0,
) -> Tensor:
    """The largest eigenvalue of `A* A` for each item, by power iteration.

    The estimate approaches it from below, so add a margin before using it for a step size.

    Args:
        operator: The operator `A`.
        like: A (batch, ...) tensor with the shape, type and device of its input.
        dims: The axes that the operator couples; by default all but the first.
        n_iter: Iterations.
        seed: Seed of the start, which all items share.

    Returns:
        A real tensor of `like`'s shape, with size 1 along `dims`.
    """
    dims = dims or tuple(range(1, like.ndim))

    def norm(x: Tensor) -> Tensor:
        return power(x).sum(dims, keepdim=True).clamp_min(floor_of(x)).sqrt()

    vector = seeded_noise(like.shape[1:], like, seed).expand_as(like)
    value = norm(vector)
    for _ in range(n_iter):
        vector = operator.adjoint(operator.forward(vector / value))
        value = norm(vector)
    return value


@torch.no_grad()
def dot_test(operator: LinearOperator, like: Tensor, seed: int = 0) -> float:
    """The relative gap between `<A x, y>` and `<x, A* y>` for random `x` shaped as `like`.

    A correct adjoint leaves rounding error alone: about 1e-16 in float64.
    """
    x = seeded_noise(like.shape, like, seed)
    image = operator.forward(x)
    y = seeded_noise(image.shape, image, seed + 1)
    gap = (image * y.conj()).real.sum() - (x * operator.adjoint(y).conj()).real.sum()
    return float(gap.abs() / (image.norm() * y.norm()))
