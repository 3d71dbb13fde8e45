"""How noisy a recording is, read from its quietest time-frequency blocks."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d

from torchsep.algebra import power
from torchsep.methods.base import Batch
from torchsep.operators import GaborFrame

_BLOCK = (4, 16)  # frames and bins that are averaged before the quiet ones are picked
_QUIET_SHARE = 0.02
_QUANTILE_BIAS = 1.25  # how far that quantile of blocks of white noise lies below their mean
_STEADY = (0.85, 0.95)  # from speech at 0 dB to sound as steady as noise itself


def noise_profile(batch: Batch, frame: GaborFrame, snr_db: float | None) -> tuple[Tensor, Tensor]:
    """The power of the white noise, (batch, 1, 1), and the mixture's spectrum, (batch, 1, bin).

    Both are relative to the mixture's mean power. `snr_db` states the noise in place of a guess.
    """
    # At this scale, white noise of unit power has unit power in every coefficient.
    spectrogram = power(frame(batch.mixture)).mean(1, keepdim=True) * (frame.redundancy / 2)
    spectrum = spectrogram.sum(2) * frame.hop / batch.observed.sum(-1, keepdim=True)
    spectrum = avg_pool1d(spectrum, 5, 1, 2, count_include_pad=False) + 1e-9
    if snr_db is not None:
        return torch.full_like(batch.level, 1 / (1 + 10 ** (snr_db / 10))), spectrum

    shape = min(_BLOCK[0], frame.n_frames), min(_BLOCK[1], frame.n_bins)
    blocks = avg_pool2d(spectrogram, shape)
    if min(batch.spans, default=frame.length) < frame.length:  # keep those that it has alone
        own = [(math.ceil(span / frame.hop) + 1) // shape[0] for span in batch.spans]
        inside = torch.arange(blocks.shape[2]) < torch.tensor(own).view(-1, 1, 1)
        blocks = blocks * inside.to(blocks).unsqueeze(-1)
    # Padding and digital silence say nothing about the noise in the rest.
    sounding = blocks.sum(-1, keepdim=True) > 1e-10
    count = sounding.sum(2, keepdim=True).clamp_min(1)
    ranked = torch.where(sounding, blocks, 0.5).flatten(1).sort(1).values
    rank = (count.flatten(1) * blocks.shape[-1] * _QUIET_SHARE).long()
    floor = _QUANTILE_BIAS * ranked.gather(1, rank).unsqueeze(-1)

    # Sources that never pause, such as test noise, have no floor to tell from them. Steadiness is
    # the geometric over the arithmetic mean of each band's power in time.
    geometric = ((blocks + 1e-12).log().mul(sounding).sum(2, keepdim=True) / count).exp()
    steadiness = geometric.sum(-1) / (blocks.sum((2, 3)).unsqueeze(-1) / count.squeeze(-1) + 1e-9)
    trust = ((_STEADY[1] - steadiness) / (_STEADY[1] - _STEADY[0])).clamp(0, 1)
    return floor * trust, spectrum
