"""Clustering of directions in each bin, then alignment across bins."""

from torch import Tensor

from torchsep.methods.blind.base import Statistical
from torchsep.methods.blind.parts.lines import binwise_masks
from torchsep.methods.blind.parts.whitened import Whitened
from torchsep.methods.options import Iterations, WindowMs, with_options
from torchsep.solvers.loop import Callback


@with_options
class Binwise(Statistical):
    """Bin-wise clustering and permutation alignment (Sawada, Araki and Makino 2011)."""

    name = "binwise"
    differentiable = False

    n_iter: Iterations = 30
    window_ms: WindowMs = 128.0

    def fit(self, data: Whitened, n_sources: int, callback: Callback | None) -> Tensor:
        masks = binwise_masks(data, n_sources, self.n_iter, self.seed, callback)
        return masks.unsqueeze(2) * data.x.unsqueeze(1)
