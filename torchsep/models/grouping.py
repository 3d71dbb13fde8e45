"""Grouping the classes of a mixture model into sources.

The model has more classes than there are sources. Some hold a talker's reflections, or a part of
their path, and some hold noise. A graph network reads statistics of each class and of each pair. It
says which class represents a source best, and how much of every other class belongs to that source.
"""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsep import migrations
from torchsep.models import weights as weight_files
from torchsep.models.graph import MessagePassing
from torchsep.models.layers import Linear, initialise
from torchsep.models.weights import GraphShape

N_CLASS_FEATURES, N_PAIR_FEATURES, N_RECORDING_FEATURES = 54, 21, 10

_SPARE_EXPONENT = 0.35


class Scores(NamedTuple):
    """The network's logits.

    Attributes:
        talker: (batch, class): that a class is the best one of some talker.
        other: The same, of some other sound.
        voice: (batch, class): that its source is a talker.
        affinity: (batch, class, class): that a point of the second belongs to the first's source.
    """

    talker: Tensor
    other: Tensor
    voice: Tensor
    affinity: Tensor


class Groups(NamedTuple):
    """Sources, as groups of classes. All values lie between 0 and 1.

    Attributes:
        members: (batch, source, class): the share of each class that belongs to each source.
        presence: (batch, source): the probability that the source exists.
        voice: (batch, source): the probability that it is a talker.
    """

    members: Tensor
    presence: Tensor
    voice: Tensor


class GroupingNetwork(nn.Module):
    """Scores the classes, and says whether anybody speaks in a recording.

    Args:
        weights: A file, or a shape for an untrained network; by default the shipped file.
    """

    name = "grouping"

    def __init__(self, weights: str | Path | GraphShape | None = None) -> None:
        super().__init__()
        shape, state = weight_files.shape_and_state(weights, self.name)
        self.architecture: GraphShape = shape
        self.graph = MessagePassing(shape, (N_CLASS_FEATURES, N_PAIR_FEATURES), (3, 1))
        #: From (..., feature) statistics of a recording to the (..., 1) logit that somebody speaks.
        self.spoken = nn.Sequential(
            Linear(N_RECORDING_FEATURES, shape.width, bias=True),
            nn.SiLU(),
            Linear(shape.width, 1, 0.1, bias=True),
        )
        initialise(self, shape.seed)
        migrations.upgrade_on_load(self, self.name)
        weight_files.restore(self, state, weights)

    def forward(self, classes: Tensor, pairs: Tensor) -> Scores:
        """Score (batch, class, feature) and (batch, class, class, feature)."""
        nodes, edges = self.graph(classes, pairs, torch.ones_like(classes[..., 0]))
        talker, other, voice = nodes.unbind(-1)
        return Scores(talker, other, voice, edges.squeeze(-1))


def select(
    scores: Scores, count: int, other_weight: Tensor, counting: bool
) -> tuple[Tensor, Tensor]:
    """`count` leading classes, the surest first: (batch, source, class), and their presence.

    A chosen class claims the probability of those that belong to its source, so no source is chosen
    twice. `other_weight`, (batch, 1), is what another sound is worth beside a talker. It lowers the
    presence of such a sound only in `counting`.
    """
    talker, other = scores.talker.sigmoid(), scores.other.sigmoid()
    merit = talker + other_weight * other
    exists = merit if counting else talker + other
    eye = torch.eye(merit.shape[1], device=merit.device, dtype=merit.dtype)
    affinity = torch.maximum(scores.affinity.sigmoid(), eye)
    # The last class is diffuse noise, which is never a source.
    leaders, presence, free = [], [], (1 - eye[-1]).expand_as(merit)
    unclaimed = torch.ones_like(merit)
    for _ in range(count):
        leaders.append(eye.index_select(0, ((merit * unclaimed + 1e-6) * free).argmax(1)))
        claimed = unclaimed * (leaders[-1].unsqueeze(1) @ affinity).squeeze(1)
        presence.append((claimed * exists).sum(1).clamp_max(1))
        unclaimed, free = unclaimed - claimed, free - leaders[-1]
    return torch.stack(leaders, 1), torch.stack(presence, 1)


def grouped(
    scores: Scores, leaders: Tensor, presence: Tensor, sure: Tensor, spare: Tensor
) -> Groups:
    """The groups around the `leaders` that are true in (batch, source) `sure` or `spare`.

    A spare one gets what the sure ones leave of the classes, and a little more of its own, in case
    they are wrong. All others are empty.
    """
    voice = (leaders @ scores.voice.sigmoid().unsqueeze(-1)).squeeze(-1)
    leaders, sure = leaders * (sure | spare).unsqueeze(-1), sure.unsqueeze(-1)
    free = pad(1 - (leaders * sure).sum(1, keepdim=True)[..., :-1], (0, 1))
    claims = leaders @ scores.affinity.sigmoid() * free
    left = (1 - (claims * sure).sum(1, keepdim=True)).clamp_min(1e-4)
    own = torch.where(sure, leaders, leaders * left**_SPARE_EXPONENT)
    others = torch.where(sure, 1 - own.sum(1, keepdim=True), left * (1 - leaders.sum(1, True)))
    return Groups(torch.addcmul(own, claims, others), presence, voice)
