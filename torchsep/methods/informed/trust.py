"""How `auto` finds out how far to trust the filters."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsep import hardware
from torchsep.algebra import magnitude, power
from torchsep.methods.base import Batch, Separator
from torchsep.methods.batching import by_group
from torchsep.methods.blind.parts.alignment import best_permutation
from torchsep.methods.blind.parts.delays import MAX_DELAY, correlation_peak
from torchsep.methods.informed.learned_palm import LearnedPALM
from torchsep.methods.informed.parts.fit import Verdict
from torchsep.methods.refitting.model import Part
from torchsep.methods.result import Separation
from torchsep.operators import fast_length

_NOTICEABLE = 0.003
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
    low = palm.lowest(batch)

    def run(wrong: bool, rows: list[int]) -> Separation:
        part = batch.select(rows)
        return palm.separate(part, low.select(rows)) if wrong else exact.separate(part)

    return by_group(hardware.read_rows(correction(low) > _NOTICEABLE, True), run)


@torch.no_grad()
def correction(low: Part) -> Tensor:
    """(batch,): the share of the images' energy whose direction the refits have changed."""
    given, found = low.band.response, low.estimate.response
    energy = power(found).sum(1)
    along = power((given.conj() * found).sum(1)) / (power(given).sum(1) + 1e-9)
    sent = low.band.smoothed(power(torch.fft.rfft(low.estimate.sources)), 50).sqrt()
    return ((energy - along) * sent).sum((1, 2)) / ((energy * sent).sum((1, 2)) + 1e-12)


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
