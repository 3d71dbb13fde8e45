"""Proximal operators of the l1, l1,2 and group norms."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from torchsep.algebra import floor_of, magnitude, power, scale


def soft_gain(energy: Tensor, threshold: Tensor | float) -> Tensor:
    """`max(0, 1 - threshold / sqrt(energy))`, with finite gradients down to zero energy."""
    threshold = torch.as_tensor(threshold, dtype=energy.dtype, device=energy.device)
    bar = threshold.square().clamp_min(floor_of(energy))
    # The ratio is exactly 1 below the threshold, so that zeros are exact.
    ratio = (bar / energy.clamp_min(bar)).sqrt_()
    return 1 - ratio


class Proximal(nn.Module, ABC):
    """A shrinkage that minimises `|u - z|² / 2 + threshold * penalty(u)` over `u`."""

    #: The penalty of `g z` is `g ** degree` times that of `z`.
    degree = 1

    @abstractmethod
    def forward(self, z: Tensor, threshold: Tensor | float) -> Tensor:
        """Shrink real or complex (..., source, frame, bin); the threshold broadcasts."""

    @abstractmethod
    def penalty(self, z: Tensor) -> Tensor:
        """The terms whose sum is the penalty: `z`'s shape, with size 1 along a group."""


class L1(Proximal):
    """Soft thresholding, for the penalty `Σ |z|` of the Lasso."""

    def forward(self, z: Tensor, threshold: Tensor | float) -> Tensor:
        return scale(z, soft_gain(power(z), threshold))

    def penalty(self, z: Tensor) -> Tensor:
        return magnitude(z)


class Group(Proximal):
    """Shrinks groups as a whole, for the penalty `Σ sqrt(Σ |z|²)` of the group Lasso.

    Args:
        dims: The axes that a group spans; by default all bins of a frame.
    """

    def __init__(self, dims: int | tuple[int, ...] = -1) -> None:
        super().__init__()
        self.dims = dims

    def forward(self, z: Tensor, threshold: Tensor | float) -> Tensor:
        return scale(z, soft_gain(power(z).sum(self.dims, keepdim=True), threshold))

    def penalty(self, z: Tensor) -> Tensor:
        return power(z).sum(self.dims, keepdim=True).clamp_min(floor_of(z)).sqrt()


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

    def forward(self, z: Tensor, threshold: Tensor | float) -> Tensor:
        sizes = magnitude(z)
        total = level = torch.zeros_like(sizes.narrow(self.dim, 0, 1))
        for count, size in enumerate(_descending(sizes.split(1, self.dim)), 1):
            total = total + size
            level = torch.maximum(level, total * (threshold / (1 + threshold * count)))
        return scale(z, (1 - level / sizes).clamp_min(0))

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
