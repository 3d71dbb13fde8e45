"""Clustering the points of each bin around lines through the origin (Sawada et al. 2011)."""

import torch
from torch import Tensor

from torchsep.algebra import power, seeded_noise
from torchsep.methods.blind.parts.alignment import align, permute
from torchsep.methods.blind.parts.matrices import identity, principal, trace
from torchsep.methods.blind.parts.whitened import Whitened
from torchsep.solvers.loop import Callback, State, unroll

_DIRICHLET = 0.5  # prior count of each cluster, as a share of the frames


def cluster(data: Whitened, masks: Tensor, n_iter: int, callback: Callback | None = None) -> Tensor:
    """Improve (batch, source, bin, frame) posteriors by EM, each cluster being a line."""
    size, eye = power(data.x).sum(1).unsqueeze(2), identity(data.colour)
    directions = data.products / (size + 1e-10)

    def step(state: State) -> State:
        scatter = data.covariances(state[0], directions)
        across = eye - principal(scatter, 4)
        count = trace(scatter).flatten(2).unsqueeze(-1) + 1e-6
        spread = torch.real(across * scatter.transpose(2, 3)).sum((2, 3)).unsqueeze(-1) / count
        variance = (spread / (data.n_mics - 1)).clamp_min(1e-3)
        prior = (count + _DIRICHLET).log().sub(variance.log(), alpha=data.n_mics - 1)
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
