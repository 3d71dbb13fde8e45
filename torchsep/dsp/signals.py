"""Level, length and delay of (..., time) signals."""

import math

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import adaptive_avg_pool1d, interpolate, pad

from torchsep.algebra import untracked
from torchsep.hardware import constant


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


@constant
def frequencies(like: Tensor, length: int, rate: float) -> Tensor:
    """The Hz of each bin of a real FFT of that length, on `like`'s device and in its type."""
    return torch.arange(length // 2 + 1, device=like.device, dtype=like.dtype) * (rate / length)


def fit_length(x: Tensor, length: int) -> Tensor:
    """Cut or zero-pad the last axis."""
    return x[..., :length] if x.shape[-1] >= length else pad(x, (0, length - x.shape[-1]))


def shift(x: Tensor, advance: Tensor) -> Tensor:
    """`x[t + advance]`, with zeros from outside; `advance` is (..., 1) and broadcasts."""
    length = x.shape[-1]
    index = torch.arange(length, device=x.device) + advance
    return x.gather(-1, index.clamp(0, length - 1).expand_as(x)) * ((index >= 0) & (index < length))


def stretched(x: Tensor, count: int, align_corners: bool = False) -> Tensor:
    """(batch, row, any) to (batch, row, count), by linear interpolation.

    The backward pass of torch's kernel is not deterministic on CUDA, so gradients go by indexing.
    """
    if untracked(x):
        return interpolate(x, count, mode="linear", align_corners=align_corners)
    last, steps = x.shape[-1] - 1, torch.arange(count, device=x.device, dtype=x.dtype)
    if align_corners:
        places = steps * (last / max(1, count - 1))
    else:
        places = ((steps + 0.5) * ((last + 1) / count) - 0.5).clamp_min(0)
    before, after = (x.index_select(-1, (places.long() + k).clamp_max(last)) for k in (0, 1))
    return torch.lerp(before, after, places.frac())


def pooled(x: Tensor, count: int) -> Tensor:
    """(batch, row, any) to the means of `count` equal parts. Gradients go as in `stretched`."""
    if untracked(x):
        return adaptive_avg_pool1d(x, count)
    size, parts = x.shape[-1], torch.arange(count, device=x.device).unsqueeze(1)
    index = parts * size // count + torch.arange(size // count + 2, device=x.device)
    inside = (index * count < (parts + 1) * size).to(x)
    windows = x.index_select(-1, index.clamp_max(size - 1).flatten()).unflatten(-1, index.shape)
    return (windows * inside).sum(-1) / inside.sum(-1)


def minimum_phase(log_gains: Tensor) -> Tensor:
    """The minimum-phase (batch, tap) filters that have those (batch, bin) gains."""
    half = 8 * (log_gains.shape[-1] - 1)
    fine = stretched(log_gains.unsqueeze(1), half + 1, align_corners=True)
    first, later = irfft(fine.squeeze(1)).narrow(-1, 0, half).split([1, half - 1], -1)
    filters: Tensor = irfft(rfft(torch.cat([first, 2 * later], -1), 2 * half).exp())
    return filters.narrow(-1, 0, half)


def direct_path(energy: Tensor, share: float = 0.25) -> Tensor:
    """(..., 1): the first tap of an impulse response with that share of its largest energy."""
    return (energy >= share * energy.amax(-1, keepdim=True)).byte().argmax(-1, keepdim=True)


def at_mics(images: Tensor, mics: Tensor) -> Tensor:
    """(batch, source, mic, time), each at its own of the (batch, source) microphones."""
    return images.take_along_dim(mics.view(*mics.shape, 1, 1), 2).squeeze(2)


def within_ends(x: Tensor) -> Tensor:
    """(..., time): true from the first sample that is not zero to the last."""
    counts = (x != 0).cumsum(-1)
    return (counts > 0) & (pad(counts, (1, -1)) < counts.amax(-1, keepdim=True))


def faded(excerpts: Tensor, share: float = 0.04) -> Tensor:
    """(mic, excerpt, time), end to end. Each fades over that share at both ends, against clicks."""
    ramp = (torch.arange(excerpts.shape[-1]) + 0.5) / (share * excerpts.shape[-1])
    fade = (torch.minimum(ramp, ramp.flip(0)).clamp_max(1) * (math.pi / 2)).sin().square()
    return (excerpts * fade.to(excerpts)).flatten(1)
