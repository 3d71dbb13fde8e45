"""The filters that a method was given."""

import torch
from torch import Tensor

from torchsep.methods.base import Batch
from torchsep.methods.levels import unit_power


def filters_of(batch: Batch, equalise: bool = True) -> tuple[Tensor, Tensor]:
    """(batch, mic, source, tap) filters, and the (batch, source, 1) gains taken out of them.

    Equalising gives every source unit energy at the average microphone, so that the scale of its
    filters has no say in how much of the mixture it gets.
    """
    assert batch.filters is not None
    if not equalise:
        return batch.filters, torch.ones_like(batch.filters[:, 0, :, :1])
    filters, gains = unit_power(batch.filters, (1, 3), batch.filters.shape[1])
    return filters, gains.squeeze(1)
