"""How `auto` finds out how far to trust the filters."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsep import hardware
from torchsep.algebra import power
from torchsep.methods.base import Batch, Separator
from torchsep.methods.batching import by_group
from torchsep.methods.informed.learned_palm import LearnedPALM
from torchsep.methods.informed.parts.fit import Verdict
from torchsep.methods.refitting.model import Part
from torchsep.methods.result import Separation

_NOTICEABLE = 0.003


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
