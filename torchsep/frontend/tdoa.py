"""Locating sources by their time differences of arrival (TDOAs) and levels, with no geometry.

Each frame proposes a delay and a gain for every microphone. The proposals that between them explain
most of the onsets are the sources. Both hold at every frequency, so all bins share one order.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchsep.algebra import magnitude, matvec, planes, power, take_rows
from torchsep.dsp.correlation import correlation_peak
from torchsep.dsp.noise import noise_floor
from torchsep.fusion import fused, is_fusing
from torchsep.operators import GaborFrame

WINDOW_MS = 32
# This is the largest TDOA in seconds, and corresponds to two metres.
MAX_DELAY = 0.006

_BAND_HZ = (200, 7000)
# For each stretch of frames, up to a few: sampling keeps the cost within bounds at any length.
_PROPOSALS, _POINTS_PER_BIN = 128, 96
# A short recording has few onsets, and needs no more proposals or points than this.
_MIN_SAMPLED = 48
_STRETCH_FRAMES, _MAX_STRETCHES = 1024, 3
# A bin with less than this share of the mean power is taken to be empty.
_EMPTY_BIN_POWER = 3e-5
_SHARPNESS = 4.0
# A chosen talker covers points more widely, with this share of that sharpness.
_COVER_SHARPNESS = 0.4
# Below this correlation at lag 0, a microphone has the opposite polarity.
_INVERTED_CORRELATION = -0.3
# A temporary of this size stays in a CPU's cache.
_CPU_ENTRIES = 1 << 18


def onsets(powers: Tensor) -> Tensor:
    """The share of each (..., frame) power that is neither reverberation nor noise."""
    padded, count = pad(powers, (2, 0)), powers.shape[-1]
    ringing = torch.maximum(padded.narrow(-1, 1, count) / 2, padded.narrow(-1, 0, count))
    return (1 - (ringing + 3 * noise_floor(powers) + 1e-10) / (powers + 1e-12)).clamp_min(0)


def unit_vectors(z: Tensor) -> Tensor:
    """Complex (batch, bin, mic, frame), scaled to a mean power of 1 over the microphones."""
    return z * (power(z).mean(2, keepdim=True) + 1e-18).rsqrt()


@dataclass(frozen=True)
class Phases:
    """Time-frequency bins, without their level.

    Attributes:
        units: Complex (batch, bin, mic, frame), from `unit_vectors`.
        weights: (batch, bin, 1, frame): how much each point counts.
        spacing: Hz between bins.
    """

    units: Tensor
    weights: Tensor
    spacing: float

    @classmethod
    def of_onsets(cls, signals: Tensor, frame: GaborFrame, rate: int) -> "Phases":
        """The points of (batch, mic, time) in the band of speech, weighed as onsets."""
        spacing = rate / frame.size
        low, high = (min(int(hz / spacing) + 1, frame.n_bins) for hz in _BAND_HZ)
        z = frame(signals).narrow(-1, 0, high).permute(0, 3, 1, 2).contiguous()
        inside = torch.arange(high, device=z.device).view(-1, 1, 1) >= min(low, high // 2)
        powers = power(z).mean(2, keepdim=True)
        # An empty band holds only a resampler's images, whose phases are those of other bins.
        level = powers.mean(-1, keepdim=True)
        audible = level / (level + _EMPTY_BIN_POWER * level.mean(1, keepdim=True) + 1e-20)
        return cls(unit_vectors(z), onsets(powers) * (inside * audible), spacing)

    def strongest(self, count: int) -> "Phases":
        """That many points of each bin."""
        weights, index = self.weights.topk(min(count, self.weights.shape[-1]))
        return Phases(self.units.take_along_dim(index, -1), weights, self.spacing)

    def within(self, masks: Tensor, spacing: float) -> "Phases":
        """Weighed by (batch, 1, bin, frame) masks of another STFT, whose bins have that spacing."""
        bins = round(self.weights.shape[1] * self.spacing / spacing)
        inside = interpolate(masks[:, :, :bins], self.weights.shape[1::2], mode="bilinear")
        return Phases(self.units, self.weights * inside.transpose(1, 2), self.spacing)

    def steering(self, locations: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, ..., 2, mic) locations to the (batch, bin, ..., mic) parts of their weights."""
        delays, gains = locations.unsqueeze(1).unbind(-2)
        bins = torch.arange(self.units.shape[1], device=delays.device, dtype=delays.dtype)
        angles = bins.view(-1, *[1] * (delays.ndim - 2)) * (2 * math.pi * self.spacing * delays)
        return gains * angles.cos(), gains * angles.sin()

    def beams(self, locations: Tensor) -> Tensor:
        """Delay-and-sum toward (batch, talker, 2, mic) locations: (batch, bin, talker, frame)."""
        return torch.complex(*self.steering(locations)) @ self.units

    def beam_powers(self, locations: Tensor) -> Tensor:
        """The power of `beams`. Real products give its parts apart, which are quick to square."""
        weights, (real, imag) = torch.cat(self.steering(locations), -1), planes(self.units)
        parts = (weights @ torch.cat(x, 2) for x in ((real, -imag), (imag, real)))
        return _summed_squares(*parts)

    def fits(self, powers: Tensor, sharpness: Tensor) -> Tensor:
        """1 where a point comes from a location, and near 0 if unrelated. Overwrites `powers`."""
        n_mics = self.units.shape[2]
        slope = sharpness / (n_mics * (n_mics - 1))
        return _exponential(powers, slope, slope * -(n_mics**2))

    def sharpness(self, powers: Tensor) -> Tensor:
        """(batch, bin, 1, 1): high where close microphones leave little misfit to tell by."""
        n_mics = self.units.shape[2]
        misfit = (n_mics - powers.mean(2, keepdim=True) / n_mics) / (n_mics - 1)
        total = (misfit * self.weights).sum(-1, keepdim=True)
        return _SHARPNESS / (total / (self.weights.sum(-1, keepdim=True) + 1e-9) + 0.05)

    def weighted_fits(self, locations: Tensor) -> tuple[Tensor, Tensor]:
        """The `fits` of many locations times the points' weights, and their sharpness."""
        powers = self.beam_powers(locations)
        sharpness = self.sharpness(powers) * (2 if locations.shape[-1] == 2 else 1)
        return self.fits(powers, sharpness).mul_(self.weights), sharpness

    def delays(self, ref_mic: int) -> Tensor:
        """(batch, mic): the seconds by which all points together lag `ref_mic`."""
        cross = (self.units * (self.units.narrow(2, ref_mic, 1).conj() * self.weights)).sum(-1)
        return correlation_peak(cross.mT, self.spacing, MAX_DELAY)[0]


