"""What the true images say of classes and tracks: the targets of the networks of the model."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize, one_hot, pad

from torchsep.algebra import any_nonzero, power, side_by_side
from torchsep.models.speech import WINDOW_MS
from torchsep.pipeline.initialisation import Candidates
from torchsep.pipeline.state import State
from torchsep.simulation.random_scenes import Recordings

# A class represents a source if their Jaccard index exceeds this.
_MIN_OVERLAP = 0.04
# From these cosines on, a track is trained towards a source, and counts as having found it.
_MATCHED_COSINE, _FOUND_COSINE = 0.1, 0.3
# Beside a talker, the energy of another sound has this weight in what is asked for.
_NOISE_PRIORITY = 1e-3


def _compressed(state: State, signals: Tensor) -> Tensor:
    """(batch, signal, time) as (batch, signal, any), weighted so that quiet bins count too."""
    frame = state.frame(WINDOW_MS)
    weights = (power(frame(state.mixture[:, :1])) + 1e-3) ** -0.2
    return side_by_side(frame(signals) * weights).flatten(2)


def _assignment(state: State, tracks: Tensor, truth: Tensor, least: float) -> Tensor:
    """(batch, track, source): 1 for the track of each source, if their cosine reaches `least`."""
    found, wanted = (normalize(_compressed(state, x), dim=-1) for x in (tracks, truth))
    cosines = (found @ wanted.mT).nan_to_num().cpu()
    chosen = torch.zeros_like(cosines)
    for own, table in zip(chosen, cosines.relu().square(), strict=True):
        own[linear_sum_assignment(table, maximize=True)] = 1
    return (chosen * (cosines > least)).to(tracks)


def matched(state: State, truth: Tensor) -> Tensor:
    """For each image, its source among (batch, source, mic, time), or silence."""
    chosen = _assignment(state, state.images[:, :, 0], truth[:, :, 0], _MATCHED_COSINE)
    return (chosen @ truth.flatten(2)).unflatten(2, truth.shape[2:])


def of_tracks(state: State, scenes: Recordings) -> dict[str, Tensor]:
    """The targets of a `Judge` that is given that state.

    Returns:
        gram: (batch, track, track) inner products, from which the energy of any sum follows.
        cross: (batch, source, track): those with each source that is asked for, at unit norm.
        count: (batch,): how many of those some track has found.
        found: (batch, track): whether it is the track of one.
        voice: (batch, track): whether its source is a talker.
    """
    raw, voices = (x[:, :, 0] for x in state.before_and_after())
    parts = torch.cat([scenes.sources[:, :, 0], scenes.noises], 1)
    spoken = scenes.spoken.unsqueeze(1)
    talks = pad(spoken.expand(-1, scenes.sources.shape[1]), (0, scenes.noises.shape[1]))
    speech = (parts * talks.unsqueeze(-1)).sum(1, keepdim=True)
    both = _compressed(state, torch.cat([speech, state.mixture[:, :1] - speech], 1))
    talker, rest = (_compressed(state, raw) @ both.mT).unbind(-1)
    leaders = _assignment(state, voices, parts * talks.unsqueeze(-1), _FOUND_COSINE).sum(-1)
    voice = torch.maximum((talker > rest) * spoken, leaders)
    tracks = torch.lerp(raw, voices, voice.unsqueeze(-1)) / raw.shape[-1] ** 0.5

    other = spoken * (1 - talks) * (not scenes.keep_all)
    if scenes.asked is None:
        wanted = parts * (1 - other).unsqueeze(-1)
    else:
        priority = parts.square().sum(-1) * (1 - (1 - _NOISE_PRIORITY) * other)
        first = priority.topk(min(scenes.asked, parts.shape[1])).indices
        wanted = parts * one_hot(first, parts.shape[1]).sum(1).unsqueeze(-1)
    found = _assignment(state, tracks, wanted, _FOUND_COSINE).sum(-1)
    products = {"gram": tracks @ tracks.mT, "cross": normalize(wanted, dim=-1) @ tracks.mT}
    return products | {"count": found.sum(1), "found": found, "voice": voice}


def of_classes(candidates: Candidates, scenes: Recordings) -> dict[str, Tensor]:
    """The targets of the grouping network, as its `Scores` are laid out."""
    located = torch.cat([scenes.sources[:, :, 0], scenes.noises], 1)
    parts = torch.cat([located, scenes.mixture[:, :1] - located.sum(1, keepdim=True)], 1)
    powers = power(candidates.clustering.stft.frame(parts)).mT.flatten(2) + 1e-12
    held = candidates.masks.flatten(2) @ (powers * powers.sum(1, keepdim=True).pow(-0.4)).mT
    heard = pad(any_nonzero(located, 2), (0, 1), value=True).cpu()
    counts = heard[:, : scenes.sources.shape[1]].sum(1).tolist()
    each = zip(held.nan_to_num().cpu(), heard, counts, scenes.spoken.tolist(), strict=True)
    labels = [_of_one_scene(x[:, rows] + 1e-20, count, spoken) for x, rows, count, spoken in each]
    names = "talker", "other", "voice", "affinity"
    return {
        k: torch.stack(x).to(held) for k, x in zip(names, zip(*labels, strict=True), strict=True)
    }


def _of_one_scene(held: Tensor, count: int, spoken: float) -> tuple[Tensor, ...]:
    """From what each class holds of each part: `count` sources, the noises, and all the rest."""
    overlap, n_parts = held / (held.sum(1, keepdim=True) + held.sum(0) - held), held.shape[1]
    # The sources choose their classes first, and never the diffuse one.
    merits = overlap[:-1, :-1].sqrt() * torch.where(torch.arange(n_parts - 1) < count, 1, 0.1)
    owners, leaders = (torch.as_tensor(x) for x in linear_sum_assignment(merits.T, True))
    belongs = normalize(normalize(held, p=1, eps=1e-30).square(), p=1)
    belongs[leaders[:count]] = torch.eye(n_parts)[owners[:count]]
    owner, found = belongs.argmax(1), torch.zeros(len(held))
    found[leaders] = (overlap[leaders, owners] > _MIN_OVERLAP).float()
    found, voice = found * (owner < n_parts - 1), (owner < count) * spoken
    return found * voice, found * (1 - voice), voice, belongs.T[owner]
