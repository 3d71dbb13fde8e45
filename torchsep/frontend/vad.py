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

CROSSTALK = 0.05  # of the level of all sources, that may leak into each one's separated image

# A turn starts where that share of the steps around is audible, and ends below the second.
_ONSET, _OFFSET = 0.95, 0.3
_FADE_STEPS, _LEAK_STEPS = 5, 45
_AUDIBLE = 0.03  # of a source's mean level
_PROMINENT, _OVER_THE_FLOOR = 0.1, 1.0  # times the mixture's level, and times its noise floor
_SURELY_ITS_OWN = 0.2  # of its highest level, however loud the others are


def widened(activity: Tensor, before: float, after: float | None = None) -> Tensor:
    """Each turn begun and ended that many seconds further out."""
    early, late = (round(x * STEPS_A_SECOND) for x in (before, before if after is None else after))
    return max_pool1d(pad(activity, (late, early)), early + late + 1, 1)


def _hysteresis(shares: Tensor, low: float, high: float, pause: float) -> Tensor:
    smooth = sliding_mean(shares, 9, -1)
    sounding = (smooth > low).to(shares) * widened((smooth > high).to(shares), pause)
    return 1 - widened(1 - widened(sounding, pause / 2), pause / 2)


def of_signals(images: Tensor, rate: int, config: Config, crosstalk: float = 0) -> Tensor:
    """Turns, as 0 or 1, from the level of (batch, source, mic, time) images that hold no noise.

    The share `crosstalk` of the level of all may have leaked into each.
    """
    smooth = sliding_mean(levels := _levels(images, rate), _LEAK_STEPS, -1)
    leak = torch.minimum(crosstalk * smooth.sum(1, True), _SURELY_ITS_OWN * smooth.amax(-1, True))
    audible = levels > _AUDIBLE * levels.mean(-1, keepdim=True) + leak
    return _hysteresis(audible.to(levels), _OFFSET, _ONSET, config.longest_pause)


def prominent(images: Tensor, mixture: Tensor, rate: int, config: Config) -> Tensor:
    """A stricter test, for turns that nobody expected: images must stand out from the mixture."""
    levels, whole = _levels(images, rate), _levels(mixture.unsqueeze(1), rate)
    least = _PROMINENT * sliding_mean(whole, _LEAK_STEPS, -1) + _OVER_THE_FLOOR * noise_floor(whole)
    return _hysteresis((levels > least).to(levels), _OFFSET, _ONSET, config.longest_pause / 2)


def _levels(images: Tensor, rate: int) -> Tensor:
    """Sums of magnitudes give less weight to the lowest frequencies, where most leakage lies."""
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
    """The way back."""
    steps = torch.arange(step_count(frame.length, rate), device=values.device)
    samples = (2 * steps + 1) * rate // (2 * STEPS_A_SECOND)
    frames = (samples + (frame.size - frame.hop) // 2) // frame.hop
    return values.squeeze(2).index_select(-1, frames.clamp_max(frame.n_frames - 1))
