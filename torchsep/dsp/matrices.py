"""Small Hermitian matrices, one at each point: (..., row, column, point).

`pack` stores one in as many real numbers, so that `tr(A B)` is a real dot product. Sums of
matrices over frames, and quadratic forms at every frame, then become real matrix products.
"""

import torch
from torch import Tensor

from torchsep.algebra import eye, floor_of, matvec, solve_positive
from torchsep.fusion import fused
from torchsep.hardware import constant


def identity(like: Tensor) -> Tensor:
    """The identity, in a shape that broadcasts against `like`."""
    return eye(like, like.shape[-2]).unsqueeze(-1)


def adjoint(matrices: Tensor) -> Tensor:
    """The conjugate transpose."""
    return matrices.transpose(-3, -2).conj()


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product."""
    return matvec(left.unsqueeze(-2), right, axes=2)


def outer(vectors: Tensor) -> Tensor:
    """`v v*` of (..., row, point)."""
    return vectors.unsqueeze(-2) * vectors.unsqueeze(-3).conj()


def trace(matrices: Tensor) -> Tensor:
    """The real trace, (..., 1, 1, point)."""
    return torch.real(matrices.diagonal(0, -3, -2)).sum(-1).unsqueeze(-2).unsqueeze(-2)


def conditioned(matrices: Tensor, ridge: float) -> Tensor:
    """Made exactly Hermitian, with a trace of 1 and no eigenvalue below `ridge`."""
    symmetric = (matrices + adjoint(matrices)) / (2 * trace(matrices).abs() + floor_of(matrices))
    return symmetric.add(identity(matrices), alpha=ridge)


def normalised(matrices: Tensor) -> Tensor:
    """Positive semi-definite matrices, scaled to a trace of 1."""
    return matrices / (trace(matrices) + floor_of(matrices))


def inverse(matrices: Tensor) -> Tensor:
    """The inverse of positive definite matrices."""
    return solve_positive(matrices, identity(matrices))


def inverse_and_logdet(packed: Tensor) -> tuple[Tensor, Tensor]:
    """The packed inverses of packed matrices of about unit trace, and their log-determinants.

    It sweeps out each pivot in turn, in real arithmetic.
    """
    size = round(packed.shape[-2] ** 0.5)
    matrices, pivots = packed.reshape(-1, size, size, packed.shape[-1]), []
    units = identity(matrices)
    for k, unit in enumerate(units.unbind(0)):
        column, row = matrices.select(2, k) - unit, matrices.select(1, k) - unit
        pivots.append(matrices[:, k, k : k + 1].clamp_min(1e-12))
        matrices = _swept(matrices, column, row, pivots[-1])
    logdet = torch.cat(pivots, 1).log().sum(1).view(*packed.shape[:-2], -1)
    return torch.add(-matrices, units, alpha=2).view(packed.shape), logdet


@fused
def _swept(matrices: Tensor, column: Tensor, row: Tensor, pivot: Tensor) -> Tensor:
    """One rank-one update eliminates the pivot and rescales its row and column.

    It leaves the pivot's own entry too large by 2, which no later sweep reads. The packed column
    and row are the sum and the difference of that vector's real and imaginary part.
    """
    real, imag = ((x / pivot).unsqueeze(2) for x in (column + row, column - row))
    matrices = torch.addcmul(matrices, real, row.unsqueeze(1), value=-0.5)
    return matrices.addcmul_(imag, column.unsqueeze(1), value=-0.5)


def principal(matrices: Tensor, squarings: int = 5) -> Tensor:
    """The projector onto the leading eigenvector. Unlike `eigh`, this never waits for a GPU."""
    for done in range(squarings):
        if done % 3 == 0:  # so few squarings cannot underflow
            matrices = normalised(matrices)
        matrices = matmul(matrices, matrices)
    return normalised(matrices)


def geometric_mean(a: Tensor, b: Tensor, n_iter: int = 7) -> Tensor:
    """The `X` with `X a⁻¹ X = b`, by the arithmetic-harmonic iteration."""
    sizes = trace(a), trace(b)
    a, b = a / sizes[0], b / sizes[1]
    for _ in range(n_iter):
        total = a + b
        a, b = total / 2, 2 * matmul(a, solve_positive(total, b))
    return (a + b) * (sizes[0] * sizes[1]).sqrt() / 2


def pack(matrices: Tensor) -> Tensor:
    """Hermitian (..., row, column, point) to real (..., entry, point)."""
    return torch.add(*torch.view_as_real(matrices.resolve_conj()).unbind(-1)).flatten(-3, -2)


def packed_unit_trace(packed: Tensor, ridge: float = 0, floor: float | None = None) -> Tensor:
    """Packed matrices scaled to a trace of 1, plus `ridge` times the white one of that trace."""
    size = round(packed.shape[-2] ** 0.5)
    traces = packed[..., :: size + 1, :].sum(-2, keepdim=True) + (floor or floor_of(packed))
    return torch.addcdiv(_white(packed, size, ridge), packed, traces)


@constant
def _white(like: Tensor, size: int, trace: float) -> Tensor:
    return eye(like, size).view(-1, 1) * (trace / size)


def unpack(packed: Tensor, gain: float = 1) -> Tensor:
    """The inverse of `pack`, times `gain`."""
    size = round(packed.shape[-2] ** 0.5)
    half = packed.unflatten(-2, (size, size)) * (gain / 2)
    return torch.complex(half + half.transpose(-3, -2), half - half.transpose(-3, -2))
