"""Learned PALM: rounds of a filter step and a learned source step, band by band."""

from __future__ import annotations  # the compiler cannot evaluate those of inner functions

import math
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from torchsep import migrations
from torchsep.algebra import (
    add_scaled,
    matvec,
    mean_among,
    pair_power,
    pairs,
    power,
    scale,
    source_weights,
)
from torchsep.dsp.signals import frequencies, pooled, stretched
from torchsep.dsp.stft import window_size
from torchsep.fusion import fused
from torchsep.models import unrolled
from torchsep.models import weights as weight_files
from torchsep.models.layers import Linear, PatchHead, initialise
from torchsep.models.masking import MaskNetwork, Presence
from torchsep.models.rirs import Circle, Refit
from torchsep.models.weights import Architecture, Band
from torchsep.operators import GaborFrame
from torchsep.operators.convolution import ridge_inverse
from torchsep.operators.gabor import shared_frame
from torchsep.solvers import unroll
from torchsep.solvers.loop import Callback, State

# A refit keeps each filter's level over bands of this width.
_LEVEL_BAND_HZ = 250
_MIN_RIDGE = 2e-4
# Before training, a source is half trusted where it has this share of a bin's power.
_DOMINANCE_SHARE = 0.2
# Logarithms of the filters' error, of the ridge over that, and of the refit's doubt over that.
_FIRST_BELIEFS = (-3.0, -1.6, 2.0)

LOW_HZ = 975
# The edges of the higher bands are in Hz.
HIGH_BANDS = ((780, 3900), (3700, math.inf))
#: The most rounds in the low band and in each of those; the top holds little energy.
ROUNDS = (256, 256, 2)

OVERLAP_HZ = 150


class Estimate(NamedTuple):
    """Where a round ended.

    Attributes:
        sources: (batch, source, circle).
        response: Complex (batch, mic, source, frequency): the filters that they belong to.
        log_error: (batch, source, patch): the share of their energy that the network holds to
            point the wrong way.
        ridge: (batch, 1, patch): for the next source step, as a share of the filters' power.
        hidden: (batch, source, frame, patch, width): the network's state in its last window.
    """

    sources: Tensor
    response: Tensor
    log_error: Tensor
    ridge: Tensor
    hidden: Tensor

    def image_spectra(self) -> Tensor:
        """Complex (batch, source, mic, frequency), of an orthonormal transform."""
        return self.response.transpose(1, 2) * rfft(self.sources, norm="ortho").unsqueeze(2)


class _Fit(NamedTuple):
    circle: Circle
    response: Tensor
    inverse: Tensor

    def descent(self, x: Tensor) -> Tensor:
        circle = self.circle
        heard = irfft(matvec(self.response, rfft(x)), circle.length)
        misfit = rfft(torch.addcmul(circle.target, heard, circle.mask, value=-1))
        return irfft(matvec(self.inverse, misfit), circle.length)


class _Scene(NamedTuple):
    """What stays the same in all rounds."""

    circle: Circle
    colour: Tensor
    views: list[unrolled.FrameContext]
    fixed_cues: list[list[Tensor]]
    refit: Refit
    weights: Tensor
    frame_weights: Tensor


