"""The model's stages: modules from a `State` to one with better images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from torchsep.algebra import energy_of, per_item, untracked
from torchsep.dsp.signals import frequencies, within_ends
from torchsep.dsp.stft import gabor_frame
from torchsep.errors import InputError
from torchsep.hardware import constant, has_values
from torchsep.models import fca, speech
from torchsep.models.palm import HIGH_BANDS, LOW_HZ, OVERLAP_HZ
from torchsep.models.refinement import WHILE_MOVING, RefinementNetwork
from torchsep.models.rirs import Circle
from torchsep.models.speech import SpeechNetwork
from torchsep.operators import fast_length
from torchsep.pipeline.dereverberation import wpe
from torchsep.pipeline.state import State
from torchsep.precision import recomputed
from torchsep.solvers import unroll

# Learned PALM estimates room impulse responses of this duration.
RIR_SECONDS = 0.33

_TOP_HZ = HIGH_BANDS[0][0]
# A larger WPE costs as much as the rounds of PALM, and gains nothing.
_DRY_MICS, _REGRESSORS = 3, 18


def run_stages(stages: Sequence[nn.Module], state: State) -> State:
    """Apply each in turn."""
    for done, stage in enumerate(stages, 1):
        if state.progress is not None:
            state.progress(done, len(stages) + 1)
        state = _run_stage(stage, _without_silent_rows(state))
    return state


def _without_silent_rows(state: State) -> State:
    """Those that counting left change no result. A CPU saves their work, but a GPU would wait."""
    counted = state.count is None and state.activity is None and state.presence is not None
    if not (counted and state.mixture.is_cpu and has_values(state.mixture)):
        return state
    sounding = [row for row, flag in enumerate(state.present.any(0).tolist(), 1) if flag]
    return state.first_sources(max(sounding, default=1))


def _run_stage(stage: nn.Module, state: State) -> State:
    """Apply a stage, and put its name on record. The backward pass recomputes one of ours."""
    ours = isinstance(stage, Stage)
    if (ours or state.checkpoint) and not untracked(state.images) and has_values(state.images):
        new = recomputed(stage, state)
    else:
        new = stage(state)
    name = type(stage).__name__
    if not (ours or (isinstance(new, State) and new.images.shape == state.images.shape)):
        raise InputError(
            f"the stage {name} must return a State whose images have the shape that it was given, "
            f"{tuple(state.images.shape)}; use dataclasses.replace(state, images=...)"
        )
    return new.after(name)


class Stage(nn.Module):
    """The base of stages that declare their arguments as fields."""

    def __new__(cls, *_: object, **__: object) -> Self:
        self = super().__new__(cls)
        nn.Module.__init__(self)  # ahead of the generated __init__, so fields may be modules
        return self


@dataclass(eq=False)
class FastFCA(Stage):
    """A multichannel Wiener filter, with covariances and PSDs fitted from the images' ratio masks.

    Args:
        window_ms: Of the STFT.
        n_iter: Iterations.
        least_channels: The principal components that are kept, however short the recording.
        palm_share: In the band of `LearnedPALM`, the weight that the given images keep against this
            estimate. After that stage their errors differ, so a mean can be better than either.
    """

    window_ms: float
    n_iter: int
    least_channels: int = 4
    palm_share: float = 0

    def forward(self, state: State) -> State:
        if state.mixture.shape[1] == 1:
            return state
        noise = state.mixture.new_full((1,), state.config.sensor_noise)
        stft = state.stft(self.window_ms, least=self.least_channels, noise=noise)
        start = fca.start_from_masks(
            stft.data, stft.masks(state.images), state.present, voice_weights(state)
        )
        model = unroll(partial(fca.step, stft.data), start, self.n_iter, **state.loop).state
        images = stft.images(fca.wiener_images(stft.data, model, stft.colour))
        if self.palm_share:
            length = fast_length(images.shape[-1])
            gains = _palm_band(images, length, state.sample_rate) * self.palm_share
            kept = irfft(rfft(state.images - images, length) * gains, length)
            images = images + kept[..., : images.shape[-1]]
        return _with_change(state, images - state.images)


@dataclass(eq=False)
class SpeechFilter(Stage):
    """Replaces each image by the speech network's estimate, as far as its source is a voice.

    Args:
        network: Shared by all passes.
        index: Of this pass, from 1. Each has a few weights of its own.
    """

    network: SpeechNetwork
    index: int

    def forward(self, state: State) -> State:
        voices, gate = self.estimate(state), state.present * voice_weights(state)
        images = torch.lerp(state.images, voices, gate[..., None, None])
        return replace(
            state, images=images, filtered=images, unfiltered=state.images, voices=voices
        )

    def estimate(self, state: State) -> Tensor:
        """The images if all sources are voices."""
        frame = gabor_frame(state.mixture, state.sample_rate, speech.WINDOW_MS)
        tracks = previous = frame(state.images.transpose(0, 1)).unbind()
        if state.filtered is not None and state.filtered is not state.images:
            previous = frame(state.filtered.transpose(0, 1)).unbind()
        given = frame(state.mixture), state.sample_rate / frame.size, self.index
        talkers = self.network(tracks, previous, *given)
        voices = torch.stack([frame.adjoint(z) for z in talkers], 1)
        error = self.network.expected_error(self.index).to(voices)
        change = voices.sub_(state.images)
        return torch.addcmul(state.images, change, _kept(change, state.images, error))


def _at_best_mics(images: Tensor) -> Tensor:
    """Each of (batch, source, mic, time) at the first few microphones, or at far louder ones."""
    n_mics = images.shape[2]
    places = torch.arange(n_mics, device=images.device)
    merits = (energy_of(images.detach()) + 1e-12) / (1 + places).square()
    return images.take_along_dim(merits.topk(min(_DRY_MICS, n_mics)).indices.unsqueeze(-1), 2)


def _with_change(state: State, change: Tensor) -> State:
    """With the change that a model of constant filters made, or little of it if talkers walk."""
    if state.motion is not None:
        change = change * per_item(1 - (1 - WHILE_MOVING) * state.motion, change)
    return replace(state, images=state.images + change)


@constant
def _palm_band(like: Tensor, length: int, rate: float) -> Tensor:
    """For each bin of a real FFT: 1 where learned PALM works, and fading to 0 above."""
    return 1 - ((frequencies(like, length, rate) - _TOP_HZ) / OVERLAP_HZ).clamp(0, 1)


def _kept(change: Tensor, images: Tensor, error: Tensor) -> Tensor:
    """The share of a change to keep: little if it is under the `error` of the network itself."""
    gap, energy = (energy_of(x).sum(2)[..., None, None] for x in (change, images))
    return gap / (gap + error * energy + 1e-12)


def voice_weights(state: State) -> Tensor:
    """(batch, source): how far each is treated as a voice. The odds of that are squared."""
    if state.speech is None:
        return state.images.new_ones(state.images.shape[:2])
    return state.speech.square() / (state.speech.square() + (1 - state.speech).square())


@dataclass(eq=False)
class LearnedPALM(Stage):
    """Learned PALM, from the RIRs that lead from each dereverberated image to that image.

    The sources of those RIRs are nearly dry, and so far sparser than images. It works below 1 kHz,
    where most of the error of a narrowband filter lies, and so at a low sample rate. The noise that
    the images leave is modelled as one more source.

    Args:
        network: Shared by all passes.
        index: Of this pass, from 0. Each has a few weights of its own.
        rounds: Of PALM.
    """

    network: RefinementNetwork
    index: int
    rounds: int

    def forward(self, state: State) -> State:
        mixture, rate = state.mixture, state.sample_rate
        if mixture.shape[1] == 1:
            return state
        images = torch.cat([state.images, (mixture - state.images.sum(1)).unsqueeze(1)], 1)
        length = fast_length(mixture.shape[-1] + round(RIR_SECONDS * rate))
        lead = length - mixture.shape[-1]
        heard = within_ends(mixture.abs().amax(1, keepdim=True)).to(mixture)
        target, mask, wet = (pad(x, (lead, 0)) for x in (mixture, heard, images))
        band = Circle(target, mask, rfft(target[:, :1]), rate, RIR_SECONDS).band(0, LOW_HZ)
        wet, skipped = band.cut(wet), lead * band.length // length
        dry = wpe(_at_best_mics(wet[..., skipped:]), round(band.rate), 1, regressors=_REGRESSORS)
        dry = pad(dry.select(2, 0), (skipped, 0))
        motion = mixture.new_zeros(len(mixture)) if state.motion is None else state.motion
        given = band.estimate_rirs(wet, dry), wet, dry, pad(voice_weights(state), (0, 1)), motion
        change = (self.network(*given, self.index, self.rounds, **state.loop) - wet)[:, :-1]
        below = _palm_band(mixture, band.length, band.rate)
        change = irfft(rfft(change, norm="ortho") * below, length, norm="ortho")
        return replace(state, images=state.images + change[..., lead:] * heard.unsqueeze(1))
