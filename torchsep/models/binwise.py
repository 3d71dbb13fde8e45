"""Bin-wise clustering, and permutation alignment across the bins (Sawada et al. 2011)."""

from itertools import permutations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsep.algebra import power, seeded_noise, sliding_mean
from torchsep.dsp.matrices import identity, principal, trace
from torchsep.dsp.stft import WhitenedSTFT
from torchsep.hardware import upload
from torchsep.solvers.loop import Callback, State, unroll

# This is the prior count of each cluster, as a share of the frames.
_DIRICHLET_PRIOR = 0.5

# Up to this many sources, every permutation is tried.
_MAX_EXHAUSTIVE_SOURCES = 5
# Permutation alignment starts from each of these bins, given as shares of the band.
_ANCHORS = (0.02, 0.04, 0.07, 0.11, 0.16, 0.25, 0.4)
_GLOBAL_ROUNDS = 6
_LOCAL_WIDTHS = (0.2, 0.1, 0.1, 0.05, 0.05, 0.02, 0.02)


def cluster(
    data: WhitenedSTFT, masks: Tensor, n_iter: int, callback: Callback | None = None
) -> Tensor:
    """Improve (batch, source, bin, frame) posteriors by EM, each cluster being a line."""
    size, eye = power(data.x).sum(1).unsqueeze(2), identity(data.colour)
    directions = data.products / (size + 1e-10)

    def step(state: State) -> State:
        scatter = data.covariances(state[0], directions)
        across = eye - principal(scatter, 4)
        count = trace(scatter).flatten(2).unsqueeze(-1) + 1e-6
        spread = torch.real(across * scatter.transpose(2, 3)).sum((2, 3)).unsqueeze(-1) / count
        variance = (spread / (data.n_mics - 1)).clamp_min(1e-3)
        prior = (count + _DIRICHLET_PRIOR).log().sub(variance.log(), alpha=data.n_mics - 1)
        quadratic_form = data.quadratic(across / variance.mT.unsqueeze(2), directions)
        return ((prior - quadratic_form).clamp_min(-40).softmax(1),)

    return unroll(step, (masks,), n_iter, callback=callback).estimate


def binwise_masks(
    data: WhitenedSTFT, n_sources: int, n_iter: int, seed: int, callback: Callback | None = None
) -> Tensor:
    """Aligned (batch, source, bin, frame) posteriors, from a random start."""
    draw = seeded_noise((n_sources, data.n_bins, data.n_frames), data.products, seed)
    masks = cluster(data, (3 * draw).softmax(0).repeat(len(data.x), 1, 1, 1), n_iter, callback)
    return permute(align(masks, data.audible), masks, 2)


def best_permutation(scores: Tensor) -> Tensor:
    """The permutation matrices that collect most of (..., slot, source) scores."""
    n = scores.shape[-1]
    if n <= _MAX_EXHAUSTIVE_SOURCES:
        rows = [[k == own for own in order for k in range(n)] for order in permutations(range(n))]
        table = upload(rows, scores.device, scores.dtype)
        best = (scores.flatten(-2) @ table.T).argmax(-1)
        return table.index_select(0, best.flatten()).view(scores.shape)
    chosen, cells = torch.zeros_like(scores), torch.arange(n * n, device=scores.device).view(n, n)
    for _ in range(n):  # greedily
        taken = chosen.sum(-1, keepdim=True) + chosen.sum(-2, keepdim=True) > 0
        best = scores.masked_fill(taken, -torch.inf).flatten(-2).argmax(-1, keepdim=True)
        chosen = chosen + (cells == best.unsqueeze(-1))
    return chosen


@torch.no_grad()
def align(activities: Tensor, weights: Tensor) -> Tensor:
    """Order each bin's sources so that their activities correlate across bins.

    Args:
        activities: (batch, source, bin, frame), such as each source's share of the power.
        weights: (batch, 1, bin, 1): how far to trust each bin.

    Returns:
        (batch, bin, slot, source) permutation matrices, for `permute`.
    """
    centred = activities - activities.mean(-1, keepdim=True)
    series = (normalize(centred, dim=-1, eps=1e-4) * weights).transpose(1, 2).contiguous()
    order = _globally(series)
    n_bins = series.shape[1]
    bins = torch.arange(n_bins, device=series.device)
    for width in _LOCAL_WIDTHS:
        aligned = order @ series
        count = 2 * max(3, round(width * n_bins / 2)) + 1
        near = sliding_mean(aligned, count, 1)
        octaves = sum(
            near.index_select(1, other) for other in (bins // 2, (2 * bins).clamp_max(n_bins - 1))
        )
        order = best_permutation((near - aligned / count + 0.3 * octaves) @ series.mT)
    return order


def _globally(series: Tensor) -> Tensor:
    """Cluster (batch, bin, source, frame) around one centroid a source, from several starts."""
    batch, n_bins, n, _ = series.shape
    flat = series.flatten(1, 2)
    centroids = torch.stack([series.select(1, int(share * n_bins)) for share in _ANCHORS], 1)
    for _ in range(_GLOBAL_ROUNDS):
        scores = (centroids.flatten(1, 2) @ flat.mT).view(batch, -1, n, n_bins, n).transpose(2, 3)
        orders = best_permutation(scores)
        sums = (orders.transpose(2, 3).reshape(batch, -1, n_bins * n) @ flat).view_as(centroids)
        centroids = normalize(sums, dim=-1)
    best = sums.norm(dim=-1).sum(-1).argmax(1).view(-1, 1, 1, 1, 1)
    return orders.take_along_dim(best, 1).squeeze(1)


def permute(order: Tensor, values: Tensor, bin_axis: int) -> Tensor:
    """Apply the result of `align` to (batch, source, ...) values with bins on `bin_axis`."""
    shape = [len(values), values.shape[1], *[1] * (values.ndim - 2)]
    shape[bin_axis] = -1
    return values.gather(1, order.argmax(-1).mT.reshape(shape).expand_as(values))
