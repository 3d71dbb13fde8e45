"""Learned PALM for blind separation: it refines a guess of the images, below 1 kHz."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.fft import irfft
from torch.nn.functional import pad

from torchsep import migrations
from torchsep.algebra import any_nonzero, filled, mean_among, per_item, power, scale, source_weights
from torchsep.models import unrolled
from torchsep.models import weights as weight_files
from torchsep.models.layers import Conv2d, Linear, PatchEmbedding, PatchHead, initialise
from torchsep.models.palm import RoundSolver
from torchsep.models.rirs import Circle
from torchsep.models.weights import RefinementShape

# The weights have biases for this many passes.
N_PASSES = 3
# A model of constant filters gets this weight if the talkers walk.
WHILE_MOVING = 0.3

_N_CUES, _N_HINTS, _N_FEATURES = 5, 4, 8
# Before training: for talkers who stay where they are, and for those who walk.
_FIRST_GAINS = (1.0, WHILE_MOVING), (0.0, 1 - WHILE_MOVING), (0.0, 0.0), (0.0, 0.0)
# Each dilation is in frames and in patches.
_DILATIONS = ((1, 1), (3, 2), (8, 1))
# The networks see 40 dB below the local level.
_FLOOR = 1e-4


class RefinementNetwork(nn.Module):
    """Rounds of learned PALM that are guided by the guess, and a post-filter.

    PALM explains the mixture by dry sources and constant filters. That fails for a talker who moves
    and for a poor guess. So at each point, the post-filter weighs PALM's image, the guess, what
    PALM leaves of the mixture, and the mixture.

    Args:
        weights: A file, or a shape for an untrained network; by default the shipped file.
    """

    name = "refinement"

    def __init__(self, weights: str | Path | RefinementShape | None = None) -> None:
        super().__init__()
        shape, state = weight_files.shape_and_state(weights, self.name)
        self.architecture: RefinementShape = shape
        band, width, patch = shape.band, shape.band.width, shape.band.patch
        self.hints = nn.ModuleList(
            PatchEmbedding(_N_HINTS, patch, width, gain=0) for _ in band.windows_ms
        )
        self.cues = Linear(_N_CUES, 2 * width, gain=0)
        self.pass_biases = nn.Parameter(torch.zeros(N_PASSES, 2 * width))
        self.post_filter = _PostFilter(width, patch)
        initialise(self, shape.seed + 1)
        self.solver = RoundSolver(band, shape.seed, guided=False)
        migrations.upgrade_on_load(self, self.name)
        weight_files.restore(self, state, weights)

    def forward(
        self,
        band: Circle,
        images: Tensor,
        dry: Tensor,
        voices: Tensor,
        motion: Tensor,
        index: int,
        rounds: int,
        **loop: Any,
    ) -> Tensor:
        """Better (batch, source, mic, circle) images. The last source is the noise.

        Args:
            band: The mixture, with the filters from `dry` to `images`.
            images: The guess. A source that is silent takes no part.
            dry: (batch, source, circle): the guess, dereverberated.
            voices: (batch, source): how far each is a voice, from 0 to 1.
            motion: (batch,): how far the talkers are held to walk, from 0 to 1.
            index: Of this pass, from 0.
            rounds: Of PALM.
            **loop: For `unroll`.
        """
        present = any_nonzero(images, 2).to(images)
        is_noise = pad(torch.zeros_like(voices[:, 1:]), (0, 1), value=1)
        n_mics = torch.full_like(voices, 4 / images.shape[2] - 1)
        duration = (band.mask.sum(-1) / (6 * band.rate) + 0.1).log().clamp_max(0.7)
        each = voices, is_noise, n_mics, duration, 3 * motion.unsqueeze(1)
        cues = torch.stack(torch.broadcast_tensors(*each), -1)
        bias = self.cues(cues) + self.pass_biases[index].to(cues)
        of_solver, of_filter = bias[:, :, None, None].chunk(2, -1)

        hints, weights = [], source_weights(present)
        for view, frame in enumerate(self.solver.frames(band)):  # the post-filter takes the last
            old, mixture = frame(images), frame(band.target.unsqueeze(1))
            before, whole = _powers(old), _powers(mixture)
            window_ms = self.architecture.band.windows_ms[view]
            weight = unrolled.local_mean(before, window_ms, weights).reciprocal()
            others = (before.sum(1, keepdim=True) - before).clamp_min(0)
            logs = _logs(weight, before, others, whole.expand_as(before), power(frame(dry)))
            hints.append(self.hints[view](logs).add_(of_solver))
        found = self.solver(band, rounds=rounds, hints=hints, **loop)
        fitted = irfft(found.image_spectra(), band.length, norm="ortho") * band.mask.unsqueeze(1)
        new = frame(fitted)
        rest = mixture - new.sum(1, keepdim=True)
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.solver.rough_gradients):
            own, change, unexplained, others = map(_powers, (new, new - old, rest, mixture - new))
            before, whole = self.solver.held(before), self.solver.held(whole).expand_as(own)
            given = before, own, change, unexplained.expand_as(own), whole, others
            agreements = torch.stack([_cosine(own, before, change), _cosine(own, whole, others)])
            features = torch.cat([_logs(self.solver.held(weight), *given), agreements])
        gains = self.post_filter(features, found.hidden, of_filter, weights, own)
        firsts = (a + (b - a) * per_item(motion, own) for a, b in _FIRST_GAINS)
        parts = zip((new, old, rest, mixture), gains, firsts, strict=True)
        total = sum(scale(z, (gain + first).unsqueeze(2)) for z, gain, first in parts)
        return frame.adjoint(cast("Tensor", total)) * present[..., None, None]


class _PostFilter(nn.Module):
    """Dilated convolutions over the features and the solver's state, with means over the rest."""

    def __init__(self, width: int, patch: int) -> None:
        super().__init__()
        self.embedding = PatchEmbedding(_N_FEATURES, patch, width)
        self.state = Linear(2 * width, width, 0.3)
        self.convolutions = nn.ModuleList(Conv2d(width, x, 0.6, bias=True) for x in _DILATIONS)
        self.across = Linear(2 * width, width, 0.5)
        self.head = PatchHead(width, patch, len(_FIRST_GAINS), gain=0)

    def forward(
        self, features: Tensor, state: Tensor, bias: Tensor, weights: Tensor, powers: Tensor
    ) -> Tensor:
        """(feature, batch, source, frame, bin) to (gain, batch, source, frame, bin)."""
        state = state.relu()
        # Each source's means are taken where it is loud.
        loud = powers.detach().sum(-1).sqrt()
        loud = (loud / (loud.sum(-1, keepdim=True) + 1e-12)).unsqueeze(2)

        def with_mean(x: Tensor, among: Tensor) -> Tensor:
            return torch.cat([among, (loud @ x.flatten(3)).view_as(x[:, :, :1]).expand_as(x)], -1)

        hidden = self.embedding(features).add_(bias) + self.state(with_mean(state, state))
        for depth, convolution in enumerate(self.convolutions):
            active = hidden.relu()
            hidden = hidden + convolution(active)
            if depth == 1:
                among = mean_among(active, weights).expand_as(active)
                hidden = hidden + self.across(with_mean(active, among))
        return self.head(hidden.relu())[..., : powers.shape[3]] / 8


def _logs(weight: Tensor, *powers: Tensor) -> Tensor:
    """Those (batch, source, frame, bin) powers, stacked, and relative to the local level."""
    return torch.addcmul(filled(weight, _FLOOR), torch.stack(powers), weight).log() / 3 + 1


def _powers(z: Tensor) -> Tensor:
    """Complex (batch, source, mic, frame, bin) to its mean power over the microphones."""
    return power(z).mean(2)


def _cosine(one: Tensor, other: Tensor, difference: Tensor) -> Tensor:
    """Between two vectors, from their powers and that of their difference."""
    return (one + other - difference) * (one + 1e-9).rsqrt() * (other + 1e-9).rsqrt() / 2
