"""Grouping the classes of a mixture model into sources.

The model has more classes than there are sources. Some hold a talker's reflections, or a part of
their path, and some hold noise. A graph network reads statistics of each class and of each pair. It
says which class represents a source best, and how much of every other class belongs to that source.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from torchsep.algebra import standardised
from torchsep.models import weights as weight_files
from torchsep.models.counting import CountingNetwork
from torchsep.models.weights import GroupingShape, random_matrix

N_CLASS_FEATURES, N_PAIR_FEATURES, N_RECORDING_FEATURES = 54, 21, 10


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
    """Message passing between classes (Gilmer et al. 2017), so their number and order are free.

    Args:
        weights: A file, or a shape for an untrained network; by default the shipped file.

    Attributes:
        counting: Judges the sources again once they are separated. The two are trained together.
    """

    name = "grouping"

    def __init__(self, weights: str | Path | GroupingShape | None = None) -> None:
        super().__init__()
        source = weight_files.shipped(self.name) if weights is None else weights
        shape, state = weight_files.shape_and_state(source, self.name)
        self.architecture: GroupingShape = shape
        width, rounds = shape.width, range(shape.depth)
        matrix = partial(random_matrix, generator=torch.Generator().manual_seed(shape.seed))
        self.class_in = matrix(width, N_CLASS_FEATURES)
        self.pair_in = matrix(width, N_PAIR_FEATURES)
        self.senders = nn.ParameterList(matrix(2 * width, width, gain=0.7) for _ in rounds)
        self.edges = nn.ParameterList(matrix(width, width, gain=0.7) for _ in rounds)
        self.updates = nn.ParameterList(matrix(width, 3 * width, gain=0.5) for _ in rounds)
        self.biases = nn.Parameter(torch.zeros(shape.depth + 1, 2, width))
        self.heads = matrix(4, width, gain=0.1)
        self.recording_in = matrix(width, N_RECORDING_FEATURES)
        self.recording_bias = nn.Parameter(torch.zeros(width))
        self.recording_out = matrix(1, width, gain=0.1)
        self.offsets = nn.Parameter(torch.tensor([-1.0, -2.0, 0.0, -1.0, 1.0]))
        self.counting = CountingNetwork(torch.Generator().manual_seed(shape.seed + 1))
        if state is not None:
            weight_files.restore(self, state, source)

    def forward(self, classes: Tensor, pairs: Tensor) -> Scores:
        """Score (batch, class, feature) and (batch, class, class, feature)."""
        like = classes
        first, *biases = self.biases.to(like).unbind()
        nodes = silu(linear(classes, self.class_in.to(like), first[0]))
        edges = silu(linear(pairs, self.pair_in.to(like), first[1]))
        others = 1 - torch.eye(like.shape[1], device=like.device, dtype=like.dtype).unsqueeze(-1)
        for send, edge, update, bias in zip(
            self.senders, self.edges, self.updates, biases, strict=True
        ):
            normal = standardised(nodes)
            own, other = linear(normal, send.to(like)).chunk(2, -1)
            messages = linear(edges, edge.to(like), bias[1]) + own.unsqueeze(2) + other.unsqueeze(1)
            messages = silu(messages) * others
            received = torch.cat([normal, messages.mean(2), messages.amax(2)], -1)
            nodes, edges = (
                nodes + silu(linear(received, update.to(like), bias[0])),
                edges + messages,
            )
        heads, offsets = self.heads.to(like), self.offsets.to(like)
        talker, other, voice = linear(nodes, heads[:3], offsets[:3]).unbind(-1)
        return Scores(talker, other, voice, edges @ heads[3] + offsets[3])

    def speech_logit(self, recording: Tensor) -> Tensor:
        """(..., feature) statistics of a recording to the (...) logit that somebody speaks."""
        like = recording
        hidden = silu(linear(recording, self.recording_in.to(like), self.recording_bias.to(like)))
        return linear(hidden, self.recording_out.to(like)).squeeze(-1) + self.offsets[4].to(like)


def select(scores: Scores, count: int, other_weight: Tensor, counting: bool) -> Groups:
    """Choose `count` sources greedily, the surest first.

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
    chosen = torch.stack(leaders, 1)
    voice = (chosen @ scores.voice.sigmoid().unsqueeze(-1)).squeeze(-1)
    return Groups(chosen @ affinity * free.unsqueeze(1) + chosen, torch.stack(presence, 1), voice)
