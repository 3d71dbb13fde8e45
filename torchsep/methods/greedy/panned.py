"""Telling a panned studio mix from a recording in a room."""

import torch
from torch import Tensor

from torchsep.algebra import power
from torchsep.methods.frames import gabor_frame

_WINDOW_MS = 64
_PANNED_BELOW = 0.04


@torch.no_grad()
def is_panned(mixture: Tensor, rate: int) -> Tensor:
    """(batch,): whether the channels of (batch, 2, time) differ in level, but not in phase."""
    left, right = gabor_frame(mixture, rate, _WINDOW_MS)(mixture).flatten(2).unbind(1)
    total = power(left) + power(right)
    strong = total.topk(max(2, total.shape[1] // 10)).indices
    phase, balance = (
        (x / (total + 1e-12)).gather(1, strong)
        for x in (2 * (left * right.conj()).imag, power(left) - power(right))
    )
    quartile = phase.abs().kthvalue(max(1, phase.shape[1] // 4)).values
    panned: Tensor = quartile + 1e-4 < _PANNED_BELOW * balance.std(1)
    return panned
