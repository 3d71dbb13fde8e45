"""Permutation alignment: the same source gets the same number in every bin (Sawada et al. 2011)."""

from itertools import permutations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsep.shrinkage.windowed import sliding_mean

_ENUMERATED = 5  # sources up to which every permutation is tried
_ANCHORS = (0.02, 0.04, 0.07, 0.11, 0.16, 0.25, 0.4)  # bins, as shares, that seed a global search
_GLOBAL_ROUNDS = 6
_LOCAL_WIDTHS = (0.2, 0.1, 0.1, 0.05, 0.05, 0.02, 0.02)


def best_permutation(scores: Tensor) -> Tensor:
    """The permutation matrices that collect most of (..., slot, source) scores."""
    n = scores.shape[-1]
    if n <= _ENUMERATED:
        rows = [[k == own for own in order for k in range(n)] for order in permutations(range(n))]
        table = torch.tensor(rows, dtype=scores.dtype).to(scores.device)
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
