"""The l1, l1,2, group and windowed group shrinkages."""

from abc import abstractmethod

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsep.algebra import floor_of, magnitude, power, sliding_mean
from torchsep.errors import InputError
from torchsep.fusion import fused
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
        return _competing_gain(power(z), threshold, self.dim)

    def penalty(self, z: Tensor) -> Tensor:
        return magnitude(z).sum(self.dim, keepdim=True).square() / 2


@fused
def _competing_gain(powers: Tensor, threshold: Tensor | float, dim: int) -> Tensor:
    sizes = powers.clamp_min(floor_of(powers)).sqrt()
    total = level = torch.zeros_like(sizes.narrow(dim, 0, 1))
    for count, size in enumerate(_descending(sizes.split(1, dim)), 1):
        total = total + size
        level = torch.maximum(level, total * (threshold / (1 + threshold * count)))
    return (1 - level / sizes).clamp_min(0)


def _descending(values: tuple[Tensor, ...]) -> list[Tensor]:
    """Sort a few tensors element by element; far quicker than `sort` along a short axis."""
    ranked: list[Tensor] = []
    for value in values:
        rest = value
        for rank, held in enumerate(ranked):
            ranked[rank], rest = torch.maximum(held, rest), torch.minimum(held, rest)
        ranked.append(rest)
    return ranked


class WindowedGroup(SoftShrinkage):
    """Shrinks each coefficient by the mean energy of its neighbourhood.

    It is the proximal operator of no known penalty. With a neighbourhood of one it is `L1`.

    Args:
        neighbourhood: (frames, bins) for a rectangle, or a (frame, bin) tensor of non-negative
            weights for any other shape. It is centred, and zeros lie beyond the edges.
        learnable: Make the weights a parameter; those that are zero stay so.
    """

    log_weights: Tensor | None

    def __init__(
        self, neighbourhood: tuple[int, int] | Tensor = (3, 1), learnable: bool = False
    ) -> None:
        super().__init__()
        log_weights: Tensor | None
        if isinstance(neighbourhood, Tensor):
            weights = neighbourhood if neighbourhood.is_floating_point() else neighbourhood.float()
            if weights.ndim != 2 or weights.min() < 0 or not 0 < weights.sum() < torch.inf:
                raise InputError("neighbourhood must be (frame, bin) weights, none negative")
            self.shape = tuple(weights.shape)
            log_weights = weights.clamp_min(torch.finfo(weights.dtype).tiny).log()
        else:
            if len(neighbourhood) != 2 or min(neighbourhood) < 1:
                raise InputError(f"neighbourhood is {neighbourhood}; give (frames, bins), from 1")
            self.shape = tuple(neighbourhood)
            log_weights = torch.zeros(self.shape) if learnable else None
        if learnable and log_weights is not None:
            self.log_weights = nn.Parameter(log_weights)
        else:
            self.register_buffer("log_weights", log_weights)

    def mean(self, values: Tensor) -> Tensor:
        """The mean over each point's neighbourhood, of real (..., frame, bin)."""
        frames, bins = self.shape
        if self.log_weights is None:
            return sliding_mean(sliding_mean(values, frames, -2), bins, -1)
        padded = pad(values, (bins // 2, (bins - 1) // 2, frames // 2, (frames - 1) // 2))
        total = padded.new_zeros(values.shape)
        for index, weight in enumerate(self.log_weights.to(padded).flatten().softmax(0)):
            row, column = divmod(index, bins)
            shifted = padded.narrow(-2, row, values.shape[-2]).narrow(-1, column, values.shape[-1])
            total.addcmul_(shifted, weight)
        return total

    def energy(self, z: Tensor) -> Tensor:
        return self.mean(power(z))

    def extra_repr(self) -> str:
        return f"neighbourhood={self.shape}"
