"""Clustering of directions in each bin, then alignment across bins."""

from torch import Tensor

from torchsep.algebra import power, seeded_noise
from torchsep.methods.blind.alignment import align, permute
from torchsep.methods.blind.base import Statistical
from torchsep.methods.blind.matrices import identity, pack, principal, trace
from torchsep.methods.blind.whitened import Whitened
from torchsep.methods.options import Iterations, WindowMs, with_options
from torchsep.solvers.loop import Callback, State, unroll

_DIRICHLET = 0.5  # prior count of each cluster, as a share of the frames


def cluster(data: Whitened, masks: Tensor, n_iter: int, callback: Callback | None = None) -> Tensor:
    """Improve (batch, source, bin, frame) posteriors by EM, each cluster being a line."""
    size = power(data.x).sum(1).unsqueeze(2)
    directions = data.products / (size + 1e-10)

    def step(state: State) -> State:
        scatter = data.covariances(state[0], directions)
        across = identity(scatter) - principal(scatter, 4)
        count = trace(scatter).flatten(2).unsqueeze(-1) + 1e-6
        spread = (pack(across) * pack(scatter)).sum(2).unsqueeze(-1) / count
        variance = (spread / (data.n_mics - 1)).clamp_min(1e-3)
        prior = (count + _DIRICHLET).log() - (data.n_mics - 1) * variance.log()
        distances = data.quadratic(across / variance.mT.unsqueeze(2), directions)
        return ((prior - distances).clamp_min(-40).softmax(1),)

    return unroll(step, (masks,), n_iter, callback=callback).estimate


def binwise_masks(
    data: Whitened, n_sources: int, n_iter: int, seed: int, callback: Callback | None = None
) -> Tensor:
    """Aligned (batch, source, bin, frame) posteriors, from a random start."""
    draw = seeded_noise((n_sources, data.n_bins, data.n_frames), data.products, seed)
    masks = cluster(data, (3 * draw).softmax(0).repeat(len(data.x), 1, 1, 1), n_iter, callback)
    return permute(align(masks, data.audible), masks, 2)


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
