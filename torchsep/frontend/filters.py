"""Checks of given filters: whether they belong to the recording, and how far to trust them.

A room colours the relations between its microphones in fine detail along frequency. That detail
is a fingerprint, which the filters and the recording must share. A short trial of learned PALM then
shows how far they are off.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from itertools import combinations, permutations

import numpy as np
import torch
from torch import Tensor

from torchsep.algebra import alike, item_sum, matvec, power, sliding_mean
from torchsep.config import Config
from torchsep.dsp.signals import direct_path, shift
from torchsep.dsp.stft import gabor_frame
from torchsep.models.palm import Estimate, log_misalignment
from torchsep.models.rirs import Circle
from torchsep.operators.convolution import ridge_inverse
from torchsep.operators.subband import subband_kernels

NO_FIT = (
    "the filters do not fit this recording in any order of its channels: they may be from "
    "another room, or the microphones have moved"
)

# The first window is for short filters, and the second for those of a room.
_WINDOWS_MS = (48, 256)
# Only the lowest bins are compared, since they change least when a source moves.
_N_LOW_BINS = 200
_DETAIL_BINS = 17
_MAX_MICS = 16
# With more microphones, the channel order is improved by pairwise exchanges.
_MAX_EXHAUSTIVE_MICS = 5
_MIN_FRAMES = 24
# Filters without reverberation have less fine detail than this, relative to the smooth part.
_MIN_DETAIL = 0.05
_FITTING_CORRELATION, _MIN_IMPROVEMENT, _UNRELATED_CORRELATION = 0.3, 0.08, 0.18
_USUAL_SOURCES = 3
# The fingerprints of the recording's two halves must correlate at least this well.
_MIN_SELF_CORRELATION = 0.2
# In an ill-conditioned band the filters have this many times their usual power, and the sources
# less than this share of theirs.
_ILL_CONDITIONED_GAIN, _ILL_CONDITIONED_POWER = 20, 0.03

Order = tuple[int, ...]

# A refit changes even exact filters, by this power of the number of microphones.
_MIC_EXPONENT = 0.6
# An inverse filter that is this close to the trial is better than the trial.
_MAX_INVERSE_ERROR = 2e-3
_UNEXPLAINED, _COHERENT = 1e-3, 0.01
# A larger ridge would itself cause crosstalk in the inverse for four microphones.
_PLAIN_RIDGE = 1e-7
_COHERENCE_MS = 128
# A shorter recording is not enough to correct its filters.
_MIN_SECONDS = 1.5


@dataclass(frozen=True)
class FilterCheck:
    """Whether the filters match the recording.

    Attributes:
        order: The recording's channels in the order of the filters', if that is another.
        unrelated: No order fits.
    """

    order: Order | None = None
    unrelated: bool = False

    @property
    def warning(self) -> str | None:
        """What to tell the user, if anything."""
        if self.order is None:
            return NO_FIT if self.unrelated else None
        return (
            "the filters do not fit this recording, but would with its channels in the order "
            f"{','.join(map(str, self.order))} (counting from 0)"
        )


def window_for(taps: int, rate: int) -> int:
    """The milliseconds of the STFT in which filters of that length are judged."""
    return _WINDOWS_MS[1000 * taps / rate > 2 * _WINDOWS_MS[0]]


def judge(
    mixture: Tensor, observed: Tensor, filters: Tensor, rate: int, window_ms: int
) -> list[FilterCheck]:
    """A check of each item's (mic, source, tap) filters, whose sources have unit energy."""
    if not 2 <= mixture.shape[1] <= _MAX_MICS:
        return [FilterCheck()] * len(mixture)
    tables, reliable = _correlations(mixture, observed, filters, rate, window_ms)
    # NumPy, because a search for each item must not cost tensor operations for each.
    pairs = zip(tables.cpu().numpy(), reliable.tolist(), strict=True)
    return [_verdict(table, filters.shape[2]) if sure else FilterCheck() for table, sure in pairs]


