"""A free full-rank spatial covariance for each source and bin."""

from functools import partial
from typing import Annotated

from torch import Tensor

from torchsep.methods.blind.base import Statistical
from torchsep.methods.blind.parts import gaussian
from torchsep.methods.blind.parts.lines import binwise_masks
from torchsep.methods.blind.parts.nmf import Bases, factorise
from torchsep.methods.blind.parts.whitened import Whitened
from torchsep.methods.options import Iterations, WindowMs, about, with_options
from torchsep.solvers.loop import Callback, unroll

Clustering = Annotated[int, about("Iterations of bin-wise clustering to start from.", ge=1)]


@with_options
class FullRank(Statistical):
    """The full-rank spatial covariance model (Duong, Vincent and Gribonval 2010)."""

    name = "full-rank"
    differentiable = False

    n_iter: Iterations = 20
    window_ms: WindowMs = 128.0
    clustering: Clustering = 30

    def fit(self, data: Whitened, n_sources: int, callback: Callback | None) -> Tensor:
        masks = binwise_masks(data, n_sources, self.clustering, self.seed)
        step, start = (
            partial(gaussian.expectation_maximisation, data),
            gaussian.start_from_masks(data, masks),
        )
        return gaussian.wiener_images(
            data, *unroll(step, start, self.n_iter, callback=callback).state
        )


@with_options
class MNMF(Statistical):
    """Multichannel NMF with the Itakura-Saito divergence (Sawada et al. 2013)."""

    name = "mnmf"
    differentiable = False

    n_iter: Iterations = 30
    window_ms: WindowMs = 128.0
    n_bases: Bases = 16
    clustering: Clustering = 30

    def fit(self, data: Whitened, n_sources: int, callback: Callback | None) -> Tensor:
        masks = binwise_masks(data, n_sources, self.clustering, self.seed)
        powers, spatial = gaussian.start_from_masks(data, masks)
        start = (*factorise(data, powers, self.n_bases, self.seed), spatial)
        solution = unroll(partial(gaussian.mnmf_step, data), start, self.n_iter, callback=callback)
        return gaussian.mnmf_images(data, solution.state)