@fused
def _summed_squares(real: Tensor, imag: Tensor) -> Tensor:
    return real.square_().addcmul_(imag, imag)


@fused
def _exponential(x: Tensor, slope: Tensor, offset: Tensor) -> Tensor:
    return torch.addcmul(offset, x, slope, out=x).exp_()


def coverage(fits: Tensor, covered: Tensor) -> Tensor:
    """What each location explains together with those so far, as (batch, part, location).

    Shapes: (batch, part, location, point) and (batch, part, 1, point).
    """
    size = max(1, _CPU_ENTRIES // fits[:, 0].numel()) if fits.is_cpu else fits.shape[1]
    if is_fusing() or size >= fits.shape[1]:
        return _coverage(fits, covered)
    return torch.cat([*map(_coverage, fits.split(size, 1), covered.split(size, 1))], 1)


@fused
def _coverage(fits: Tensor, covered: Tensor) -> Tensor:
    return fits.maximum(covered).sum(-1)


def widened(fits: Tensor, weights: Tensor, exponent: float) -> Tensor:
    """`weighted_fits` with that share of their sharpness."""
    return weights * (fits / weights.clamp_min(1e-30)) ** exponent


def likeness(one: Tensor, other: Tensor) -> Tensor:
    """(batch, a, mic) and (batch, b, mic) delays to (batch, a, b): 1 if equal, 0 if far apart.

    It is the share of the band of speech in which one's beam would pass the other.
    """
    one, other = (x[..., :: -(-x.shape[-1] // 8)] for x in (one, other))  # eight mics are plenty
    gaps = one.unsqueeze(2) - other.unsqueeze(1)
    pairs, n_mics = (
        torch.sinc(2 * _BAND_HZ[1] * (gaps.unsqueeze(-1) - gaps.unsqueeze(-2))),
        one.shape[-1],
    )
    return (pairs.sum((-2, -1)) - n_mics) / (n_mics * (n_mics - 1))


@torch.no_grad()
def locate(phases: Phases, count: int, effort: float = 1) -> Tensor:
    """The `count` locations that explain the most onsets between them. `effort` scales the search.

    They are (batch, talker, 2, mic): the delays in seconds, and gains with a mean square of 1.
    """
    n_frames = phases.units.shape[-1]
    stretches = min(math.ceil(n_frames / _STRETCH_FRAMES), _MAX_STRETCHES)
    n_proposals, n_points = (
        min(round(effort * stretches * n), max(n_frames // share, _MIN_SAMPLED))
        for n, share in ((_PROPOSALS, 3), (_POINTS_PER_BIN, 4))
    )
    proposals = propose(phases, n_proposals)
    points = phases.strongest(n_points)
    fits, sharpness = points.weighted_fits(proposals)
    found = take_rows(proposals, _cover(fits, points.weights, count))
    for _ in range(2):  # each talker takes the points that fit it best, and is fitted to those
        beams = points.beams(found)
        fit = points.fits(power(beams), sharpness)
        own = (fit >= fit.amax(2, keepdim=True)) * fit.sqrt() * points.weights
        cross = (beams.conj() * (own / magnitude(beams))) @ points.units.mT
        energies = (own @ power(points.units).mT).sum(1)
        delays, signs, _ = _located(cross.permute(0, 2, 3, 1), points.spacing, 2)
        found = torch.stack([delays - delays.narrow(-1, 0, 1), signs * _gains(energies)], 2)
    return found


def _located(cross: Tensor, spacing: float, reach: float = 1) -> tuple[Tensor, Tensor, Tensor]:
    """Delays, polarities and peaks of (..., bin) cross-spectra."""
    inverted = torch.real(cross).sum(-1) < _INVERTED_CORRELATION * magnitude(cross).sum(-1)
    signs = 1 - 2 * inverted.to(torch.real(cross))
    delays, heights = correlation_peak(cross * signs.unsqueeze(-1), spacing, reach * MAX_DELAY)
    return delays, signs, heights


def _gains(energies: Tensor) -> Tensor:
    energies = energies + 1e-9
    return (energies / energies.mean(-1, keepdim=True)).sqrt()


def propose(phases: Phases, count: int) -> Tensor:
    """(batch, proposal, 2, mic): the locations of the frames whose microphones agree the most."""
    mass = phases.weights.sum(1).squeeze(1)
    mass, frames = mass.topk(min(4 * count, mass.shape[-1]))
    units, weights = (
        x.gather(-1, frames.view(len(frames), 1, 1, -1).expand(*x.shape[:-1], -1))
        for x in (phases.units, phases.weights)
    )
    first, others = units.tensor_split([1], 2)
    cross = (others * (first.conj() * weights)).permute(0, 3, 2, 1).contiguous()
    delays, signs, heights = _located(cross, phases.spacing)
    gains = _gains((power(units) * weights).sum(1).mT)
    merit = (heights / (gains[..., 1:] * gains[..., :1]).clamp_min(0.1)).mean(-1)
    best = (merit * (mass + 10).rsqrt()).topk(min(count, merit.shape[-1])).indices
    found = torch.stack([pad(delays, (1, 0)), gains * pad(signs, (1, 0), value=1)], 2)
    return take_rows(found, best)


def _cover(fits: Tensor, weights: Tensor, count: int) -> Tensor:
    """Choose (batch, count) rows of `weighted_fits` greedily, then try to swap each.

    A chosen row also covers the points that it nearly fits. Otherwise those of a loud talker would
    be worth a second and a third row, ahead of a quiet talker's.
    """
    chosen: list[Tensor] = []
    rows = [torch.zeros_like(weights)]
    for turn in range(2 * count if count > 1 else 1):
        if turn >= count:
            del chosen[0], rows[1]
        covered = torch.cat(rows, 2).amax(2, keepdim=True)
        chosen.append(coverage(fits, covered).sum(1).argmax(1, keepdim=True))
        own = fits.gather(2, chosen[-1].view(-1, 1, 1, 1).expand_as(weights))
        rows.append(widened(own, weights, _COVER_SHARPNESS))
    return torch.cat(chosen, 1)


class Steered:
    """Masks of (batch, mic, frame, bin) by where its points come from.

    Args:
        z: The STFT.
        over_floor: (batch, 1, bin, frame): its power, over the noise floor of its bin.
        spacing: Hz between its bins.
    """

    def __init__(self, z: Tensor, over_floor: Tensor, spacing: float) -> None:
        z, over_floor = z.detach(), over_floor.detach()
        self.sounding = (1 - 2 / over_floor.transpose(1, 2)).clamp(0.02, 0.98)
        units = unit_vectors(z.permute(0, 3, 1, 2).contiguous())
        self.phases = Phases(units, torch.ones_like(self.sounding), spacing)

    def masks(self, locations: Tensor) -> Tensor:
        """(batch, talker + 1, bin, frame); the last is the noise's.

        `locations` are those of `locate`, or (batch, step, talker, 2, mic) at equal steps in time.
        """
        phases, locations = self.phases, locations.detach()
        powers = phases.beam_powers(locations) if locations.ndim == 4 else self._along(locations)
        fits = phases.fits(powers, phases.sharpness(powers)).mul_(self.sounding)
        masks = torch.cat([fits, 0.12 - 0.1 * self.sounding], 2)
        return (masks / masks.sum(2, keepdim=True)).transpose(1, 2)

    def _along(self, paths: Tensor) -> Tensor:
        units = self.phases.units
        n_steps, n_frames = paths.shape[1], units.shape[-1]
        steps = torch.arange(n_frames, device=paths.device) * n_steps // n_frames
        weights = torch.complex(*self.phases.steering(paths)).movedim(2, -1)
        each = weights.gather(-1, steps.expand(*weights.shape[:-1], -1))
        return power(matvec(each, units))
