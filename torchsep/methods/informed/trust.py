"""How `auto` finds out how far to trust the filters."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsep import hardware
from torchsep.algebra import item_sum, magnitude, matvec
from torchsep.methods.base import Batch, Separator
from torchsep.methods.batching import by_group
from torchsep.methods.blind.parts.alignment import best_permutation
from torchsep.methods.blind.parts.delays import MAX_DELAY, correlation_peak
from torchsep.methods.informed.learned_palm import LearnedPALM
from torchsep.methods.informed.parts.fit import Verdict
from torchsep.methods.refitting.circle import Circle
from torchsep.methods.refitting.solver import Estimate, log_share_astray
from torchsep.methods.result import Separation
from torchsep.operators import fast_length
from torchsep.operators.convolution import ridge_inverse

_SURPRISING = 1.2
_NOISY = 0.1  # the network's ridge
_AS_GOOD = 4e-3  # an inverse that is this close to the trial is better than the trial
_PLAIN_RIDGE = 3e-4
_EARLY_SECONDS = 0.1


def as_far_as_trusted(
    batch: Batch, verdicts: Sequence[Verdict], exact: Separator, palm: LearnedPALM
) -> Separation:
    """Each item by `exact` if a trial on the low band finds nothing to correct, else by `palm`.

    Filters that fit another order of the channels are put in that order first.
    """
    assert batch.filters is not None
    if any(verdict.order for verdict in verdicts):
        given = range(batch.mixture.shape[1])
        orders = torch.tensor([verdict.order or given for verdict in verdicts]).argsort(1)
        rows = orders.to(batch.filters.device).view(*orders.shape, 1, 1)
        batch = replace(batch, filters=batch.filters.take_along_dim(rows, 1))
    with torch.no_grad():
        wrong = hardware.read_rows(_needs_correcting(*palm.trial(batch)), True)
    return by_group(wrong, lambda key, rows: (palm if key else exact).separate(batch.select(rows)))


def _needs_correcting(band: Circle, trial: Estimate) -> Tensor:
    """(batch,). The methods for exact filters also lose in noise, which they take to be white."""
    n_mics, n_sources = trial.response.shape[1:3]
    noisy = trial.ridge.log().mean((1, 2)) > math.log(_NOISY)
    doubtful = noisy | (_surprise(band, trial) > math.log(_SURPRISING))
    if n_sources > n_mics:
        return doubtful
    return doubtful | (_disagreement(band, trial) > _AS_GOOD)


def _surprise(band: Circle, trial: Estimate) -> Tensor:
    """The log of how far the refit turned the filters, over the error that the network expects.

    Music and noise make any refit stray, and the network knows that. A move shows most in the
    upper half of the band.
    """
    count = trial.log_error.shape[-1]
    turned = log_share_astray(trial.response, band.response, count)
    return (turned - trial.log_error)[..., count // 2 :].mean((1, 2))


def _disagreement(band: Circle, trial: Estimate) -> Tensor:
    """The share of the images' energy by which those of the plain inverse differ."""
    inverse = ridge_inverse(band.response, _PLAIN_RIDGE * band.response.shape[2])
    sources = matvec(inverse, torch.fft.rfft(band.target, norm="ortho"))
    learned = trial.image_spectra()
    gap = learned - band.response.transpose(1, 2) * sources.unsqueeze(2)
    apart, total = (
        item_sum((torch.fft.irfft(x, band.length) * band.mask.unsqueeze(1)).square())
        for x in (gap, learned)
    )
    return apart / (total + 1e-12)


def in_the_order_of(batch: Batch, blind: Separation, rate: int) -> Separation:
    """A blind result's signals, each in the place of the filters whose delays are nearest.

    That also keeps a source in its place from one chunk to the next.
    """
    assert batch.filters is not None
    assert blind.tdoas is not None
    size = 2 * fast_length(round(_EARLY_SECONDS * rate))
    spectra = torch.fft.rfft(batch.filters.detach().transpose(1, 2), size)
    cross = spectra * spectra.narrow(2, 0, 1).conj()
    own, _ = correlation_peak(cross / magnitude(cross), rate / size, MAX_DELAY)
    gaps = (own.unsqueeze(2) - blind.tdoas.unsqueeze(1)).square().sum(-1)
    order = best_permutation(-gaps * rate**2).argmax(-1).unsqueeze(-1)
    images = blind.images.take_along_dim(order.unsqueeze(-1), 1)
    return Separation(blind.sources.take_along_dim(order, 1), images)
