"""Learned PALM for blind separation: it refines a guess of the images, below 1 kHz."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.fft import irfft
from torch.nn.functional import linear, pad

from torchsep.algebra import any_nonzero, filled, mean_among, per_item, power, scale, source_weights
from torchsep.models import unrolled
from torchsep.models import weights as weight_files
from torchsep.models.palm import Bands, RoundSolver
from torchsep.models.rirs import Circle
from torchsep.models.weights import RefinementShape, random_matrix
from torchsep.shrinkage.learned import convolve, patches_of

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
        source = weight_files.shipped(self.name) if weights is None else weights
        shape, state = weight_files.shape_and_state(source, self.name)
        self.architecture: RefinementShape = shape
        band, width = shape.band, shape.band.width
        matrix = partial(random_matrix, generator=torch.Generator().manual_seed(shape.seed))

        def zeros(*size: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(size))

        self.solver = RoundSolver(band, shape.seed, guided=False)
        self.hints_in = nn.ParameterList(
            zeros(width, _N_HINTS * band.patch) for _ in band.windows_ms
        )
        self.cues_in = zeros(2 * width, _N_CUES)
        self.pass_biases = zeros(N_PASSES, 2 * width)
        self.features_in = matrix(width, _N_FEATURES * band.patch)
        self.state_in = matrix(width, 2 * width, gain=0.3)
        self.kernels = nn.ParameterList(matrix(width, 9 * width, gain=0.6) for _ in _DILATIONS)
        self.biases = zeros(len(_DILATIONS), width)
        self.across = matrix(width, 2 * width, gain=0.5)
        self.gains_out = zeros(len(_FIRST_GAINS) * band.patch, width)
        if state is not None:
            weight_files.restore(self, state, source)

    @classmethod
    def from_files(cls, files: Mapping[str, str | Path]) -> RefinementNetwork:
        """From the result of `weights.by_network`. Those of `learned-palm` can stand in."""
        if cls.name in files or Bands.name not in files:
            return cls(files.get(cls.name))
        bands = Bands(files[Bands.name])
        network = cls(RefinementShape(bands.architecture.low, bands.architecture.seed))
        network.solver = bands.low
        return network

    def state_around(self, solver: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The state dict in which it gives the images of the low band of `learned-palm`."""
        untrained = RefinementNetwork(self.architecture).state_dict()
        return untrained | {f"solver.{name}": value for name, value in solver.items()}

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
        bias = linear(cues, self.cues_in.to(cues), self.pass_biases[index].to(cues))
        of_solver, of_filter = bias[:, :, None, None].chunk(2, -1)

        hints, weights = [], source_weights(present)
        for view, frame in enumerate(self.solver.frames(band)):  # the post-filter takes the last
            old, mixture = frame(images), frame(band.target.unsqueeze(1))
            before, whole = _powers(old), _powers(mixture)
            window_ms = self.architecture.band.windows_ms[view]
            weight = unrolled.local_mean(before, window_ms, weights).reciprocal()
            others = (before.sum(1, keepdim=True) - before).clamp_min(0)
            logs = _logs(weight, before, others, whole.expand_as(before), power(frame(dry)))
            hints.append(self._embedded(logs, self.hints_in[view]).add_(of_solver))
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
        gains = self._gains(features, found.hidden, of_filter, weights, own)
        firsts = (a + (b - a) * per_item(motion, own) for a, b in _FIRST_GAINS)
        parts = zip((new, old, rest, mixture), gains.unbind(-1), firsts, strict=True)
        total = sum(scale(z, (gain + first).unsqueeze(2)) for z, gain, first in parts)
        return frame.adjoint(cast("Tensor", total)) * present[..., None, None]

    def _gains(
        self, features: Tensor, state: Tensor, bias: Tensor, weights: Tensor, powers: Tensor
    ) -> Tensor:
        """(batch, source, frame, bin, gain), from the features and the solver's state."""
        like, state = features, state.relu()
        # Each source's means are taken where it is loud.
        loud = powers.detach().sum(-1).sqrt()
        loud = (loud / (loud.sum(-1, keepdim=True) + 1e-12)).unsqueeze(2)

        def with_mean(x: Tensor, among: Tensor) -> Tensor:
            return torch.cat([among, (loud @ x.flatten(3)).view_as(x[:, :, :1]).expand_as(x)], -1)

        hidden = self._embedded(features, self.features_in).add_(bias)
        hidden = hidden + linear(with_mean(state, state), self.state_in.to(like))
        layers = zip(self.kernels, self.biases.to(like).unbind(), _DILATIONS, strict=True)
        for depth, (kernel, offset, dilation) in enumerate(layers):
            active = hidden.relu()
            hidden = hidden + convolve(
                active, kernel.to(like), offset, dilation, self.solver.network.in_bfloat16
            )
            if depth == 1:
                context = with_mean(active, mean_among(active, weights).expand_as(active))
                hidden = hidden + linear(context, self.across.to(like))
        gains = linear(hidden.relu(), self.gains_out.to(like)) / 8
        return gains.view(*powers.shape[:3], -1, len(_FIRST_GAINS))[:, :, :, : powers.shape[3]]

    def _embedded(self, features: Tensor, rows: Tensor) -> Tensor:
        """(feature, batch, source, frame, bin) to (batch, source, frame, patch, width)."""
        hidden = linear(patches_of(features, self.architecture.band.patch), rows.to(features))
        return hidden.view(*features.shape[1:4], -1, len(rows))


def _logs(weight: Tensor, *powers: Tensor) -> Tensor:
    """Those (batch, source, frame, bin) powers, stacked, and relative to the local level."""
    return torch.addcmul(filled(weight, _FLOOR), torch.stack(powers), weight).log() / 3 + 1


def _powers(z: Tensor) -> Tensor:
    """Complex (batch, source, mic, frame, bin) to its mean power over the microphones."""
    return power(z).mean(2)


def _cosine(one: Tensor, other: Tensor, difference: Tensor) -> Tensor:
    """Between two vectors, from their powers and that of their difference."""
    return (one + other - difference) * (one + 1e-9).rsqrt() * (other + 1e-9).rsqrt() / 2
