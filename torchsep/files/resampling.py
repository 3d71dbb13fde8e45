"""Changing the sample rate of signals and of filters."""

import itertools
import math

import numpy as np
import soxr
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.dsp.signals import fit_length
from torchsep.errors import InputError
from torchsep.frontend.lazy_audio import Read, reader

_ZERO_CROSSINGS = 128
_PASSBAND = 0.9


def as_rate(name: str, value: float) -> int:
    """A sample rate in Hz, or an `InputError`."""
    if not (100 <= value <= 768_000 and abs(value - round(value)) < 1e-3):
        raise InputError(f"{name} is {value}; a sample rate is a whole number of Hz, 100 to 768000")
    return round(value)


def resample(audio: Tensor, rate: int, new_rate: int) -> Tensor:
    """Resample (..., time)."""
    new_rate = as_rate("sample_rate", new_rate)
    if rate == new_rate:
        return audio
    length = -(-audio.shape[-1] * new_rate // rate)
    samples = audio.detach().cpu().reshape(-1, audio.shape[-1]).numpy()
    tail = math.ceil(rate / new_rate)  # soxr rounds the length to the nearest sample, and this up
    rows = [
        soxr.resample(np.pad(row, (0, tail)), rate, new_rate, "VHQ")[:length] for row in samples
    ]
    return torch.from_numpy(np.stack(rows)).to(audio).view(*audio.shape[:-1], length)


def resampled(read: Read, rate: int, new_rate: int, channels: int) -> Read:
    """The same for a recording that is read in blocks. Past its end there is silence."""
    stream = soxr.ResampleStream(rate, new_rate, channels, quality="VHQ")
    blocks = (fit_length(read(rate), rate).T.contiguous().numpy() for _ in itertools.count())
    return reader(torch.from_numpy(stream.resample_chunk(block)).T for block in blocks)


def resample_filters(filters: Tensor, rate: int, new_rate: int) -> Tensor:
    """Resample (..., tap) filters, keeping their gain and their delay."""
    if rate == new_rate or filters.shape[-1] == 1:  # a plain gain is the same at any rate
        return filters
    new_rate = as_rate("sample_rate", new_rate)
    period = rate // math.gcd(rate, new_rate)
    margin = period * math.ceil(_ZERO_CROSSINGS * max(1, rate / new_rate) / period)
    wide = resample(pad(filters.double(), (margin, margin)), rate, new_rate) * (rate / new_rate)
    lead = margin * new_rate // rate
    ring = min(lead, math.ceil(_ZERO_CROSSINGS * max(1, new_rate / rate)))
    stop = wide.shape[-1] - lead + ring
    early, causal = wide[..., lead - ring : lead], wide[..., lead:stop].clone()
    causal[..., :ring] += early @ _causal_stand_in(ring, min(1, rate / new_rate)).T
    return causal.to(filters.dtype)


def _causal_stand_in(count: int, band: float) -> Tensor:
    """Maps taps at `-count` to -1 to the taps at 0 to `count - 1` that best match them in the band.

    Resampling rings ahead of a filter's first taps. Dropping that would change its gain, and
    keeping it would change its delay.
    """
    omega = torch.linspace(0, math.pi * _PASSBAND * band, 4 * count, dtype=torch.float64)
    weight = 1 / (0.05 + omega / omega[-1])
    lags = torch.arange(-count, count, dtype=torch.float64)
    waves = torch.exp(-1j * omega[:, None] * lags) * (weight / weight.norm())[:, None]
    products = (waves[:, count:].mH @ waves).real
    stand_in: Tensor = torch.linalg.solve(
        products[:, count:] + 1e-5 * torch.eye(count), products[:, :count]
    )
    return stand_in