class RoundSolver(nn.Module):
    """Rounds of a filter step and a source step; the first has the source step alone.

    After each, the network says how wrong it believes the filters to be. That sets the next
    source step's ridge, and how far the next filter step may go. A source whose filters are zero
    takes no part, so items with fewer sources can be padded.

    Args:
        band: Its size; `n_iter` counts the rounds.
        seed: Of the initial weights.
        guided: It is shown when each source sounds in another band.
    """

    def __init__(self, band: Band, seed: int, guided: bool) -> None:
        super().__init__()
        self.band, width = band, band.width
        self.network = MaskNetwork(band, unrolled.N_CUES + 1)
        self.steps = unrolled.first_steps(band)
        self.summary = Linear(2 * width, width)
        self.beliefs = Linear(width, len(_FIRST_BELIEFS), gain=0)
        self.belief_bias = nn.Parameter(torch.tensor(_FIRST_BELIEFS).repeat(band.n_iter + 1, 1))
        self.trust = PatchHead(width, band.patch, 1, gain=0)
        # How far each refit is followed, and how much of the last correction is kept.
        self.gains = nn.Parameter(torch.ones(band.n_iter, 2))
        self.guide = Linear(2, width, gain=0) if guided else None
        initialise(self, seed)
        migrations.upgrade_on_load(self, "solver")
        #: Training leaves out the gradients of cues and weights, which cost much and teach little.
        self.rough_gradients = False

    def forward(
        self,
        circle: Circle,
        guide: Tensor | None = None,
        rounds: int | None = None,
        watch: Callable[[Estimate], None] | None = None,
        hints: Sequence[Tensor] = (),
        **loop: Any,
    ) -> Estimate:
        """Separate, and correct the filters.

        Args:
            circle: The band.
            guide: (batch, source, any length): the sources in another band, if `guided`.
            rounds: Stop after so many.
            watch: Is given each round's estimate.
            hints: A further input of the network for each of the `frames`.
            **loop: For `unroll`.
        """
        like, rounds = circle.target, min(rounds or self.band.n_iter, self.band.n_iter)
        response = circle.response.expand(len(like), -1, -1, -1)
        biases = self.belief_bias.to(like)
        beliefs = biases.select(0, 0).view(1, 1, -1, 1).expand(len(like), response.shape[2], -1, 1)
        colour = _band_powers(circle, response)
        present = (power(response.detach()).sum((1, 3)) > 0).to(like)
        ridge = _ridge(beliefs, source_weights(present))
        first = irfft(matvec(_inverse(response, colour, ridge), rfft(like)), circle.length)
        scene = self._scene(circle, colour, self.held(first), guide, present, hints)
        hidden = [
            like.new_zeros(*first.shape[:2], view.frame.n_frames, patches, self.band.width)
            for view in scene.views
            for patches in [math.ceil(view.frame.n_bins / self.band.patch)]
        ]
        ratio = present.sum(1).view(-1, 1, 1) / like.shape[1]
        rows = unrolled.schedules(self.network, self.steps, self.band.n_iter, ratio)
        rows += [biases.narrow(0, 1, self.band.n_iter), self.gains.to(like)]

        def watched(step: Callable[..., State], state: State, *row: Tensor) -> State:
            state = step(scene, state, *row)
            if watch is not None:
                watch(_estimate(state, scene))
            return state

        zeros = torch.zeros_like(first)
        state = zeros, response, beliefs, zeros, zeros, *hidden
        state = watched(self._source_step, state, *(row.select(0, 0) for row in rows))
        later = [row.narrow(0, 1, rounds - 1) for row in rows]
        state = unroll(partial(watched, self._round), state, rounds - 1, later, **loop).state
        return _estimate(state, scene)

    def frames(self, circle: Circle) -> list[GaborFrame]:
        """The STFT of each window."""
        like, sizes = circle.target, (window_size(x, circle.rate) for x in self.band.windows_ms)
        return [shared_frame(like, circle.length, x) for x in sizes]

    def held(self, x: Tensor) -> Tensor:
        """`x`, as a constant if gradients may be rough."""
        return x.detach() if self.rough_gradients else x

    def _scene(
        self,
        circle: Circle,
        colour: Tensor,
        first: Tensor,
        guide: Tensor | None,
        present: Tensor,
        hints: Sequence[Tensor],
    ) -> _Scene:
        taps = circle.taps(self.held(circle.response))
        energy = taps.square().mean(1).sum(-1, keepdim=True) + 1e-12
        dryness = unrolled.dryness_of(taps, circle.rate) / energy
        views, fixed, presence = [], [], Presence.of(present)
        count = present.sum(1).view(-1, 1, 1)
        for view, frame in enumerate(self.frames(circle)):
            hint = hints[view] if hints else None
            if self.guide is not None:
                assert guide is not None
                activity = _activity(guide, frame, presence.weights)
                hint = self.guide(activity).unsqueeze(3)
            window_ms = self.band.windows_ms[view]
            local = unrolled.local_mean(power(frame(first)), window_ms, presence.weights)
            views.append(unrolled.FrameContext(frame, local.reciprocal(), presence, hint))
            hz = frequencies(first, frame.size, circle.rate) + circle.lowest_hz
            fixed.append(unrolled.fixed_cues(dryness, hz / 1000, count))
        levels = circle.target.square().mean(1, keepdim=True)
        sounding = (pooled(levels, frame.n_frames) > 1e-6).to(first)
        over_time = (sounding / sounding.sum(-1, keepdim=True).clamp_min(1)).unsqueeze(1)
        refit = Refit(circle, frame, held=self.held)
        return _Scene(circle, colour, views, fixed, refit, presence.weights, over_time)

    def _round(self, scene: _Scene, state: State, *row: Tensor) -> State:
        sources, response, beliefs, *rest = state
        (*_, hidden), (*_, gains) = rest, row
        frame = scene.views[-1].frame
        z = frame.forward(sources)
        (learned,) = self.trust(hidden.relu())
        trust = _trust(pairs(self.held(z)), learned.narrow(-1, 0, frame.n_bins))
        log_error, _, log_doubt = beliefs.unbind(2)
        doubt = stretched((log_error + log_doubt).clamp(-12, 3), frame.n_bins).exp()
        change = scene.refit(response, scale(z, trust), doubt)
        response = add_scaled(response, change, gains.select(0, 0), spare=True)
        response = scale(response, (scene.colour / _band_powers(scene.circle, response)).sqrt())
        return self._source_step(scene, (sources, response, beliefs, *rest), *row)

    def _source_step(self, scene: _Scene, state: State, *row: Tensor) -> State:
        _, response, beliefs, estimate, previous, *hidden = state
        *rows, bias, gains = row
        circle, ridge = scene.circle, _ridge(beliefs, scene.weights)
        inverse = _inverse(response, scene.colour, ridge)
        fit, views = _Fit(circle, response, inverse), []
        recovered = unrolled.recovered_share(self.held(response), self.held(inverse))
        coarse = torch.cat([ridge / 6, beliefs.select(2, 0) / 2 + 2], 1)
        for view, fixed in zip(scene.views, scene.fixed_cues, strict=True):
            noise, errors = stretched(coarse, view.frame.n_bins).tensor_split([1], 1)
            cues = unrolled.cues_of(unrolled.in_bins(recovered, view.frame.n_bins), noise, fixed)
            context = self.network.context(torch.stack([*cues, errors], 2))
            views.append((view, context))
        start = estimate, previous, fit.descent(estimate), *hidden
        estimate, previous, correction, *hidden = unrolled.iterate(
            self.network, fit, views, start, *rows
        )
        sources = add_scaled(estimate, correction, gains.select(0, 1))
        beliefs = self._beliefs(hidden[-1], scene, bias)
        return sources, response, beliefs, estimate, previous, *hidden

    def _beliefs(self, hidden: Tensor, scene: _Scene, bias: Tensor) -> Tensor:
        """(batch, source, belief, patch), from the state's mean over the frames that sound."""
        means = (scene.frame_weights @ hidden.relu().flatten(-2)).view_as(hidden.select(2, 0))
        overall = mean_among(means, scene.weights).mean(2, keepdim=True)
        both = torch.cat([means, overall.expand_as(means)], -1)
        return (self.beliefs(self.summary(both).relu()) + bias).mT


