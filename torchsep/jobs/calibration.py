"""Filters from recordings of a known signal."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from torchsep.dsp.noise import noise_floor
from torchsep.dsp.signals import direct_path, fit_length
from torchsep.errors import InputError
from torchsep.operators import fast_length
from torchsep.solvers.problem import conjugate_gradients

# Neither the played signal nor a recording may be longer.
MAX_SECONDS = 120
MAX_FILTER_SECONDS = 3.0

_LOWEST_HZ = 10
_FADE_SECONDS = 0.02
# Silence follows the sweep, so that play-and-record tools capture the reverberation.
_TAIL_SECONDS = 1.5
# The direct sound is the first that reaches this share of the peak.
_ONSET_SHARE = 0.2
# This many samples or seconds are kept ahead of it, whichever is more.
_PRE_ROLL = (40, 0.002)
# So is anything that has this share of the peak, up to this many seconds ahead.
_PRECURSOR = (0.002, 0.025)
# The noise is measured after the signal, if at least this much was recorded there.
_MIN_TAIL_SECONDS = 0.5
_BLOCK_SECONDS = 0.02
_ITERATIONS = 60


@dataclass(frozen=True)
class Calibration:
    """One position's filters.

    Attributes:
        filters: (mic, tap).
        latency: Samples of delay that were taken out of all of them.
        fit_db: The power of the recording over that of what the filters leave unexplained.
    """

    filters: Tensor
    latency: int
    fit_db: float


def make_sweep(rate: int, seconds: float) -> Tensor:
    """An exponential sine sweep up to half the rate, and then silence: (time,)."""
    if not 0.5 <= seconds <= MAX_SECONDS / 2:
        raise InputError(f"--seconds is {seconds}; use 0.5 to {MAX_SECONDS // 2}")
    t = torch.arange(round(seconds * rate), dtype=torch.float64) / rate
    growth = math.log(rate / 2 / _LOWEST_HZ) / seconds
    wave = (2 * math.pi * _LOWEST_HZ * torch.expm1(growth * t) / growth).sin()
    fade = (torch.minimum(t, 10 * t.flip(0)) / _FADE_SECONDS).clamp_max(1)
    return pad(0.5 * wave * fade, (0, round(_TAIL_SECONDS * rate))).float()


def calibrate(played: Tensor, recorded: Tensor, rate: int, taps: int | None = None) -> Calibration:
    """The filters that turn (time,) `played` into (mic, time) `recorded`, by least squares.

    The recording may start before or after the signal does. By default the filters end where the
    reverberation sinks into the noise.
    """
    played, recorded = played.double(), recorded.double()
    longest = round(MAX_FILTER_SECONDS * rate)
    size = fast_length(len(played) + recorded.shape[-1] + 2 * longest)
    spectrum = torch.fft.rfft(played, size)
    powers = spectrum.abs().square()
    cross = torch.fft.rfft(recorded, size) * spectrum.conj()
    # A strong ridge keeps noise in the bands that the signal lacks from hiding the onset.
    rough = torch.fft.irfft(cross / (powers + 1e-3 * powers.mean()), size)

    envelope = rough.abs().amax(0)
    peak, search = int(envelope.argmax()), rate // 20
    before = envelope.roll(search - peak)[: search + 1]
    onset = peak - search + int(direct_path(before, _ONSET_SHARE))
    onset -= size * (onset > recorded.shape[-1] + longest)  # the recording began late
    pre_roll = max(_PRE_ROLL[0], round(_PRE_ROLL[1] * rate))
    lead = max(pre_roll, _precursor(rough.roll(-onset, -1), rate))
    latency = 0 if 0 <= onset < lead else onset - lead

    target, heard = (
        fit_length(x, size).roll(-latency, -1) for x in (recorded, torch.ones_like(recorded[:1]))
    )
    last = int(played.nonzero()[-1])
    room = min(longest, max(2 * pre_roll, int(heard[:, :last].sum()) // 2))
    # At lags past the recording's end a sweep's noise fades too, and would pass for reverberation.
    if (
        tail := int(heard[:, last : recorded.shape[-1] - latency].sum())
    ) > _MIN_TAIL_SECONDS * rate:
        room = min(room, tail)
    taps = taps or _ring_time(rough.roll(-latency, -1)[:, :room], rate)
    heard[:, last + taps :] = 0  # only noise lies outside
    filters, residual = _least_squares(spectrum, target * heard, heard, taps, 1e-6 * powers.mean())
    # Fit again with the ridge of a Wiener filter, now that the noise is known.
    noise = residual.square().sum() / heard.sum()
    ridge = noise * taps / filters.square().sum() + 1e-9 * powers.mean()
    filters, residual = _least_squares(spectrum, target * heard, heard, taps, ridge)
    ratio = (target * heard).square().sum() / residual.square().sum().clamp_min(1e-300)
    return Calibration(filters.float(), latency, min(float(10 * ratio.log10()), 120.0))


def _precursor(response: Tensor, rate: int) -> int:
    """Taps by which a circular (mic, tap) response rings ahead of tap 0, as linear phase does."""
    share, reach = _PRECURSOR[0], max(1, round(_PRECURSOR[1] * rate))
    # The mean with the tap before hides the ringing at half the rate, where sweeps fade out.
    envelope = ((response + response.roll(1, -1)) / 2).abs().amax(0)
    bar = torch.maximum(share * response.abs().max(), 2 * envelope[-3 * reach : -reach].max())
    rising = (envelope[-reach:] > bar).nonzero()
    return reach - int(rising[0]) if len(rising) else 0


def _ring_time(response: Tensor, rate: int) -> int:
    """Taps until the (mic, tap) response is within 2 dB of the floor that it ends on."""
    block = max(1, min(round(_BLOCK_SECONDS * rate), response.shape[-1] // 8))
    levels = avg_pool1d(response.square().mean(0, keepdim=True), block)[0]
    floor = torch.maximum(
        1.6 * noise_floor(levels[2 * len(levels) // 3 :], (0.5,))[0], 1e-7 * levels.max()
    )
    settled = (levels <= floor) & (torch.arange(len(levels)) > levels.argmax())
    return block * (int(settled.byte().argmax()) + 1 if settled.any() else len(levels))


def _least_squares(
    spectrum: Tensor, target: Tensor, heard: Tensor, taps: int, ridge: Tensor
) -> tuple[Tensor, Tensor]:
    """(mic, tap) filters and what they leave, by preconditioned conjugate gradients."""
    size = target.shape[-1]

    def play(filters: Tensor) -> Tensor:
        wet: Tensor = torch.fft.irfft(torch.fft.rfft(filters, size) * spectrum, size)
        return wet * heard

    def through(x: Tensor, response: Tensor) -> Tensor:
        filtered: Tensor = torch.fft.irfft(torch.fft.rfft(x, size) * response, size)
        return filtered[:, :taps]

    def normal(x: Tensor) -> Tensor:
        return through(play(x), spectrum.conj()) + ridge * x

    # The preconditioner inverts the signal's spectrum, smoothed to the filters' resolution.
    lags = torch.arange(size)
    taper = (1 - torch.minimum(lags, size - lags) / taps).clamp_min(0)
    smooth = torch.fft.rfft(torch.fft.irfft(spectrum.abs().square(), size) * taper).real
    inverse = 1 / (smooth.clamp_min(0) + ridge)

    right = through(target, spectrum.conj())
    level = right.abs().max().clamp_min(1e-300) / inverse.max().rsqrt()
    eased = partial(through, response=inverse)
    filters = level * conjugate_gradients(normal, right / level, eased, _ITERATIONS, 1e-4)
    return filters, target - play(filters)
