"""Taking the reverberation out of a recording, without separating it."""

import torch
from torch import Tensor

from torchsep import hardware
from torchsep.algebra import Scatter, floor_of, loaded, power, solve
from torchsep.beamforming import WPE
from torchsep.beamforming.wpe import band_width, delayed, residual
from torchsep.dsp.noise import sounding
from torchsep.dsp.signals import unit_power
from torchsep.dsp.stft import gabor_frame, whiten_bins
from torchsep.methods import inputs
from torchsep.methods.options import SampleRate
from torchsep.operators import GaborFrame
from torchsep.options import option

_BLOCK_SECONDS = 60
_BYTES_PER_SAMPLE = 100
_WPE_MS = 64
_WPE_REGRESSORS, _WPE_DELAY = 36, 2
_WPE_FRAMES, _MOST_STRIDE = 9, 3  # so many frames for each regressor are enough to fit it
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
    with torch.autocast(x.device.type, enabled=False):
        parts = [_in_blocks(part, hop, rate) for part in x.reshape(-1, n_mics, length).split(size)]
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
    frame, n_mics = _frame(signals, rate), signals.shape[-2]
    taps = min(_taps(n_mics, regressors), frame.n_frames // (8 * n_mics))
    if taps == 0:  # so few frames would predict one another by chance
        return signals
    powers = None if dry is None else power(frame(dry)).sum(-3, keepdim=True)
    stride = min(max(1, frame.n_frames // (_WPE_FRAMES * taps * n_mics)), _MOST_STRIDE)
    z, method = frame(signals), WPE(taps, _WPE_DELAY, n_iter, _WPE_FLOOR, stride=stride)
    return frame.adjoint(method(z, powers) * sounding(z))


def _frame(signals: Tensor, rate: int) -> GaborFrame:
    return gabor_frame(signals, rate, _WPE_MS, 0.75)


def _taps(n_mics: int, regressors: int = _WPE_REGRESSORS) -> int:
    return min(20, max(2, regressors // max(n_mics, 3)))


class RunningWPE:
    """One WPE filter for a recording of any length, from statistics that add up over its blocks.

    The frames of one chunk fit it less well, and would colour each chunk in its own way.
    `sample`, (mic, time) from all over, sets the whitening.
    """

    def __init__(self, sample: Tensor, rate: int) -> None:
        self._rate, self._taps = rate, _taps(len(sample))
        self._colour = whiten_bins(_frame(sample, rate)(sample).permute(2, 0, 1).contiguous())[1]
        self._whitening = torch.linalg.inv_ex(self._colour).inverse
        size = (self._taps + 1) * len(sample)
        self._sums = self._colour.new_zeros(len(self._colour), size, size)
        self._filters = self._colour.new_zeros(len(self._colour), len(sample), size - len(sample))

    def update(self, blocks: Tensor) -> None:
        """Take in (block, mic, time), weighed by what the last fit leaves, as in an iteration."""
        z, n_mics = _frame(blocks, self._rate)(blocks), blocks.shape[1]
        given = z.permute(0, 3, 1, 2), self._whitening, self._sums, self._filters
        bands = (part.split(band_width(z, self._taps), -3) for part in given)
        for x, whitening, sums, filters in zip(*bands, strict=True):
            white = whitening @ x.contiguous()
            rows = (*delayed(white, self._taps, _WPE_DELAY), white)
            both = torch.cat([row[..., ::2] for row in rows], 2)
            powers = power(residual(x[..., ::2], filters, both[:, :, :-n_mics])).mean(2, True)
            powers = powers / (powers.mean(-1, keepdim=True) + floor_of(powers))
            sums += Scatter(both)((powers + _WPE_FLOOR).reciprocal()).sum(0)

    def fit(self, keep: bool = True) -> None:
        """Fit the filter to the statistics so far, and `keep` those or start them afresh."""
        n_mics = self._colour.shape[-1]
        auto, cross = self._sums[:, :-n_mics].tensor_split([-n_mics], -1)
        self._filters = self._colour @ solve(loaded(auto, 1e-4), cross).mH
        self._sums *= keep

    @property
    def prediction(self) -> Tensor:
        """Complex (bin, mic, tap, mic): the late reverberation, from the frames before."""
        return self._filters.unflatten(2, (self._taps, -1)) @ self._whitening.unsqueeze(1)


def less_prediction(signals: Tensor, rate: int, prediction: Tensor) -> Tensor:
    """(batch, mic, time), less what each item's `RunningWPE.prediction` finds in it."""
    frame = _frame(signals, rate)
    x = (z := frame(signals)).permute(0, 3, 1, 2).contiguous()
    lags = zip(prediction.to(x).unbind(3), delayed(x, prediction.shape[3], _WPE_DELAY), strict=True)
    late = sum((filters @ past for filters, past in lags), torch.zeros_like(x))
    # It no longer fits where the array has moved or a channel has failed, and is then left out.
    fit = torch.real(late.conj() * x).sum((2, 3), keepdim=True)
    share = (2 * fit / (power(late).sum((2, 3), keepdim=True) + floor_of(x))).clamp(0, 1)
    return frame.adjoint((x - share * late).permute(0, 2, 3, 1) * sounding(z))
