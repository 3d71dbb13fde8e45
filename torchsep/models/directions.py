"""Clustering of atoms by pan and delay together.

A long atom knows its delay only up to whole periods. So atoms and sources are compared as points
on a sphere, whose latitude is twice the pan and whose longitude is the phase between the channels
at the atom's frequency.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, one_hot

from torchsep.algebra import alike
from torchsep.dsp.correlation import gcc_phat
from torchsep.models.atoms import Atoms

_N_PAN_CANDIDATES = 64
_N_VOTING_ATOMS = 3000
# A vote is a kernel on the sphere, which is about 0.02 rad of pan wide.
_VOTE_CONCENTRATION = 600.0
# A source explains the atoms within this wider kernel.
_SOURCE_CONCENTRATION = 40.0
# A later source counts if it has this share of the first one's votes.
_PROMINENCE = 0.09
# A source that is this nearly in one channel has no meaningful delay.
_ONE_SIDED = 0.04
_REFINEMENTS = 8

_LLOYD_ROUNDS = 10
# Lags within this many samples of a peak of the histogram cannot seed another cluster.
_PEAK_WIDTH = 2


class Directions(NamedTuple):
    """(batch, source) pans in radians, delays in samples, and whether each source is there."""

    pans: Tensor
    delays: Tensor
    present: Tensor


def closeness(atoms: Atoms, pans: Tensor, delays: Tensor) -> Tensor:
    """(batch, source, atom) cosines of the angle on the sphere to (batch, source) directions."""
    own, other = 2 * atoms.pan.unsqueeze(1), 2 * pans.unsqueeze(2)
    lag = atoms.delay.unsqueeze(1) - delays.unsqueeze(2)
    phase = (2 * math.pi * atoms.frequency).unsqueeze(1) * lag
    return own.cos() * other.cos() + own.sin() * other.sin() * phase.cos()


def directions_of(atoms: Atoms) -> Tensor:
    """The (batch, atom, 2) pan and delay of each atom; NaN for those that only pad the batch."""
    both = torch.stack([atoms.pan, atoms.delay.to(atoms.pan)], -1)
    return both.masked_fill(atoms.weight.unsqueeze(-1) == 0, torch.nan)


def find_directions(atoms: Atoms, max_delay: int, count: int, exactly: bool) -> Directions:
    """The strongest `count` directions of (batch, atom) atoms, from left to right.

    Each is the peak of the votes of the atoms that no earlier one explains. Unless there are to
    be `exactly` so many, those from the first weak peak on are absent.
    """
    order = atoms.weight.topk(min(_N_VOTING_ATOMS, atoms.weight.shape[1])).indices
    atoms = Atoms(*(x.gather(1, order) for x in atoms))
    grid = torch.linspace(0, math.pi / 2, _N_PAN_CANDIDATES, **alike(atoms.pan)).expand(
        len(order), -1
    )
    lags = torch.arange(-max_delay, max_delay + 1, **alike(grid)).view(1, -1, 1, 1)
    votes = _vote(_angles(grid).unsqueeze(1) @ _points(atoms, lags)).flatten(1, 2)
    weights, found = atoms.weight.abs(), []
    at_first = votes @ weights.unsqueeze(-1)
    for _ in range(count):
        # Taking a source's atoms away leaves a rim around it, which was no peak at first.
        strength, peak = at_first.minimum(votes @ weights.unsqueeze(-1)).max(1)
        pan, delay = (
            grid.gather(1, peak % _N_PAN_CANDIDATES),
            (peak // _N_PAN_CANDIDATES - max_delay).to(grid),
        )
        pan = _refine(atoms, weights, pan, delay)
        delay = delay * ((2 * pan).sin() > _ONE_SIDED)
        weights = weights * (
            1 - _kernel(closeness(atoms, pan, delay), _SOURCE_CONCENTRATION).squeeze(1)
        )
        found.append((pan, delay, strength))
    pans, delays, strengths = (torch.cat(column, 1) for column in zip(*found, strict=True))
    present = exactly | (strengths > _PROMINENCE * strengths.narrow(1, 0, 1))
    present = present.long().cumprod(1).bool() | (torch.arange(count, device=pans.device) == 0)
    order = torch.where(present, pans.round(decimals=1) + 1e-3 * delays, torch.inf).argsort(
        dim=1, stable=True
    )
    return Directions(*(x.gather(1, order) for x in (pans, delays, present)))


def _kernel(cosines: Tensor, sharpness: float) -> Tensor:
    return ((cosines - 1) * sharpness).clamp_min(-30).exp()


def _vote(cosines: Tensor) -> Tensor:
    """A centre-surround kernel, so that the flanks of a strong source make no peak."""
    return _kernel(cosines, _VOTE_CONCENTRATION) - _kernel(cosines, _VOTE_CONCENTRATION / 9) / 3


def _refine(atoms: Atoms, weights: Tensor, pan: Tensor, delay: Tensor) -> Tensor:
    """Move a (batch, 1) pan off the grid, by mean shift."""
    points = _points(atoms, delay.view(-1, 1, 1, 1)).squeeze(1)
    weighted = (points * weights.unsqueeze(1)).mT
    for _ in range(_REFINEMENTS):
        sine, cosine = (_kernel(_angles(pan) @ points, _VOTE_CONCENTRATION) @ weighted).unbind(-1)
        pan = torch.atan2(sine.clamp_min(0), cosine) / 2
    return pan


def _points(atoms: Atoms, delays: Tensor) -> Tensor:
    """The atoms in the plane of each of (batch, delay, 1, 1) delays: (batch, delay, 2, atom)."""
    pan, frequency, own = (
        x.unflatten(1, (1, 1, -1)) for x in (2 * atoms.pan, atoms.frequency, atoms.delay)
    )
    across = pan.sin() * (2 * math.pi * frequency * (own - delays)).cos()
    return torch.cat([across, pan.cos().expand_as(across)], 2)


def _angles(pans: Tensor) -> Tensor:
    """(batch, pan) to the (batch, pan, 2) rows whose products with `_points` are `closeness`."""
    doubled = 2 * pans
    return torch.stack([doubled.sin(), doubled.cos()], -1)


def phat_delays(atoms: Tensor, max_delay: int, whitening: float) -> Tensor:
    """By how many samples the right channel lags: (..., 2, time) to (...).

    A `whitening` of 1 is GCC-PHAT. Less keeps the bands that an atom lacks from outvoting its own.
    """
    (left, right), size = atoms.unbind(-2), 2 * max(atoms.shape[-1], max_delay + 1)
    return gcc_phat(right, left, max_delay, whitening=whitening, n=size).argmax(-1) - max_delay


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
