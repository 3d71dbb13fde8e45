"""What a plain measure, and the best that a linear demixing could do, give for comparison."""

import torch
from torch import Tensor


def snr(truth: Tensor, estimate: Tensor) -> Tensor:
    """Of (..., time), in dB. It forgives neither a gain nor a filter."""
    error = (truth - estimate).square().sum(-1).clamp_min(1e-20)
    return 10 * (truth.square().sum(-1) / error).log10()


def linear_snr(truth: Tensor, mixture: Tensor) -> Tensor:
    """`snr` of the sums of (..., mic, time) channels that are closest to (..., source, time)."""
    return snr(truth, truth @ torch.linalg.pinv(mixture) @ mixture)
