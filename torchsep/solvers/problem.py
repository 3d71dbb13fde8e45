"""Least squares: the smooth half of a sparse problem, and its solution by conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchsep.algebra import floor_of, item_sum, pairs, power
from torchsep.fusion import fused
from torchsep.operators import LinearOperator


class LeastSquares(nn.Module):
    """The data term `|mask (target - operator(x))|² / 2`.

    Args:
        operator: Maps the (batch, ...) unknown to the target's shape.
        target: (batch, ...) observations.
        mask: 1 where the target was observed and 0 elsewhere; it broadcasts.
        back: Carries a residual back to the unknown. By default the adjoint, which gives the
            gradient; an approximate inverse preconditions the iteration.
    """

    target: Tensor
    mask: Tensor | None

    def __init__(
        self,
        operator: LinearOperator,
        target: Tensor,
        mask: Tensor | None = None,
        back: LinearOperator | None = None,
    ) -> None:
        super().__init__()
        self.operator = operator
        self.back = operator.H if back is None else back
        self.register_buffer("target", target)
        self.register_buffer("mask", mask)

    def residual(self, x: Tensor) -> Tensor:
        """What `x` leaves unexplained, in the target's shape."""
        residual = self.target - self.operator.forward(x)
        return residual if self.mask is None else residual.mul_(self.mask)

    def descent(self, x: Tensor) -> Tensor:
        """The direction of a step from `x`: without `back`, minus the gradient."""
        return self.back.forward(self.residual(x))

    def forward(self, x: Tensor) -> Tensor:
        """The value for each item, (batch,)."""
        return item_sum(power(self.residual(x))) / 2


def conjugate_gradients(
    normal: Callable[[Tensor], Tensor],
    right: Tensor,
    precondition: Callable[[Tensor], Tensor],
    n_iter: int,
    tol: float | None = None,
) -> Tensor:
    """Solve `normal(x) = right` for each item of (batch, ...), from zero.

    With `tol` it stops once every residual has fallen by that factor, and so waits for the device.
    """

    def flat(z: Tensor) -> Tensor:
        return (pairs(z) if z.is_complex() else z).flatten(1)

    def shaped(x: Tensor) -> Tensor:
        x = torch.view_as_complex(x.unflatten(1, (-1, 2))) if right.is_complex() else x
        return x.view(right.shape)

    residual, direction = flat(right), flat(precondition(right))
    x, first = torch.zeros_like(residual), _dot(residual, direction)
    size = first
    for left in reversed(range(n_iter)):
        x, residual = _advanced(x, residual, direction, flat(normal(shaped(direction))), size)
        if left:
            eased = flat(precondition(shaped(residual)))
            direction, size = _turned(direction, residual, eased, size)
            if tol is not None and (size <= tol**2 * first + 2 * floor_of(x) ** 0.5).all():
                break
    return shaped(x)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True) + floor_of(a) ** 0.5


@fused
def _advanced(
    x: Tensor, residual: Tensor, direction: Tensor, image: Tensor, size: Tensor
) -> tuple[Tensor, Tensor]:
    length = size / _dot(direction, image)
    return torch.addcmul(x, direction, length), torch.addcmul(residual, image, length, value=-1)


@fused
def _turned(
    direction: Tensor, residual: Tensor, eased: Tensor, before: Tensor
) -> tuple[Tensor, Tensor]:
    size = _dot(residual, eased)
    return torch.addcmul(eased, direction, size / before), size
