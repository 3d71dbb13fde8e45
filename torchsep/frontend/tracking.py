"""Tracks of TDOAs for talkers who walk, by the Viterbi algorithm over proposed locations."""

import math
from itertools import combinations

import torch
from torch import Tensor

from torchsep.algebra import power, take_rows
from torchsep.frontend import tdoa

_STEP_SECONDS, _MAX_STEPS = 0.4, 40
_PROPOSALS, _POINTS_PER_BIN_AND_STEP = 128, 6
# Two paths are swapped only if that leaves less than this share of their acceleration.
_VELOCITY_STEPS, _MAX_SWAPPED_ACCELERATION = 4, 0.95
_APERTURE_HZ = (200, 700)
# Time-varying covariances absorb a path whose points spread by less than this (RMS).
_SWAY_RADIANS = 0.12
# Costs in units of what the strongest location explains in a step: of each radian that a talker
# moves in a step, and of its square.
_MOVE_COST, _SPEED_COST = 0.5, 3.0
# Tracks can fit anything, so they must explain this much more than constant locations.
_MOTION_GAIN = 1.1


@torch.no_grad()
def follow(onsets: tdoa.Phases, speech: tdoa.Phases, count: int) -> tuple[Tensor, Tensor]:
    """(batch, step, talker, 2, mic) locations, and (batch,) whether they beat constant ones.

    `speech` is `onsets`, weighted by the speech mask.
    """
    n_frames = speech.units.shape[-1]
    n_steps = min(max(2, round(n_frames / (2 * speech.spacing * _STEP_SECONDS))), _MAX_STEPS)
    places = tdoa.propose(speech, _PROPOSALS)
    fits, weights = _fits(speech, places, n_steps)
    chance = fits.mean(2, keepdim=True)
    alone = tdoa.coverage(fits, chance)
    strongest = (fits.sum(-1).amax(2) - chance.sum((2, 3))).mean(1).view(-1, 1, 1) + 1e-9
    delays = places.select(2, 0) - places.select(2, 0).mean(-1, keepdim=True)
    gaps = (delays.unsqueeze(1) - delays.unsqueeze(2)).square().sum(-1) * 2 / (delays.shape[-1] - 1)
    radians = gaps.sqrt() / _aperture(onsets).view(-1, 1, 1)
    costs = _MOVE_COST * radians + _SPEED_COST * radians.square()

    def explained(paths: list[Tensor], exponent: float = 1) -> Tensor:
        places = torch.stack(paths, 2).flatten(0, 1)
        rows = take_rows(fits.flatten(0, 1), places).unflatten(0, fits.shape[:2]).amax(2, True)
        return chance.maximum(rows if exponent == 1 else tdoa.widened(rows, weights, exponent))

    def search(moving: bool) -> tuple[list[Tensor], Tensor]:
        """Each talker in turn takes what the others leave, and all but the last do so again."""
        paths: list[Tensor] = []
        for turn in range(2 * count - 1):
            paths = paths[turn >= count :]
            merits = (tdoa.coverage(fits, explained(paths, 0.5)) if paths else alone) / strongest
            merits = merits - merits.amin(-1, keepdim=True)  # so that their sums stay exact
            best = merits.sum(1).argmax(1, keepdim=True).expand(-1, n_steps)
            paths.append(_viterbi(merits, costs) if moving else best)
        moves = torch.cat([x[:, 1:] * costs.shape[1] + x[:, :-1] for x in paths], 1)
        gained = explained(paths).sum((1, 2, 3)) / strongest.flatten()
        return paths, (gained - costs.flatten(1).gather(1, moves).sum(1)) / n_steps

    (paths, moving), (_, still) = search(True), search(False)
    for one, other in combinations(range(count), 2):
        paths[one], paths[other] = _straightened(paths[one], paths[other], delays)
    found = take_rows(places, torch.stack(paths, 2).flatten(1))
    pairs = torch.stack([x.unsqueeze(1) * costs.shape[1] + x.unsqueeze(2) for x in paths], 1)
    spreads = radians.flatten(1).gather(1, pairs.flatten(1)).unflatten(1, (count, -1))
    walks = spreads.square().mean(-1).amax(1) > _SWAY_RADIANS**2
    return found.unflatten(1, (n_steps, count)), walks & (moving > _MOTION_GAIN * still)