@fused
def _trust(z: Tensor, learned: Tensor) -> Tensor:
    """Only where a source stands out can it tell of its filters."""
    powers = pair_power(z) + 1e-12
    odds = (powers / (_DOMINANCE_SHARE * powers.sum(1, keepdim=True))).log()
    return (odds + learned).sigmoid() * (1 + _DOMINANCE_SHARE)


def log_misalignment(response: Tensor, other: Tensor, count: int) -> Tensor:
    """Of one response's energy, the log share that lies off another's direction.

    Shapes: complex (batch, mic, source, frequency) to (batch, source, count) bands.
    """
    energy = power(response).sum(1)
    along = power((other.conj() * response).sum(1)) / (power(other).sum(1) + 1e-9)
    off, total = (pooled(x, count) for x in (energy - along, energy))
    return (off.clamp_min(0) / (total + 1e-9) + 1e-4).log()


def _estimate(state: State, scene: _Scene) -> Estimate:
    sources, response, beliefs, *_, hidden = state
    return Estimate(sources, response, beliefs.select(2, 0), _ridge(beliefs, scene.weights), hidden)


def _band_powers(circle: Circle, response: Tensor) -> Tensor:
    """(batch, 1, source, frequency): the smoothed power at the average microphone."""
    return circle.smoothed(power(response).mean(1, keepdim=True), _LEVEL_BAND_HZ) + 1e-6


