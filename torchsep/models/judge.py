"""The judge of separated tracks: which of them are the sources, and what belongs to each.

A search with spare sources leaves tracks that hold a noise, nothing, or a part of another's talker.
The judge gives each subset of the tracks a score, as a conditional random field does. The best
subset of the right size are the leaders, and each other track is shared out between them.
"""

from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from torchsep.algebra import eye, standardised
from torchsep.hardware import constant, upload
from torchsep.models import weights as weight_files
from torchsep.models.graph import MessagePassing
from torchsep.models.layers import Conv1d, Linear, initialise
from torchsep.models.weights import GraphShape

N_PROFILE_FEATURES, N_TRACK_FEATURES, N_PAIR_FEATURES, N_CUES = 96, 12, 14, 9

_DILATIONS = 1, 3
# Channels in which the time courses of two tracks are compared.
_COMPARED = 16
# A row that only pads its item has this merit.
_ABSENT = -100.0


class Evidence(NamedTuple):
    """What the judge reads.

    Attributes:
        profiles: (batch, track, frame, feature): band powers before and after the speech network.
        tracks: (batch, track, feature): statistics of each.
        pairs: (batch, track, track, feature): how alike two are.
        sounding: (batch, frame): 0 in digital silence, such as padding, and else 1.
        present: (batch, track): 0 for a row that only pads its item, and else 1.
        cues: (batch, track, cue): what was asked for, and what the initialisation believed.
    """

    profiles: Tensor
    tracks: Tensor
    pairs: Tensor
    sounding: Tensor
    present: Tensor
    cues: Tensor


class Opinion(NamedTuple):
    """The judge's logits.

    Attributes:
        merit: (batch, track): what each adds to the score of a subset.
        found: (batch, track): that it is the best track of some source.
        voice: (batch, track): that its source is a talker.
        harmony: (batch, track, track): what each pair adds to that score.
        affinity: (batch, track, track): that the second belongs to the first's source.
    """

    merit: Tensor
    found: Tensor
    voice: Tensor
    harmony: Tensor
    affinity: Tensor

    def scores(self, count: int | None) -> tuple[Tensor, Tensor]:
        """The (subset, track) subsets of that size or of any, and their (batch, subset) scores."""
        subsets, terms = _subsets(self.merit, self.merit.shape[1], count)
        return subsets, torch.cat([self.merit, self.harmony.flatten(1)], 1) @ terms

    def shares(self, leaders: Tensor) -> Tensor:
        """(batch, subset, track) leaders to the (batch, subset, leader, track) share of each track.

        What no leader takes of a track is noise.
        """
        odds = leaders.unsqueeze(-1) * self.affinity.clamp_max(20).exp().unsqueeze(1)
        taken = odds / (1 + odds.sum(2, keepdim=True))
        return taken * (1 - leaders).unsqueeze(2) + leaders.diag_embed()


@constant
def _subsets(like: Tensor, size: int, count: int | None) -> tuple[Tensor, Tensor]:
    """With the (track + track², subset) matrix that sums up each one's merits and harmonies."""
    counts = range(size + 1) if count is None else [min(count, size)]
    rows = [[k in x for k in range(size)] for n in counts for x in combinations(range(size), n)]
    subsets = upload(rows, like.device, like.dtype)
    both = subsets.unsqueeze(1) * subsets.unsqueeze(2) * (1 - eye(like, size))
    return subsets, torch.cat([subsets, both.flatten(1)], 1).T


class JudgeNetwork(nn.Module):
    """Convolutions along each track's profile, and then messages between the tracks.

    Args:
        weights: A file, or a shape for an untrained network; by default the shipped file.
    """

    name = "judge"

    def __init__(self, weights: str | Path | GraphShape | None = None) -> None:
        super().__init__()
        shape, state = weight_files.shape_and_state(weights, self.name)
        self.architecture: GraphShape = shape
        width = shape.width
        self.embedding = Linear(N_PROFILE_FEATURES, width, bias=True)
        self.convolutions = nn.ModuleList(Conv1d(width, x, 0.7) for x in _DILATIONS)
        self.compared = Linear(width, 2 * _COMPARED, 0.7, bias=True)
        inputs = 2 * width + N_TRACK_FEATURES + N_CUES, N_PAIR_FEATURES + _COMPARED
        self.graph = MessagePassing(shape, inputs, (3, 2))
        initialise(self, shape.seed)
        weight_files.restore(self, state, weights)

    def forward(self, evidence: Evidence) -> Opinion:
        """The result does not depend on the order of the tracks, or on any padding."""
        sounding, present = evidence.sounding[:, None, :, None], evidence.present
        hidden = self.embedding(evidence.profiles)
        for convolution in self.convolutions:
            active = (silu(standardised(hidden)) * sounding).flatten(0, 1)
            hidden = hidden + convolution(active).view_as(hidden)
        hidden, weights = standardised(hidden), sounding / sounding.sum(2, True).clamp_min(1)
        # A brief answer is lost in the mean, but not in the maximum.
        summary = (silu(hidden) * weights).sum(2), (hidden * sounding).amax(2) / 2
        one, other = silu(self.compared(hidden)).chunk(2, -1)
        together = torch.einsum("bitc,bjtc->bijc", one * weights, other)
        nodes, edges = self.graph(
            torch.cat([*summary, evidence.tracks, evidence.cues], -1),
            torch.cat([evidence.pairs, 4 * together], -1),
            present,
        )
        (merit, found, voice), (harmony, affinity) = nodes.unbind(-1), edges.unbind(-1)
        merit = torch.where(present > 0, merit + found, _ABSENT)
        return Opinion(
            merit, found, voice, harmony * present[:, None] * present[..., None], affinity
        )