@torch.no_grad()
def _correlations(
    mixture: Tensor, observed: Tensor, filters: Tensor, rate: int, window_ms: int
) -> tuple[Tensor, Tensor]:
    """(batch, mic, mic, mic, mic) correlations of channel pairs, and whether they are reliable."""
    frame = gabor_frame(mixture, rate, window_ms)
    bins, energy = min(_N_LOW_BINS, frame.n_bins), filters.square().sum((1, 2))
    filters = shift(filters, direct_path(energy, 0.01).view(-1, 1, 1, 1))
    paths = subband_kernels(filters, frame, 0, 0, 1).squeeze(-2).narrow(-1, 0, bins)
    z = frame(mixture).narrow(-1, 0, bins)
    loudness = power(z).sum(1, keepdim=True)
    # Loud points count alike, so that one source does not speak for all.
    quiet = loudness.mean(2, keepdim=True) + 1e-3 * loudness.mean((2, 3), keepdim=True) + 1e-12
    z = z * (loudness + quiet).rsqrt()
    (heard, _), (expected, share) = _detail(z), _detail(paths)
    late = torch.arange(frame.n_frames, **alike(quiet)) * frame.hop > observed.sum(-1, True) / 2
    one, other = (_detail(z * half.unsqueeze(-1))[0] for half in (late, ~late))
    repeats = (one * other.conj()).real.sum((1, 2, 3)) > _MIN_SELF_CORRELATION
    tables = (heard.flatten(1, 2) @ expected.flatten(1, 2).mH).real
    frames = (loudness.sum(-1) > 1e-6 * loudness.sum(-1).amax(-1, keepdim=True)).sum((1, 2))
    n_mics, reliable = z.shape[1], repeats & (frames >= _MIN_FRAMES) & (share > _MIN_DETAIL)
    return tables.view(-1, *[n_mics] * 4), reliable


def _detail(z: Tensor) -> tuple[Tensor, Tensor]:
    """The (batch, mic, mic, bin) fingerprint of (batch, mic, any, bin), and its (batch,) share."""
    by_bin = z.permute(0, 3, 1, 2)
    scatter = (by_bin @ by_bin.mH).permute(0, 2, 3, 1)
    level = power(z).sum((1, 2), keepdim=True)
    scatter = scatter / (level + 1e-12)
    inside = sliding_mean(torch.ones_like(level), _DETAIL_BINS, -1)
    detail = scatter - sliding_mean(scatter, _DETAIL_BINS, -1) / inside
    size = power(detail).sum((1, 2), keepdim=True)
    overall = power(scatter - scatter.mean(-1, keepdim=True)).sum((1, 2, 3))
    share = size.sum((1, 2, 3)) / (overall + 1e-6)
    detail = detail * (size + sliding_mean(size, _DETAIL_BINS, -1) + 1e-12).rsqrt()
    return detail * (power(detail).sum((1, 2, 3), keepdim=True) + 1e-12).rsqrt(), share


def _verdict(table: np.ndarray, n_sources: int) -> FilterCheck:
    given = tuple(range(len(table)))
    best = _best_order(table)
    as_given, at_best = _scores(table, [given, best]).tolist()
    if at_best > _FITTING_CORRELATION and at_best > as_given + _MIN_IMPROVEMENT:
        return FilterCheck(order=best)
    # One talker alone shares only so much with the fingerprint of all.
    return FilterCheck(
        unrelated=as_given < _UNRELATED_CORRELATION * min(1, _USUAL_SOURCES / n_sources) ** 0.5
    )


def _best_order(table: np.ndarray) -> Order:
    mics = range(len(table))
    if len(table) <= _MAX_EXHAUSTIVE_MICS:
        return _best_of(table, list(permutations(mics)))
    # A rotated or mirrored ring is many exchanges away, so those are tried first.
    turned = [(*mics[first:], *mics[:first]) for first in mics]
    best = _best_of(table, turned + [order[::-1] for order in turned])
    while True:
        exchanged = [
            tuple(best[{a: b, b: a}.get(mic, mic)] for mic in mics)
            for a, b in combinations(mics, 2)
        ]
        if (better := _best_of(table, [best, *exchanged])) == best:
            return best
        best = better


def _best_of(table: np.ndarray, orders: list[Order]) -> Order:
    return orders[int(_scores(table, orders).argmax())]


def _scores(table: np.ndarray, orders: list[Order]) -> np.ndarray:
    """(order,): the correlation with the recording's channels taken in each order."""
    channels, mics = np.array(orders), np.arange(len(table))
    return np.sum(table[channels[:, :, None], channels[:, None], mics[:, None], mics], (1, 2))


