"""The stages that follow separation: gating by turns, order, and dry sources."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import normalize

from torchsep.algebra import power, take_rows
from torchsep.dsp.correlation import correlation_peak, phat
from torchsep.dsp.signals import at_mics, direct_path, shift, unit_power
from torchsep.dsp.stft import gabor_frame
from torchsep.frontend import tdoa, vad
from torchsep.methods.result import Separation
from torchsep.models.binwise import best_permutation
from torchsep.operators import fast_length
from torchsep.pipeline.dereverberation import wpe
from torchsep.pipeline.stages import Stage
from torchsep.pipeline.state import State

# An image's TDOAs are estimated from this many of its loudest half seconds.
_TDOA_BLOCKS = 8
_SHARING_MS = 64
# A source's claim to the noise grows by this, in nepers, times their squared cosine.
_LOG_CLAIM = 50
_EARLY_SECONDS = 0.1
_DIRECT_SECONDS = 0.02
# A source that has moved may arrive this much sooner than its filters say.
_MOVE_SECONDS = 0.0015


@torch.no_grad()
def tdoas_of(state: State, ref_mic: int) -> Tensor:
    """(batch, source, mic) seconds by which each image lags at `ref_mic`."""
    rate, images = state.sample_rate, state.images
    size = min(rate // 2, images.shape[-1])
    blocks = images.unfold(-1, size, size)
    levels = blocks.square().sum((2, 4), keepdim=True)
    loudest = levels.topk(min(_TDOA_BLOCKS, blocks.shape[3]), 3).indices.sort(3).values
    heard = blocks.take_along_dim(loudest, 3).flatten(3)
    frame = replace(state, mixture=heard.select(1, 0)).frame(tdoa.WINDOW_MS)
    each = (tdoa.Phases.of_onsets(image, frame, rate) for image in heard.unbind(1))
    return torch.stack([phases.delays(ref_mic) for phases in each], 1)


def with_shared_noise(images: Tensor, noise: Tensor, present: Tensor, rate: int) -> Tensor:
    """(batch, source, mic, time) images that hold the (batch, mic, time) noise between them.

    At each frequency it is shared by the mean powers of those that are true in (batch, source)
    `present`, and goes above all to one that it resembles. So what the model took from a source,
    such as most of an instrument beside a talker, returns to that source.
    """
    frame = gabor_frame(noise, rate, _SHARING_MS)
    unit = unit_power(images.detach(), (1, 2, 3), images.shape[-1])[0]
    powers = torch.stack([power(frame(x)).mean((1, 2)) for x in unit.unbind(1)], 1)
    cosines = normalize(unit.flatten(2), dim=-1) @ normalize(noise.detach().flatten(1))[..., None]
    powers = (powers + 1e-12) * present.unsqueeze(-1) * (_LOG_CLAIM * cosines.square()).exp()
    shares, z = powers / powers.sum(1, keepdim=True).clamp_min(1e-12), frame(noise)
    return images + torch.stack([frame.adjoint(z * x[:, None, None]) for x in shares.unbind(1)], 1)


def with_some_noise(result: Separation, decibels: float | None) -> Separation:
    """A batch in each of whose sources the noise is left so far down. `noise` is what remains."""
    if decibels is None or result.noise is None:
        return result
    rows = torch.arange(result.sources.shape[1], device=result.noise.device)
    present = rows < (len(rows) if result.counts is None else result.counts.unsqueeze(1))
    left = (10 ** (-decibels / 20) * present)[..., None, None] * result.noise.unsqueeze(1)
    heard = left.select(2, 0) if result.ref_mics is None else at_mics(left, result.ref_mics)
    sources, images = result.sources + heard, result.images + left
    return replace(result, sources=sources, images=images, noise=result.noise - left.sum(1))


def _gate(state: State) -> Tensor:
    """(batch, source, time) or a 1: the gain that is open around each turn."""
    if state.activity is None:
        return state.mixture.new_ones(())
    return vad.gate(state.activity, state.mixture.shape[-1], state.sample_rate, state.config)


class TurnGate(Stage):
    """Finds each source's turns, within reach of any that were given, and silences the rest."""

    def forward(self, state: State) -> State:
        given, config = state.activity, state.config
        activity = vad.of_signals(
            state.images, state.sample_rate, config, state.mixture, certain=given is None
        )
        if given is not None:
            allowed = vad.widened(given, config.turn_error).ceil()
            activity = given.floor().maximum(activity * allowed)
        state = replace(state, activity=activity)
        return replace(state, images=state.images * _gate(state).unsqueeze(2))


class ImageWPE(Stage):
    """Dry sources by WPE of each image."""

    def forward(self, state: State) -> State:
        mics = state.references()
        dry = at_mics(wpe(state.images, state.sample_rate), mics)
        return replace(state, sources=dry * _gate(state), ref_mics=mics)


@dataclass(eq=False)
class Dereverberation(Stage):
    """Dry sources: WPE of the mixture, guided by the images, and then `stages` on the result."""

    stages: nn.Sequential

    def forward(self, state: State) -> State:
        wet = at_mics(state.images, mics := state.references())
        mixture = wpe(state.mixture, state.sample_rate, 2, wet)
        dry = self.stages(replace(state, mixture=mixture, filtered=None, motion=None))
        return replace(state, sources=at_mics(dry.images, mics) * _gate(state), ref_mics=mics)


def _ordered(images: Tensor, merits: Tensor) -> Tensor:
    """(batch, source, mic, time), in the order that collects most of (batch, place, source)."""
    return take_rows(images, best_permutation(merits.detach()).argmax(-1))


class MeanWithInformed(Stage):
    """The mean of the blind images and those from the filters, in the filters' order.

    Far filters know nothing of the high frequencies, and a blind start can miss a talker.
    """

    def forward(self, state: State) -> State:
        assert state.informed is not None
        blind = _ordered(state.images, state.informed.flatten(2) @ state.images.flatten(2).mT)
        return replace(state, images=(state.informed + blind) / 2)


class OrderByTDOA(Stage):
    """Orders the images as the filters' TDOAs are, which holds from chunk to chunk."""

    def forward(self, state: State) -> State:
        assert state.filters is not None
        rate = state.sample_rate
        size = 2 * fast_length(round(_EARLY_SECONDS * rate))
        spectra = torch.fft.rfft(state.filters.transpose(1, 2), size)
        cross = phat(spectra * spectra.narrow(2, 0, 1).conj())
        own, _ = correlation_peak(cross, rate / size, tdoa.MAX_DELAY)
        gaps = ((own.unsqueeze(2) - tdoas_of(state, 0).unsqueeze(1)) * rate).square().sum(-1)
        return replace(state, images=_ordered(state.images, -gaps))


class DirectPathWPE(Stage):
    """Dry sources by WPE of each image, at the time and level of the filters' direct path."""

    def forward(self, state: State) -> State:
        assert state.filters is not None
        rate, energy = state.sample_rate, state.filters.select(1, 0).square()
        advance = (direct_path(energy) - round(_MOVE_SECONDS * rate)).clamp_min(0)
        direct = shift(energy, advance)[..., : max(1, round(_DIRECT_SECONDS * rate))]
        gains = direct.sum(-1, keepdim=True).clamp_min(1e-30).sqrt()
        return replace(state, sources=shift(wpe(state.images, rate).select(2, 0), advance) / gains)
