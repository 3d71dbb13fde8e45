"""Proximal operators of the l1, l1,2 and group norms."""

from abc import abstractmethod

import torch
from torch import Tensor

from torchsep.algebra import floor_of, magnitude, power
from torchsep.shrinkage.base import Shrinkage, SoftShrinkage


class Proximal(Shrinkage):
    """A shrinkage that minimises `|u - z|² / 2 + threshold * penalty(u)` over `u`."""

    @abstractmethod
    def penalty(self, z: Tensor) -> Tensor:
        """The terms whose sum is the penalty: `z`'s shape, with size 1 along a group."""


class L1(SoftShrinkage, Proximal):
    """Soft thresholding, for the penalty `Σ |z|` of the Lasso."""

    def energy(self, z: Tensor) -> Tensor:
        return power(z)

    def penalty(self, z: Tensor) -> Tensor:
        return magnitude(z)


class Group(SoftShrinkage, Proximal):
    """Shrinks groups as a whole, for the penalty `Σ sqrt(Σ |z|²)` of the group Lasso.

    Args:
        dims: The axes that a group spans; by default all bins of a frame.
    """

    def __init__(self, dims: int | tuple[int, ...] = -1) -> None:
        super().__init__()
        self.dims = dims
        self.group_dims = (dims,) if isinstance(dims, int) else tuple(dims)

    def energy(self, z: Tensor) -> Tensor:
        return power(z).sum(self.dims, keepdim=True)

    def penalty(self, z: Tensor) -> Tensor:
        return self.energy(z).clamp_min(floor_of(z)).sqrt()


class L12(Proximal):
    """Makes sources compete in each bin, for the penalty `Σ (Σ |z|)² / 2` of the E-Lasso.

    The threshold has no unit, and the largest source of a bin always survives.

    Args:
        dim: The axis of the sources.
    """

    degree = 2

    def __init__(self, dim: int = -3) -> None:
        super().__init__()
        self.dim = dim

    def gain(self, z: Tensor, threshold: Tensor | float) -> Tensor:
        sizes = magnitude(z)
        total = level = torch.zeros_like(sizes.narrow(self.dim, 0, 1))
        for count, size in enumerate(_descending(sizes.split(1, self.dim)), 1):
            total = total + size
            level = torch.maximum(level, total * (threshold / (1 + threshold * count)))
        return (1 - level / sizes).clamp_min(0)

    def penalty(self, z: Tensor) -> Tensor:
        return magnitude(z).sum(self.dim, keepdim=True).square() / 2


def _descending(values: tuple[Tensor, ...]) -> list[Tensor]:
    """Sort a few tensors element by element; far quicker than `sort` along a short axis."""
    ranked: list[Tensor] = []
    for value in values:
        rest = value
        for rank, held in enumerate(ranked):
            ranked[rank], rest = torch.maximum(held, rest), torch.minimum(held, rest)
        ranked.append(rest)
    return ranked
