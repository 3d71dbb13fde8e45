"""Shrinkage over a union of frames."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchsep.operators import FrameUnion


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

    def forward(self, z: Tensor, threshold: Tensor | float) -> Tensor:
        """Shrink (..., source, coefficient) by a threshold of (..., source or 1, 1)."""
        threshold = threshold[..., None] if isinstance(threshold, Tensor) else threshold
        layers = zip(self.parts, self.union.split(z), self.weights, strict=True)
        return self.union.join([part(layer, threshold * weight) for part, layer, weight in layers])

    def penalty(self, z: Tensor) -> Tensor:
        """The weighted penalty of each layer: (..., source, coefficient) to (..., source, layer)."""
        layers = zip(self.parts, self.union.split(z), self.weights, strict=True)
        terms = [(part.penalty(layer) * weight).sum((-2, -1)) for part, layer, weight in layers]
        return torch.stack(terms, -1)
