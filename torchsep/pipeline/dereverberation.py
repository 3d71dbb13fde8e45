"""Taking the reverberation out of a recording, without separating it."""

import torch
from torch import Tensor

from torchsep import hardware
from torchsep.algebra import power
from torchsep.beamforming import WPE
from torchsep.dsp.noise import sounding
from torchsep.dsp.signals import unit_power
from torchsep.dsp.stft import gabor_frame
from torchsep.methods import inputs
from torchsep.methods.options import SampleRate
from torchsep.options import option
from torchsep.precision import full_precision, full_precision_backward

_BLOCK_SECONDS = 60
_BYTES_PER_SAMPLE = 100
_WPE_MS = 64
_WPE_REGRESSORS, _WPE_DELAY = 36, 2
# The filters are fitted to a subset of the frames, if that leaves enough for each regressor.
_FRAMES_PER_REGRESSOR, _MAX_STRIDE = 9, 3
# In noise, quiet frames say little about the room, and must not count the most.
_WPE_FLOOR = 0.2


def dereverberate(mixture: inputs.ArrayLike, *, sample_rate: int) -> Tensor:
    """Take the late reverberation out of (..., mic, time) by WPE. One microphone will do.

    The result has the mixture's shape, and is differentiable. A recording of any length is taken
    a minute at a time.
    """
    rate = option("sample_rate", SampleRate).convert(sample_rate)
    x = inputs.as_mixture(mixture)
    n_mics, length = x.shape[-2:]
    if n_mics > length:
        raise inputs.transposed(x)
    inputs.check_finite("mixture", x)
    count = -(-length // (_BLOCK_SECONDS * rate))
    hop = -(-length // count)
    size = hardware.items_at_once(_BYTES_PER_SAMPLE * n_mics * hop, x)
    with full_precision(x):
        parts = [_in_blocks(part, hop, rate) for part in x.reshape(-1, n_mics, length).split(size)]
    full_precision_backward(parts, [x])
    return torch.cat(parts).view(x.shape)


def _in_blocks(x: Tensor, hop: int, rate: int) -> Tensor:
    """Each block starts a second early, so that the prediction has a past, and ends late."""
    blocks, length = [], x.shape[-1]
    for start in range(0, length, hop):
        first, stop = max(0, start - rate), min(length, start + hop + rate // 10)
        unit, level = unit_power(x.narrow(-1, first, stop - first), (1, 2), x.shape[1] * hop)
        dry = wpe(unit, rate, 3) * level
        blocks.append(dry.narrow(-1, start - first, min(hop, length - start)))
    return torch.cat(blocks, -1)


def wpe(
    signals: Tensor,
    rate: int,
    n_iter: int = 2,
    dry: Tensor | None = None,
    regressors: int = _WPE_REGRESSORS,
) -> Tensor:
    """WPE of (..., mic, time). `dry`, (..., source, time), is a guess at the result."""
    frame, n_mics = gabor_frame(signals, rate, _WPE_MS, 0.75), signals.shape[-2]
    taps = min(20, max(2, regressors // max(n_mics, 3)), frame.n_frames // (8 * n_mics))
    if taps == 0:  # so few frames would predict one another by chance
        return signals
    powers = None if dry is None else power(frame(dry)).sum(-3, keepdim=True)
    stride = min(max(1, frame.n_frames // (_FRAMES_PER_REGRESSOR * taps * n_mics)), _MAX_STRIDE)
    z, method = frame(signals), WPE(taps, _WPE_DELAY, n_iter, _WPE_FLOOR, stride=stride)
    return frame.adjoint(method(z, powers) * sounding(z))
