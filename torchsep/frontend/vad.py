"""Voice activity detection (VAD): (batch, talker, step) from 0 to 1, at 100 steps a second."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchsep.algebra import power, sliding_mean
from torchsep.config import Config
from torchsep.dsp.noise import noise_floor
from torchsep.dsp.stft import gabor_frame
from torchsep.frontend.turns import STEPS_A_SECOND, step_count
from torchsep.operators import GaborFrame

# A turn starts where the share of audible steps exceeds the onset, and ends below the offset.
_ONSET, _OFFSET, _SMOOTHING_STEPS = 0.8, 0.1, 9
_FADE_STEPS = 5
# The threshold is a sum of terms. The first is this share of a source's mean level.
_MEAN_LEVEL_SHARE = 0.01
# This share of its recent peak keeps reverberation from lengthening a turn.
_REVERBERATION_SHARE, _DECAY_STEPS = 0.03, 25
# This share of the level of all sources may leak into each.
_CROSSTALK_SHARE, _CROSSTALK_STEPS = 0.007, 45
# This share of the mixture's noise floor may be left in each.
_NOISE_FLOOR_SHARE = 0.1
# For a source that is certain, those two terms stay under this share of its highest level.
_MAX_PEAK_SHARE = 0.2


def widened(activity: Tensor, before: float, after: float | None = None) -> Tensor:
    """Each turn begun and ended that many seconds further out."""
    early, late = (round(x * STEPS_A_SECOND) for x in (before, before if after is None else after))
    return max_pool1d(pad(activity, (late, early)), early + late + 1, 1)


def of_signals(
    images: Tensor, rate: int, config: Config, mixture: Tensor | None = None, certain: bool = False
) -> Tensor:
    """Turns, as 0 or 1, from the level of (batch, source, mic, time) images.

    If they were separated from a (batch, mic, time) `mixture`, each must exceed the crosstalk and
    the noise that it may hold. It may hold nothing else, unless its source is `certain` to sound.
    """
    levels = _levels(images, rate)
    peaks = max_pool1d(pad(levels, (_DECAY_STEPS, 0)), _DECAY_STEPS + 1, 1)
    threshold = _MEAN_LEVEL_SHARE * levels.mean(-1, keepdim=True) + _REVERBERATION_SHARE * peaks
    if mixture is not None:
        smooth = sliding_mean(levels, _CROSSTALK_STEPS, -1)
        noise = _NOISE_FLOOR_SHARE * noise_floor(_levels(mixture.unsqueeze(1), rate))
        foreign = _CROSSTALK_SHARE * smooth.sum(1, keepdim=True) + noise
        if certain:
            foreign = foreign.minimum(_MAX_PEAK_SHARE * smooth.amax(-1, keepdim=True))
        threshold = threshold + foreign
    return _hysteresis((levels > threshold).to(levels), config.longest_pause)


def _hysteresis(audible: Tensor, pause: float) -> Tensor:
    """Turns from audible steps, with the gaps closed that are shorter than `pause` seconds."""
    shares = sliding_mean(audible, _SMOOTHING_STEPS, -1)
    sounding = (shares > _OFFSET).to(shares) * widened((shares > _ONSET).to(shares), pause)
    return 1 - widened(1 - widened(sounding, pause / 2), pause / 2)


def _levels(images: Tensor, rate: int) -> Tensor:
    """(batch, source, step) squared sums of magnitudes. Powers would overweigh low frequencies."""
    frame = gabor_frame(images, rate, 20)
    each = [power(frame(x)).sum(1).sqrt().sum(-1).square() for x in images.detach().unbind(1)]
    return at_steps(torch.stack(each, 1).unsqueeze(2), frame, rate)


def gate(activity: Tensor, length: int, rate: int, config: Config) -> Tensor:
    """A (batch, talker, time) gain that is 1 around each turn, and fades to 0."""
    wide = pad(
        widened(activity, config.before_turn, config.after_turn),
        (_FADE_STEPS // 2,) * 2,
        "replicate",
    )
    steps = pad(wide.unfold(-1, _FADE_STEPS, 1).mean(-1), (0, 1), "replicate")
    places = torch.arange(length, device=activity.device) * STEPS_A_SECOND
    index = (places // rate).expand(*steps.shape[:-1], -1)
    before, after = (steps[..., k:].gather(-1, index) for k in (0, 1))
    return torch.lerp(before, after, (places % rate).to(steps) / rate)


def at_frames(activity: Tensor, frame: GaborFrame, rate: int) -> Tensor:
    """(batch, talker, 1, frame), at the centre of each frame."""
    centres = (torch.arange(frame.n_frames, device=activity.device) + 1) * frame.hop
    steps = (centres - frame.size // 2) * STEPS_A_SECOND // rate
    return activity.index_select(-1, steps.clamp(0, activity.shape[-1] - 1)).unsqueeze(2)


def at_steps(values: Tensor, frame: GaborFrame, rate: int) -> Tensor:
    """(batch, talker, 1, frame) to (batch, talker, step): the inverse of `at_frames`."""
    steps = torch.arange(step_count(frame.length, rate), device=values.device)
    samples = (2 * steps + 1) * rate // (2 * STEPS_A_SECOND)
    frames = (samples + (frame.size - frame.hop) // 2) // frame.hop
    return values.squeeze(2).index_select(-1, frames.clamp_max(frame.n_frames - 1))
