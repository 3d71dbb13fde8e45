"""What both filters need, on (..., bin, channel, frame)."""

import torch
from torch import Tensor

from torchsep.algebra import Scatter, floor_of, power


def loaded(matrices: Tensor, loading: float) -> Tensor:
    """(..., n, n) Hermitian matrices, plus that share of their mean diagonal on the diagonal."""
    mean = torch.real(matrices.diagonal(0, -2, -1)).mean(-1, keepdim=True).unsqueeze(-1)
    eye = torch.eye(matrices.shape[-1], dtype=mean.dtype, device=mean.device)
    return matrices + (loading * mean + floor_of(mean) ** 0.5) * eye


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """`matrices⁻¹ right`. Unlike `linalg.solve`, it never waits for the device."""
    solution: Tensor = torch.linalg.solve_ex(matrices, right).result
    return solution


def whiten(x: Tensor) -> tuple[Tensor, Tensor]:
    """Uncorrelated channels of unit power, and the matrices that turn them back into `x`.

    Neither filter depends on the basis of its channels, but only in this one can float32 tell
    close microphones apart. The basis is a constant to autograd for the same reason.
    """
    with torch.no_grad():
        level = power(x).mean((-2, -1), keepdim=True).clamp_min(floor_of(x)).sqrt()
        unit = x / level
        colour = torch.linalg.cholesky_ex(loaded(Scatter(unit)() / x.shape[-1], 1e-5)).L
        inverse = torch.linalg.inv_ex(colour).inverse / level
    return inverse @ x, colour * level