@torch.no_grad()
def excess_gain(mixture: Tensor, filters: Tensor, rate: int) -> Tensor:
    """(batch, bin): the log of the filters' power over their usual one, in ill-conditioned bands.

    Filters that were fitted where the sources had no energy have huge gains there.
    """
    gain, heard = (
        power(gabor_frame(x, rate, 64, 0.75)(x)).sum((1, -2)) + 1e-12
        for x in (filters, mixture.unsqueeze(2))
    )
    # Usual among the frequencies that were heard, as the filters may lack all others.
    bin_weights = heard.pow(0.25) / heard.pow(0.25).sum(-1, keepdim=True)
    excess = (gain.log() - (gain.log() * bin_weights).sum(-1, keepdim=True)).amax(1)
    sent = heard.squeeze(1) * (-excess).exp()
    usual = sent.square().sum(-1, keepdim=True) / sent.sum(-1, keepdim=True).clamp_min(1e-20)
    return excess * (
        (excess.exp() > _ILL_CONDITIONED_GAIN) & (sent < _ILL_CONDITIONED_POWER * usual)
    )


class Trust(IntEnum):
    """How far given filters can be trusted."""

    EXACT = 0
    NEAR = 1
    FAR = 2
    NONE = 3


def trust_of(band: Circle, trial: Estimate, config: Config) -> Tensor:
    """(batch,) values of `Trust`, from the low band and its estimate after one refit.

    Noise counts as an error of the filters, as the methods for exact ones take it to be white.
    """
    n_mics, n_sources = trial.response.shape[1:3]
    count = trial.log_error.shape[-1]
    # A move shows most in the upper half of the band.
    turned, expected = (
        x[..., count // 2 :].mean((1, 2))
        for x in (log_misalignment(trial.response, band.response, count), trial.log_error)
    )
    # Music and noise make any refit stray, and the network expects that.
    wrong = turned - expected > math.log(
        config.inexact_filters * max(1, n_mics / 2) ** _MIC_EXPONENT
    )
    far = (turned > math.log(config.far_filters)) & (turned > expected)
    wrong |= trial.ridge.log().mean((1, 2)) > math.log(config.noisy_filters)
    if n_sources <= n_mics:
        wrong = _spoils_the_inverse(band, trial)
        far &= wrong
    enough = band.mask.sum((1, 2)) > _MIN_SECONDS * band.rate
    return torch.where(far, int(Trust.FAR), wrong.long()) * enough


def _spoils_the_inverse(band: Circle, trial: Estimate) -> Tensor:
    """With enough microphones, a sound inverse beats any network, whatever the sources are.

    It is sound if it agrees with the trial, or explains all of the mixture by unrelated sources.
    """
    inverse = ridge_inverse(band.response, _PLAIN_RIDGE * band.response.shape[2])
    mixture = torch.fft.rfft(band.target, norm="ortho")
    sources = matvec(inverse, mixture)
    images, learned = band.response.transpose(1, 2) * sources.unsqueeze(2), trial.image_spectra()

    def energy(spectra: Tensor) -> Tensor:
        signals = torch.fft.irfft(spectra.flatten(1, -2), band.length)
        return item_sum((signals * band.mask).square())

    differs = energy(learned - images) > _MAX_INVERSE_ERROR * energy(learned)
    unexplained = energy(mixture - images.sum(1)) > _UNEXPLAINED * energy(mixture)
    return differs & (unexplained | _related(band, torch.fft.irfft(sources, band.length)))


def _related(band: Circle, sources: Tensor) -> Tensor:
    """Whether (batch, source, circle) are more coherent than they are a few frames apart."""
    frame, count = gabor_frame(sources, band.rate, _COHERENCE_MS), sources.shape[1]
    z = frame(sources * band.mask).permute(0, 3, 1, 2)
    z = z * (power(z).sum(-1, keepdim=True) + 1e-20).rsqrt()
    together, apart = (power(z @ z.roll(lag, -1).mH).mean(1).triu(1).sum((1, 2)) for lag in (0, 4))
    frames = band.mask.sum((1, 2)) / frame.hop
    return together - apart > math.comb(count, 2) * (_COHERENT + 0.5 / frames)
