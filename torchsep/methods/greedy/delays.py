"""The delay of each learned stereo atom, and clusters of delays (Jafari and Plumbley)."""

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from torchsep.algebra import magnitude

_LLOYD_ROUNDS = 10
_PEAK_WIDTH = 2  # samples around a peak of the histogram that cannot seed another cluster


def phat_delays(atoms: Tensor, max_delay: int, whitening: float) -> Tensor:
    """By how many samples the right channel lags: (..., 2, time) to (...).

    A `whitening` of 1 is GCC-PHAT. Less keeps the bands that an atom lacks from outvoting its own.
    """
    size = 2 * max(atoms.shape[-1], max_delay + 1)
    left, right = torch.fft.rfft(atoms, size).unbind(-2)
    cross = right * left.conj()
    correlation: Tensor = torch.fft.irfft(cross / magnitude(cross) ** whitening, size)
    return correlation.roll(max_delay, -1).narrow(-1, 0, 2 * max_delay + 1).argmax(-1) - max_delay


def cluster_delays(
    delays: Tensor, n_sources: int, max_delay: int, tolerance: float | None
) -> tuple[Tensor, Tensor]:
    """K-means on (batch, atom) delays, started from the peaks of their histogram.

    Returns:
        The commonest delay of each cluster, (batch, source), in rising order; and the
        (batch, source, atom) members. Atoms over `tolerance` from that delay belong to none.
    """
    lags = torch.arange(-max_delay, max_delay + 1, device=delays.device).float()
    counts = one_hot(delays + max_delay, len(lags)).sum(1, keepdim=True).float()
    free, peaks = counts.squeeze(1), []
    for _ in range(n_sources):
        peaks.append(free.argmax(1, keepdim=True) - max_delay)
        free = free.masked_fill((lags - peaks[-1]).abs() <= _PEAK_WIDTH, -1)
    centres = torch.cat(peaks, 1).sort(1).values.float()
    for _ in range(_LLOYD_ROUNDS):
        shares = _nearest(lags, centres) * counts
        centres = torch.where(shares.any(-1), normalize(shares, 1, -1) @ lags, centres)
    modes = torch.where(shares.any(-1), shares.argmax(-1) - max_delay, centres.round())
    members = _nearest(delays.unsqueeze(1), modes)
    if tolerance is not None:
        members &= (delays.unsqueeze(1) - modes.unsqueeze(2)).abs() <= tolerance
    return modes, members


def _nearest(values: Tensor, centres: Tensor) -> Tensor:
    """(batch, centre, value): true at the nearest of (batch, centre)."""
    winners = (values - centres.unsqueeze(2)).abs().argmin(1, keepdim=True)
    return winners == torch.arange(centres.shape[1], device=centres.device).unsqueeze(1)
