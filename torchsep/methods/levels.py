"""Methods work at unit power, so that none of their constants depends on the level."""

import torch
from torch import Tensor


def unit_power(x: Tensor, dims: tuple[int, ...], count: Tensor | int) -> tuple[Tensor, Tensor]:
    """`x` over its level, and that level, at which `count` samples along `dims` have unit power.

    Dividing by the peak first keeps the squares in range. Silence gets a level of 1.
    """
    peak = x.detach().abs().amax(dims, keepdim=True)
    live = peak > 1e-25
    peak = torch.where(live, peak, 1)
    x = x * (live / peak)
    rms = torch.where(live, x.square().sum(dims, keepdim=True) / count, 1).sqrt()
    return x / rms, peak * rms
