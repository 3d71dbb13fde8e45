"""Talkers who walk: a smooth track of TDOAs for each, by the Viterbi algorithm."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsep.frontend import tdoa

SECONDS = 0.5  # between the points of a track

_PROPOSALS, _POINTS = 160, 128  # the points are for each bin
_MOST_STEPS = 128


@torch.no_grad()
def follow(phases: tdoa.Phases, still: Tensor, seconds: float) -> Tensor:
    """Let each location move in turn, given where the others are: (batch, step, talker, 2, mic)."""
    count, n_frames = still.shape[1], phases.weights.shape[-1]
    n_steps = min(max(1, round(seconds / SECONDS)), _MOST_STEPS)
    places = torch.cat([still, tdoa.propose(phases, _PROPOSALS)], 1)
    weights, frames = phases.weights.topk(min(_POINTS, n_frames))
    points = tdoa.Phases(phases.units.take_along_dim(frames, -1), weights, phases.spacing)
    misfit = points.misfit(places)
    fits = misfit.mul_(-points.sharpness(misfit)).exp_().transpose(1, 2).flatten(2)
    steps = (frames * n_steps // n_frames).flatten(1)
    sums = one_hot(steps, n_steps).to(fits) * weights.flatten(1).unsqueeze(-1)
    whole = (fits.narrow(1, 0, count).amax(1, keepdim=True) @ sums).sum((1, 2)) + 1e-9
    sums = sums * (n_steps / whole).view(-1, 1, 1)
    costs = (1 - tdoa.likeness(places[:, :, 0], places[:, :, 0])).square()
    paths = torch.arange(count, device=still.device).view(1, -1, 1).repeat(len(still), 1, n_steps)

    def covered(others: Tensor) -> Tensor:
        chosen = others.gather(-1, steps.unsqueeze(1).expand(-1, others.shape[1], -1))
        return torch.cat([fits.gather(1, chosen) ** 0.6, 0 * fits[:, :1]], 1).amax(1, keepdim=True)

    for talker in reversed(range(count)):
        others = torch.cat([paths[:, :talker], paths[:, talker + 1 :]], 1)
        merits = (fits - covered(others)).clamp_min_(0) @ sums
        paths[:, talker] = _viterbi(merits, costs)
    found = places.take_along_dim(paths.mT.flatten(1)[..., None, None], 1)
    return found.unflatten(1, (n_steps, count))


def _viterbi(merits: Tensor, costs: Tensor) -> Tensor:
    """The best (batch, step) path through (batch, place, step)."""
    total, pointers = merits[..., 0], []
    for merit in merits.unbind(-1)[1:]:
        total, before = (total.unsqueeze(1) - costs).max(-1)
        total = total + merit
        pointers.append(before)
    path = [total.argmax(1, keepdim=True)]
    for before in reversed(pointers):
        path.append(before.gather(1, path[-1]))
    return torch.cat(path[::-1], 1)
