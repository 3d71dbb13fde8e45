"""Counting the talkers among separated tracks, some of which hold noise or a part of another."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from torchsep.models.weights import random_matrix

N_TRACK_FEATURES, N_PAIR_FEATURES = 14, 12

_WIDTH = 24
# This weighs the features of two tracks against those of their pair.
_TRACK_FEATURE_WEIGHT = 0.3


class CountingNetwork(nn.Module):
    """One round of message passing between tracks, so their number and order are free."""

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        matrix = partial(random_matrix, generator=generator, gain=0.6)
        self.pair_in = matrix(_WIDTH, N_PAIR_FEATURES + 2 * N_TRACK_FEATURES)
        self.track_in = matrix(_WIDTH, N_TRACK_FEATURES + _WIDTH)
        self.biases = nn.Parameter(torch.zeros(2, _WIDTH))
        self.talker_out = matrix(1, _WIDTH + N_TRACK_FEATURES)
        self.same_out = matrix(1, _WIDTH)
        self.offsets = nn.Parameter(torch.zeros(2, 1))

    def forward(self, tracks: Tensor, pairs: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """The logits that a track is the strongest of some talker, and that two share a talker.

        Shapes: (batch, track, feature), (batch, track, track, feature) and (batch, track), which is
        0 for rows that only pad, to (batch, track) and (batch, track, track).
        """
        like, biases, offsets = tracks, self.biases.to(tracks), self.offsets.to(tracks)
        ends = torch.broadcast_tensors(
            _TRACK_FEATURE_WEIGHT * tracks.unsqueeze(2), _TRACK_FEATURE_WEIGHT * tracks.unsqueeze(1)
        )
        edges = silu(linear(torch.cat([pairs, *ends], -1), self.pair_in.to(like), biases[0]))
        eye = torch.eye(like.shape[1], device=like.device, dtype=like.dtype)
        received = (edges * ((1 - eye) * present.unsqueeze(1)).unsqueeze(-1)).amax(2)
        nodes = silu(linear(torch.cat([tracks, received], -1), self.track_in.to(like), biases[1]))
        talker = linear(torch.cat([nodes, tracks], -1), self.talker_out.to(like), offsets[0])
        return talker.squeeze(-1), linear(edges, self.same_out.to(like), offsets[1]).squeeze(-1)
