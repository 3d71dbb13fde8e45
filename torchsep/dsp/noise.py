"""The noise floor, and the Wiener post-filter that removes it."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d, pad

from torchsep.algebra import power, sliding_mean

_NOISE_QUANTILE = 0.07
# Noise is left alone if it has less than this share of a source's power.
_AUDIBLE_NOISE = 0.003


def noise_floor(
    powers: Tensor, shares: tuple[float, ...] = (0.2,), silent: Tensor | None = None
) -> Tensor:
    """Quantiles over the frames that are not `silent`: (..., frame) to (..., share).

    By default those are the frames of digital silence.
    """
    top, count = powers.amax(-1, keepdim=True), powers.shape[-1]
    silent = powers <= 1e-9 * top if silent is None else silent
    heard = count - silent.sum(-1, keepdim=True)
    ranks = torch.cat([(heard * share).long() for share in shares], -1)
    wanted = min(count, int(count * max(shares)) + 2)
    return torch.where(silent, top, powers).topk(wanted, largest=False).values.gather(-1, ranks)


def sounding(z: Tensor) -> Tensor:
    """(..., 1, frame, 1): whether a frame of (..., mic, frame, bin) is not digital silence."""
    return power(z.detach()).sum((-3, -1), keepdim=True) > 0


def post_filter(z: Tensor, bias: float, least_gain: float) -> Tensor:
    """One source's (batch, mic, frame, bin), times the Wiener gain `max(least_gain, 1 - N/P)`.

    The noise PSD `N` is `bias` times a low quantile over time of the smoothed power `P`.
    """
    powers = power(z).mean(1, keepdim=True)
    smooth = avg_pool2d(pad(powers, (1, 1, 2, 2), "replicate"), (5, 3), 1)
    lowest, median = noise_floor(smooth.mT.contiguous(), (_NOISE_QUANTILE, 0.5)).unbind(-1)
    floor = bias * lowest + 1e-12
    # A held note has a floor too, but only in its own bins.
    floor = torch.minimum(floor, 2 * across_bins(floor.log()).exp())
    mean = powers.mean(2).sum(-1, keepdim=True) + 1e-12
    # The faintest floor is the source's own. One that never pauses, such as a machine, has none.
    audible = floor.sum(-1, keepdim=True) / mean / _AUDIBLE_NOISE - 1
    steadiness = median.sum(-1, keepdim=True) / mean
    floor = floor * audible.clamp(0, 1) * ((0.9 - steadiness) / 0.15).clamp(0, 1)
    return z * (1 - floor.unsqueeze(2) / (sliding_mean(powers, 3, -2) + 1e-10)).clamp_min(
        least_gain
    )


def across_bins(values: Tensor) -> Tensor:
    """(batch, any, bin), smoothed over nine bins."""
    return avg_pool1d(pad(values, (4, 4), "replicate"), 9, 1)
