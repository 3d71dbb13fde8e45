"""Channels from separate recorders: how far each is off, and moving it onto a common clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise, takewhile
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import alike, magnitude, sliding_mean
from torchsep.dsp.correlation import coherence, gcc_phat, phat
from torchsep.dsp.signals import shift, within_ends
from torchsep.dsp.stft import gabor_frame, window_size
from torchsep.frontend.tdoa import MAX_DELAY
from torchsep.hardware import upload
from torchsep.operators import fast_length
from torchsep.operators.gabor import shared_frame

# This is the largest offset between recorders that is searched for, in seconds.
MAX_OFFSET = 5.0
MAX_DRIFT = 200e-6
BLOCKS = 16

_WINDOW_MS = 128
_TOP_HZ = 4000
# The grid search for a drift has this many steps to each side.
_DRIFT_STEPS = 1000
# Undoing a drift must raise the agreement between distant blocks by this factor.
_MIN_GAIN = 1.05
# An offset is chosen among thousands of lags, so its peak must stand far out.
_MIN_PEAK_Z_SCORE = 7.0
_SIGNIFICANT_DRIFT = 5.0
# Undoing a drift must help this net share of all pairs of blocks, and of the near ones.
_MIN_AGREEING_SHARES = (0.8, 0.6)
_NEAR_BLOCKS = 3
# Aligned channels must share this much of their energy. A line echo shares less.
_MIN_COHERENCE = 0.05
# Sound takes up to this long between microphones on a table, and in a room.
_TABLE_SECONDS, _ROOM_SECONDS = 0.012, 0.03
# An offset that sound could have caused must show in this share of the blocks.
_MIN_BLOCK_SHARE = 0.85
_OVERSAMPLING = 4
_MAX_DROPOUT_SECONDS, _MAX_ARRAY_LAG_SECONDS = 0.4, 0.0015


@dataclass(frozen=True)
class Clocks:
    """What the reference channel holds at sample `t`, each channel holds at `t + offset + drift t`.

    Attributes:
        offsets: (batch, mic, 1), in samples.
        drifts: (batch, mic, 1).
        lost: (batch, mic, 1) samples that a channel dropped, and so holds all that much earlier
            from the sample `at` on.
    """

    offsets: Tensor
    drifts: Tensor
    lost: Tensor
    at: Tensor

    @classmethod
    def of(cls, offsets: Tensor, drifts: Tensor) -> "Clocks":
        """Of channels that dropped nothing."""
        none = torch.zeros_like(offsets)
        return cls(offsets, drifts, none, none.long())

    @classmethod
    def slipping(cls, like: Tensor, channel: int, spans: Sequence[tuple[int, int]]) -> "Clocks":
        """Of (batch, mic, time), in which that channel dropped each item's (at, lost) samples."""
        own = torch.arange(like.shape[1], device=like.device).unsqueeze(1) == channel
        at, lost = (upload(spans, like.device).view(-1, 2, 1, 1) * own).unbind(1)
        none = torch.zeros_like(lost).to(like)
        return cls(none, none, lost.to(like), at)

    @property
    def off(self) -> Tensor:
        """(batch, mic, 1): whether a channel needs moving at all."""
        return (self.offsets != 0) | (self.drifts != 0) | (self.lost != 0)

    def from_sample(self, start: int) -> "Clocks":
        """The clocks of an excerpt that begins there in every channel."""
        return Clocks(self.offsets + self.drifts * start, self.drifts, self.lost, self.at - start)

    @property
    def inverse(self) -> "Clocks":
        """The clocks whose `align` puts each channel back on its own."""
        speed = 1 + self.drifts
        return Clocks(-self.offsets / speed, -self.drifts / speed, -self.lost, self.at)

    def align(self, signals: Tensor) -> Tensor:
        """(batch, mic, time) on the reference's clock, with zeros from beyond its ends.

        It interpolates by cubics between the samples of an oversampled copy.
        """
        length, n = signals.shape[-1], fast_length(signals.shape[-1] + 64)
        fine = torch.fft.irfft(torch.fft.rfft(signals, n), _OVERSAMPLING * n) * _OVERSAMPLING
        fine = pad(fine.narrow(-1, 0, _OVERSAMPLING * length), (1, 1))
        times = torch.arange(length, device=signals.device)
        lag = _OVERSAMPLING * (self.offsets + self.drifts * times - self.lost * (times >= self.at))
        index, u = _OVERSAMPLING * times + lag.floor().long() + 1, (lag % 1).to(signals)
        a, b, c, d = (
            fine.gather(-1, (index + k).clamp(0, fine.shape[-1] - 1)) for k in (-1, 0, 1, 2)
        )
        bends = (2 - u) * (a - 2 * b + c) + (1 + u) * (b - 2 * c + d)
        moved = torch.lerp(b, c, u) + u * (u - 1) / 6 * bends
        # Interpolation would ring into the silence before and after a recorder ran.
        recorded = pad(within_ends(signals), (1, 1))
        recorded = recorded.gather(-1, ((index - 1) // _OVERSAMPLING + 1).clamp(0, length + 1))
        return torch.where(self.off, moved * recorded, signals)


@torch.no_grad()
def find_clocks(mixture: Tensor, ref_mic: int, rate: int) -> Clocks:
    """Compare (batch, mic, time) with its reference channel.

    Delays that sound could have taken are left alone, and so is any drift that is in doubt.
    """
    offsets = _offsets(mixture, ref_mic, rate)
    length, size = mixture.shape[-1], window_size(_WINDOW_MS, rate)
    if length < BLOCKS * size:
        return Clocks.of(offsets, torch.zeros_like(offsets))
    frames = relative_phases(shift(mixture, offsets.long()), ref_mic, rate)
    per_block = frames.shape[2] // BLOCKS
    blocks = frames.narrow(2, 0, BLOCKS * per_block).unflatten(2, (BLOCKS, -1)).sum(3)
    drifts = find_drifts(blocks, rate, per_block * size // 2, MAX_DRIFT)
    return Clocks.of(offsets - drifts * length / 2 * (offsets != 0), drifts)


def relative_phases(mixture: Tensor, ref_mic: int, rate: int) -> Tensor:
    """Each channel's phase against the reference's, as (batch, mic, frame, bin) of magnitude 1."""
    size = window_size(_WINDOW_MS, rate)
    z = shared_frame(mixture, mixture.shape[-1], size)(mixture)
    z = z.narrow(-1, 0, min(z.shape[-1], _TOP_HZ * size // rate))
    return phat(z * z.narrow(1, ref_mic, 1).conj())


def find_drifts(blocks: Tensor, rate: int, hop: int, most: float) -> Tensor:
    """The (batch, mic, 1) drifts under which (batch, mic, block, bin) cross-spectra agree best.

    A room that stands still gives the same cross-spectrum in blocks `hop` samples apart, but for
    the delay that a drift adds between them (Wang and Doclo 2016).
    """
    count, n = blocks.shape[2], 8 << math.ceil(math.log2(2 * blocks.shape[-1]))
    pairs = torch.fft.ifft(magnitude(torch.fft.fft(blocks, 2 * count, 2)).square(), dim=2)
    agreement = torch.fft.irfft(pairs.narrow(2, 1, count - 1), n)
    drifts = torch.linspace(-most, most, 2 * _DRIFT_STEPS + 1, **alike(agreement))
    gaps = torch.arange(1, count, **alike(agreement)).unsqueeze(1)
    places = gaps * drifts * (hop * n / window_size(_WINDOW_MS, rate))
    low, high = (
        agreement.gather(-1, ((places.floor().long() + k) % n).expand(*agreement.shape[:-1], -1))
        for k in (0, 1)
    )
    by_gap = torch.lerp(low, high, places % 1)
    scores = by_gap.sum(2)
    best, index = scores.max(-1, keepdim=True)
    chance = agreement.square().mean(-1).sum(-1, keepdim=True).sqrt()
    sure = (best > _MIN_GAIN * scores.narrow(-1, _DRIFT_STEPS, 1)) & (
        best > _SIGNIFICANT_DRIFT * chance
    )
    found = (index - _DRIFT_STEPS).to(best) * (most / _DRIFT_STEPS)
    # A talker who sways, or one after another, can pass for a drift, but not between all blocks.
    turns = torch.arange(count, **alike(found)).unsqueeze(1) * torch.arange(
        blocks.shape[-1], **alike(found)
    )
    angles = turns * found.unsqueeze(-1) * (2 * math.pi * hop / window_size(_WINDOW_MS, rate))
    undone = blocks * torch.complex(angles.cos(), angles.sin())
    gains = (undone @ undone.mH - blocks @ blocks.mH).real.triu(1)
    for pairs, least in zip((gains, gains.tril(_NEAR_BLOCKS)), _MIN_AGREEING_SHARES, strict=True):
        sure &= (pairs.sum((2, 3)) > least * pairs.abs().sum((2, 3))).unsqueeze(-1)
    return sure * found


def correlations(mixture: Tensor, ref_mic: int, rate: int, reach: int) -> Tensor:
    """GCC-PHAT of each channel with the reference, at lags up to `reach`: (batch, mic, lag)."""
    return gcc_phat(mixture, mixture.narrow(1, ref_mic, 1), reach, _TOP_HZ / rate)


def clock_warnings(clocks: Clocks, rate: int, mics: Sequence[int] = ()) -> list[tuple[int, str]]:
    """(item, warning) for each channel with another clock; `mics` are the channels' numbers."""
    found = []
    for row, pairs in enumerate(torch.cat([clocks.offsets, clocks.drifts], -1).tolist()):
        for mic, (offset, drift) in zip(mics or range(len(pairs)), pairs, strict=True):
            side = "late" if offset > 0 else "early"
            faults = [f"is {abs(offset) / rate * 1000:.1f} ms {side}"]
            faults *= abs(offset) > MAX_DELAY * rate or not drift
            faults += [f"drifts by {drift * 1e6:.1f} ppm"] * bool(drift)
            text = f"channel {mic} {' and '.join(faults)}, as from another recorder"
            found += [(row, f"{text}; it was aligned first")] * bool(offset or drift)
    return found


def _offsets(mixture: Tensor, ref_mic: int, rate: int) -> Tensor:
    near = math.ceil(MAX_DELAY * rate)
    reach = min(int(MAX_OFFSET * rate), mixture.shape[-1] // 3)
    if reach <= near:
        return torch.zeros_like(mixture.narrow(-1, 0, 1))
    values = correlations(mixture, ref_mic, rate, reach).abs()
    best, index = values.max(-1, keepdim=True)
    acoustic = values.narrow(-1, reach - near, 2 * near + 1).amax(-1, keepdim=True)
    chance = values.square().mean(-1, keepdim=True).sqrt()
    offsets = (index - reach).to(best)
    sure = (best > 1.5 * acoustic) & (best > _MIN_PEAK_Z_SCORE * chance)
    sure &= offsets.abs() > _TABLE_SECONDS * rate
    if not sure.any():
        return sure * offsets
    # The edges of a call's turns line up at some lag too, as does its line echo.
    z = gabor_frame(mixture, rate, 64)(shift(mixture, offsets.long())).movedim(-1, 1)
    sure &= coherence(z).narrow(-1, ref_mic, 1) > _MIN_COHERENCE + 3 / z.shape[-1]
    doubtful = sure & (offsets.abs() <= _ROOM_SECONDS * rate)
    if doubtful.any():
        sure &= ~doubtful | _shared(mixture, ref_mic, rate, offsets)
    return sure * offsets


def _shared(mixture: Tensor, ref_mic: int, rate: int, offsets: Tensor) -> Tensor:
    """(batch, mic, 1): whether all sources have that delay, as they do a recorder's offset."""
    size, reach = min(rate // 2, mixture.shape[-1]), round((_ROOM_SECONDS + MAX_DELAY) * rate)
    blocks = mixture.unfold(-1, size, size)
    values = gcc_phat(blocks, blocks.narrow(1, ref_mic, 1), reach, _TOP_HZ / rate).abs()
    peaks, lags = values.max(-1)
    clear = peaks > _SIGNIFICANT_DRIFT * values.square().mean(-1).sqrt()
    near = (lags - reach - offsets).abs() <= MAX_DELAY * rate
    return (clear & near).sum(-1, keepdim=True) >= _MIN_BLOCK_SHARE * clear.sum(-1, keepdim=True)


class Slip(NamedTuple):
    """From about the sample `at`, a channel runs that many `samples` ahead of the first."""

    channel: int
    at: int
    samples: int


def block_lags(mixture: Tensor, rate: int) -> Tensor:
    """(..., mic, block) seconds by which each channel lags the first, each second; NaN in doubt."""
    size = min(rate, mixture.shape[-1])
    spectra = torch.fft.rfft(mixture.unfold(-1, size, size))[..., : _TOP_HZ * size // rate + 1]
    values = torch.fft.irfft(phat(spectra * spectra.narrow(-3, 0, 1).conj())).abs()
    peaks, lags = values.max(-1)
    clear = peaks > _MIN_PEAK_Z_SCORE * values.square().mean(-1).sqrt()
    seconds = ((lags / values.shape[-1] + 0.5) % 1 - 0.5).to(peaks) * (size / rate)
    return seconds.masked_fill(~clear, torch.nan)


def slips(lags: Tensor, rate: int) -> list[Slip]:
    """Where each channel's (mic, block) `block_lags` first change for good.

    Only close microphones show it: far ones have another lag for each talker.
    """
    found = []
    for channel, row in enumerate(lags.tolist()):
        known = [(block, lag) for block, lag in enumerate(row) if abs(lag) < _MAX_DROPOUT_SECONDS]
        first = sum(1 for _ in takewhile(lambda x: abs(x[1]) < _MAX_ARRAY_LAG_SECONDS, known))
        later = [lag for _, lag in known[first:]]
        if first and len(later) > 1 and min(map(abs, later)) > MAX_DELAY:
            jump = median(later[:3]) - median(lag for _, lag in known[:first])
            steady = sum(abs(a - b) < _MAX_ARRAY_LAG_SECONDS for a, b in pairwise(later))
            at = (known[first - 1][0] + known[first][0] + 1) * rate // 2
            found += [Slip(channel, at, round(-jump * rate))] * (steady > 0.7 * (len(later) - 1))
    return found


@torch.no_grad()
def exact_slip(pair: Tensor, at: int, samples: int, rate: int) -> tuple[int, int]:
    """Where the first of (2, time) lost samples and how many, from a rough guess of both."""
    length, reach = pair.shape[-1], math.ceil(_MAX_ARRAY_LAG_SECONDS * rate)
    first, stop = max(0, at - 2 * rate), min(length, at + 2 * rate)
    moved = torch.stack([pad(pair[0], (samples, 0))[:length], pair[1]])
    # The room is the same before and after, and so is the channels' cross-spectrum.
    before = relative_phases(pair[None, :, : max(at, rate // 2)], 1, rate)[0, 0].sum(0)
    after = relative_phases(moved[None, :, min(at, length - rate // 2) :], 1, rate)[0, 0].sum(0)
    agreement = torch.fft.irfft(before * after.conj(), window_size(_WINDOW_MS, rate))
    samples += int(agreement.roll(reach)[: 2 * reach + 1].argmax()) - reach
    # Low frequencies are alike at both microphones, while those are in step.
    own, other = (x / x.std() for x in sliding_mean(pair, max(1, rate // 1000), -1))
    early, late = ((own - x).square()[first:stop] for x in (other, pad(other, (-samples, samples))))
    return first + int((early - late).cumsum(0).argmin()), samples
