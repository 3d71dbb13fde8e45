"""Shrinkage over a union of frames."""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from torchsep.operators import FrameUnion
from torchsep.shrinkage.base import Shrinkage
from torchsep.shrinkage.proximal import Proximal


class Layered(nn.Module):
    """Gives each layer of a `FrameUnion` its own shrinkage and its own share of the threshold.

    Args:
        union: The frames.
        parts: One shrinkage for each frame.
        weights: One factor on the threshold for each frame; it broadcasts against the layer.
    """

    def __init__(
        self, union: FrameUnion, parts: Sequence[nn.Module], weights: Sequence[Tensor | float]
    ) -> None:
        super().__init__()
        self.union = union
        self.parts = nn.ModuleList(parts)
        self.weights = tuple(weights)

    def forward(self, z: Tensor, threshold: Tensor | float, *, spare: bool = False) -> Tensor:
        """Shrink (..., source, coefficient) by a threshold of (..., source or 1, 1)."""
        threshold = threshold[..., None] if isinstance(threshold, Tensor) else threshold
        layers = zip(self.parts, self.union.split(z), self.weights, strict=True)
        if spare and not (torch.is_grad_enabled() or torch.compiler.is_compiling()):
            for part, layer, weight in layers:
                layer.copy_(shrink_spare(part, layer, threshold * weight))  # free if in place
            return z
        return self.union.join([part(layer, threshold * weight) for part, layer, weight in layers])

    def penalty(self, z: Tensor) -> Tensor:
        """Each layer's weighted penalty: (..., source, coefficient) to (..., source, layer)."""
        parts = cast("Sequence[Proximal]", self.parts)
        layers = zip(parts, self.union.split(z), self.weights, strict=True)
        terms = [(part.penalty(layer) * weight).sum((-2, -1)) for part, layer, weight in layers]
        return torch.stack(terms, -1)


def shrink_spare(shrinkage: Callable[..., Tensor], z: Tensor, threshold: Tensor | float) -> Tensor:
    """Apply any shrinkage to a temporary, in place if it is one that can."""
    if type(shrinkage) is Layered or getattr(type(shrinkage), "forward", None) is Shrinkage.forward:
        return shrinkage(z, threshold, spare=True)
    return shrinkage(z, threshold)
