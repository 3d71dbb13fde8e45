"""How a recording's channels agree, in blocks and bands: in phase and in level."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool1d

from torchsep.algebra import power
from torchsep.dsp.stft import gabor_frame

WINDOW_MS, BAND_HZ = 64, (60, 4000)
#: Microphones of one array are coherent below this frequency, wherever the sound comes from.
LOW_HZ = 500
#: A channel misses sounds if this share of another's has under `_MISSED_POWER` of its usual part.
MIN_MISSED_SHARE = 0.03
#: The level of a raw microphone follows that of one close to it within this many dB.
MAX_RAW_WANDER_DB = 1.5
#: A correlation's peak is real if it is this many times the root mean square.
SIGNIFICANT = 8

_CELL = 3, 8  # frames and bins
_MISSED_POWER, _SILENT_POWER = 0.1, 1e-7


@dataclass(frozen=True)
class Survey:
    """How each pair of one recording's channels agrees. All are (channel, channel), on the host.

    Attributes:
        coherence: Their mean squared coherence, with all points weighted nearly alike.
        closeness: The same at low frequencies alone.
        missed: The share of the second's sound that the first misses.
        wander: The standard deviation of their difference in level, in dB.
    """

    coherence: Tensor
    closeness: Tensor
    missed: Tensor
    wander: Tensor


def surveyed(x: Tensor, rate: int) -> Tensor:
    """The tables of a `Survey`, as (batch, 4 channel, channel)."""
    frame = gabor_frame(x, rate, WINDOW_MS)
    first, low, stop = (int(hz * frame.size / rate) + 1 for hz in (BAND_HZ[0], LOW_HZ, BAND_HZ[1]))
    z = frame(x)[..., first:stop]
    powers = power(z)
    units = (z * (powers + 0.01 * powers.mean(2, keepdim=True) + 1e-20).rsqrt()).permute(0, 3, 1, 2)
    products = power(units @ units.mH)
    norms = (products.diagonal(0, -2, -1) + 1e-20).rsqrt().unsqueeze(-1)
    coherence = products * norms * norms.mT

    cells = avg_pool2d(powers, _CELL, ceil_mode=True)
    # The upper bands set each channel's gain, since wind and rumble lie below them.
    cells = cells / (cells[..., cells.shape[-1] // 4 :].sqrt().mean((2, 3), True).square() + 1e-20)
    rows = cells.flatten(2)
    sizes = rows.sqrt()
    misses = (rows.unsqueeze(2) < _MISSED_POWER * rows.unsqueeze(1)) * sizes.unsqueeze(1)
    missed = misses.sum(-1) / (sizes.sum(-1).unsqueeze(1) + 1e-20)

    levels = 10 * (cells + 1e-9).log10().mean(-1)
    loud = cells.mean((1, 3)).unsqueeze(1)
    loud = (loud / (loud + 0.03 * loud.mean(-1, keepdim=True) + 1e-20)).square()
    # Digital silence is a gap, and no change of gain.
    running = -max_pool1d(-(cells.mean(-1) > _SILENT_POWER).to(x), 3, 1, 1)
    weights = (loud * running).unsqueeze(2) * running.unsqueeze(1)
    weights = weights / (weights.sum(-1, keepdim=True) + 1e-20)
    gaps = levels.unsqueeze(2) - levels.unsqueeze(1)
    wander = ((gaps - (gaps * weights).sum(-1, keepdim=True)).square() * weights).sum(-1).sqrt()
    return torch.cat([coherence.mean(1), coherence[:, : low - first].mean(1), missed, wander], 1)


def among(table: Tensor, mics: Sequence[int]) -> Tensor:
    """A table's rows and columns of those microphones, with zeros on the diagonal."""
    return table[list(mics)][:, list(mics)].fill_diagonal_(0)
