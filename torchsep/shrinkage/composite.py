"""Shrinkages that are built on others."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchsep.algebra import floor_of, scale
from torchsep.errors import InputError
from torchsep.operators import FrameUnion
from torchsep.shrinkage.base import SoftShrinkage, as_shrink, no_penalty, soft_gain


class Layered(nn.Module):
    """Gives each layer of a `FrameUnion` its own shrinkage and its own share of the threshold.

    Args:
        union: The frames.
        parts: One shrinkage for each frame.
        weights: One factor on the threshold for each frame; it broadcasts against the layer.
    """

    degree = 1
    group_dims = ()

    def __init__(
        self, union: FrameUnion, parts: Sequence[nn.Module], weights: Sequence[Tensor | float]
    ) -> None:
        super().__init__()
        self.union = union
        self.parts = nn.ModuleList(parts)
        self.weights = tuple(weights)
        self._shrinks = [as_shrink(part) for part in parts]

    def forward(self, z: Tensor, threshold: Tensor | float, *, spare: bool = False) -> Tensor:
        """Shrink (..., source, coefficient) by a threshold of (..., source or 1, 1)."""
        threshold = threshold[..., None] if isinstance(threshold, Tensor) else threshold
        layers = zip(self._shrinks, self.union.split(z), self.weights, strict=True)
        if spare and not (torch.is_grad_enabled() or torch.compiler.is_compiling()):
            for part, layer, weight in layers:
                layer.copy_(part.overwriting(layer, threshold * weight))  # free if in place
            return z
        return self.union.join([part(layer, threshold * weight) for part, layer, weight in layers])

    def overwriting(self, z: Tensor, threshold: Tensor | float) -> Tensor:
        """`forward` of a temporary."""
        spare = {"spare": True} if type(self).forward is Layered.forward else {}
        return self.__call__(z, threshold, **spare)

    def penalty(self, z: Tensor) -> Tensor:
        """Each layer's weighted penalty: (..., source, coefficient) to (..., source, layer)."""
        layers = zip(self._shrinks, self.union.split(z), self.weights, strict=True)
        terms = [(part.penalty(layer) * weight).sum((-2, -1)) for part, layer, weight in layers]
        return torch.stack(torch.broadcast_tensors(*terms), -1)


class Sparsest(nn.Module):
    """Scales the threshold of each item so that a given share of its coefficients stays nonzero.

    Args:
        shrinkage: `L1`, `Group` or `WindowedGroup`.
        share: From 0 to 1.
    """

    degree = 1

    def __init__(self, shrinkage: SoftShrinkage, share: float) -> None:
        super().__init__()
        if not 0 < share < 1:
            raise InputError(f"share is {share}; it must lie between 0 and 1")
        self.shrinkage, self.share = shrinkage, share
        self.group_dims, self.overwriting, self.penalty = (
            shrinkage.group_dims,
            self.forward,
            no_penalty,
        )

    def forward(self, z: Tensor, threshold: Tensor) -> Tensor:
        """Shrink (batch, source, frame, bin). Only the ratios within `threshold` matter."""
        energy = self.shrinkage.energy(z) / threshold.square()
        flat = energy.flatten(1)
        rank = max(1, round(flat.shape[1] * (1 - self.share)))
        lowest = flat.topk(rank, 1, largest=False, sorted=False).values
        bar = lowest.amax(1).clamp_min(floor_of(z)).sqrt()
        return scale(z, soft_gain(energy, bar.view(-1, *[1] * (z.ndim - 1))))