def _straightened(one: Tensor, other: Tensor, delays: Tensor) -> tuple[Tensor, Tensor]:
    """Two (batch, step) paths, swapped from the step on that leaves the least acceleration.

    The search knows no velocity, so paths that cross cost it as much as paths that bounce apart.
    """
    n_steps, lag = one.shape[1], min(_VELOCITY_STEPS, (one.shape[1] - 1) // 2)
    steps = torch.arange(n_steps, device=one.device)
    swapped = steps >= steps.flip(0).unsqueeze(1) + 1  # (choice, step); the first swaps nothing
    pairs = ((one, other), (other, one))
    choices = torch.stack(
        [torch.where(swapped, b.unsqueeze(1), a.unsqueeze(1)) for a, b in pairs], 2
    )
    tracks = take_rows(delays, choices.flatten(1)).view(*choices.shape, -1)
    before, now, after = (tracks.narrow(3, k * lag, n_steps - 2 * lag) for k in range(3))
    accelerations = (before - 2 * now + after).square().sum((2, 3, 4))
    best = (accelerations * torch.where(steps == 0, _MAX_SWAPPED_ACCELERATION, 1)).argmin(1)
    first, second = choices.take_along_dim(best.view(-1, 1, 1, 1), 1).squeeze(1).unbind(1)
    return first, second


def _fits(phases: tdoa.Phases, places: Tensor, n_steps: int) -> tuple[Tensor, Tensor]:
    """The (batch, step, place, point) `weighted_fits`, and (batch, step, 1, point) weights."""
    n_frames, device = phases.units.shape[-1], places.device
    size = -(-n_frames // n_steps)
    firsts = torch.arange(n_steps, device=device).unsqueeze(1) * (n_frames - size) // (n_steps - 1)
    frames = (firsts + torch.arange(size, device=device)).flatten()
    by_step = phases.weights.index_select(-1, frames).unflatten(-1, (n_steps, size))
    weights, chosen = by_step.topk(min(_POINTS_PER_BIN_AND_STEP, size))
    units = phases.units.take_along_dim((chosen + firsts).flatten(-2), -1)
    points = tdoa.Phases(units, weights.flatten(-2), phases.spacing)
    fits, weights = (
        x.unflatten(-1, (n_steps, -1)).permute(0, 3, 2, 1, 4).flatten(3)
        for x in (points.weighted_fits(places)[0], points.weights)
    )
    return fits, weights


def _aperture(onsets: tdoa.Phases) -> Tensor:
    """(batch,) seconds: the RMS delay between microphones, from the coherence between onsets."""
    n_bins, n_mics = onsets.units.shape[1:3]
    stop = min(int(_APERTURE_HZ[1] / onsets.spacing) + 2, n_bins)
    band = slice(min(int(_APERTURE_HZ[0] / onsets.spacing) + 1, stop - 1), stop)
    phases, weights = torch.sgn(onsets.units[:, band]), 1 - onsets.weights[:, band, 0]
    coherence = (power(phases.sum(2)) - n_mics) / (n_mics * (n_mics - 1))
    coherence = (coherence * weights).sum(-1) / (weights.sum(-1) + 1e-9)
    hz = torch.arange(n_bins, device=weights.device)[band] * onsets.spacing
    delays = (-2 * coherence.clamp(0.05, 0.9999).log()).sqrt() / (2 * math.pi * hz)
    return delays.sort(1).values[:, delays.shape[1] // 2]


def _viterbi(merits: Tensor, costs: Tensor) -> Tensor:
    """The best (batch, step) path through (batch, step, place), at (batch, place, place) costs."""
    total, pointers = merits.select(1, 0), []
    for gains in (merits[:, 1:, :, None] - costs.unsqueeze(1)).unbind(1):
        total, before = (total.unsqueeze(1) + gains).max(-1)
        pointers.append(before)
    path = [total.argmax(1, keepdim=True)]
    for before in reversed(pointers):
        path.append(before.gather(1, path[-1]))
    return torch.cat(path[::-1], 1)
