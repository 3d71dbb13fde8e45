"""Shrinkage over a union of frames."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchsep.operators import FrameUnion
from torchsep.shrinkage.protocol import as_shrink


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
