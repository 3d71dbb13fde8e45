"""The smooth half of a sparse problem."""

from torch import Tensor, nn

from torchsep.algebra import item_sum, power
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