def _ridge(beliefs: Tensor, weights: Tensor) -> Tensor:
    """(batch, 1, patch), as a share of the filters' power."""
    log_error, log_ridge, _ = beliefs.unbind(2)
    return mean_among((log_error + log_ridge).clamp_max(1).exp(), weights) + _MIN_RIDGE


def _inverse(response: Tensor, colour: Tensor, share: Tensor) -> Tensor:
    ridge = stretched(share, response.shape[-1]) * colour.sum(2)
    return ridge_inverse(response, ridge.unsqueeze(1)).resolve_conj()


def _activity(guide: Tensor, frame: GaborFrame, weights: Tensor) -> Tensor:
    """(batch, source, frame, 2): each source's level against its own mean, and against all."""
    blocks = frame.n_frames - 1
    spare = round(guide.shape[-1] * (blocks * frame.hop / frame.length - 1))
    energy = pooled(pad(guide.square(), (0, spare)), blocks)
    energy = pad(energy, (1, 0)) + pad(energy, (0, 1))
    energy = energy + 3e-3 * mean_among(energy, weights).mean(2, keepdim=True) + 1e-12
    shares = energy / energy.mean(-1, keepdim=True), energy / (mean_among(energy, weights) + 1e-13)
    return torch.stack(shares, -1).log() / 2 + 0.5


class Bands(nn.Module):
    """A large network for the band below 1 kHz, and a small one that it guides for the rest.

    Args:
        weights: A file, or an architecture for an untrained model; by default the shipped file.
    """

    name = "learned-palm"

    def __init__(self, weights: str | Path | Architecture | None = None) -> None:
        super().__init__()
        shape, state = weight_files.shape_and_state(weights, self.name)
        self.architecture = shape
        self.low = RoundSolver(shape.low, shape.seed, guided=False)
        self.high = RoundSolver(shape.high, shape.seed + 1, guided=True)
        weight_files.restore(self, state, weights)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights, for `weights=`."""
        weight_files.write(path, self.architecture, self.state_dict(), self.name)

    def forward(
        self,
        whole: Circle,
        rounds: tuple[int, ...] = ROUNDS,
        callback: Callback | None = None,
        **loop: Any,
    ) -> tuple[Tensor, Tensor]:
        """The (batch, source, circle) sources and their (batch, source, mic, circle) images.

        With fewer `rounds` than there are bands, the higher frequencies are left empty.
        """
        band = whole.band(0, LOW_HZ)
        low = self.low(band, rounds=rounds[0], **loop)
        sources, images = _spectra(band, low, whole)
        hz = frequencies(whole.target, whole.length, whole.rate)
        for done, (lowest, highest) in enumerate(HIGH_BANDS[: len(rounds) - 1], 1):
            if callback is not None:
                callback(done, 1 + len(HIGH_BANDS))
            if band.first + band.length // 2 == whole.length // 2:
                break
            band = whole.band(lowest, highest)
            found = self.high(band, low.sources, rounds[done], **loop)
            dry, wet = _spectra(band, found, whole)
            share = ((hz - lowest) / OVERLAP_HZ).clamp(0, 1)
            sources, images = sources + share * (dry - sources), images + share * (wet - images)
        return irfft(sources, whole.length, norm="ortho"), irfft(images, whole.length, norm="ortho")


def _spectra(band: Circle, found: Estimate, whole: Circle) -> tuple[Tensor, Tensor]:
    """A band's sources and images, in their place in the whole spectrum."""
    margins = band.first, whole.length // 2 - band.first - band.length // 2
    return pad(rfft(found.sources, norm="ortho"), margins), pad(found.image_spectra(), margins)
