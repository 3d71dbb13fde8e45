"""Faulty channels: dead or clipped ones, DC offsets, inverted polarity, and missing ends."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import loaded, power, solve
from torchsep.dsp.signals import within_ends
from torchsep.dsp.stft import gabor_frame
from torchsep.frontend.clocks import correlations
from torchsep.frontend.tdoa import MAX_DELAY

# A channel with less than this share of the loudest one's power is dead.
_DEAD_POWER = 1e-9
_BLOCK_SECONDS = 0.1
_MIN_BLOCKS = 8
# The log power of sensor noise varies less than this between blocks. That of speech exceeds 1.
_MAX_STATIONARY_SWING = 0.6
# A raw channel's level follows that of the others closely, and a processed one's does not.
_RAW_SPREAD_DB, _PROCESSED_SPREAD_DB = 1.5, 4.5
_MIN_CLIPPED_SHARE = 0.015
# A DC offset explains at least this share of the power of the blocks' means.
_MIN_CONSTANT_SHARE = 0.8
# It also has at least this share of the recording's power.
_MIN_OFFSET = 1e-4


def reference(flags: Sequence[bool], ref_mic: int) -> int:
    """`ref_mic` if it is live, and else the first channel that is."""
    return ref_mic if flags[ref_mic] else flags.index(True)


def _recorded(mixture: Tensor, observed: Tensor) -> Tensor:
    """(batch, 1, time): digital silence has no offset, and must stay silent."""
    return observed * (mixture != 0).any(1, keepdim=True)


def _block_variances(x: Tensor, size: int) -> Tensor:
    """(..., time) to (..., block). `var` would take several times as long."""
    blocks = x.unfold(-1, size, size)
    return (blocks - blocks.mean(-1, keepdim=True)).square().mean(-1)


def centred(mixture: Tensor, observed: Tensor) -> Tensor:
    """(batch, mic, time) without its DC offsets; `observed` is 0 where it is only padded."""
    recorded = _recorded(mixture, observed)
    return mixture - recorded * mixture.sum(-1, True) / recorded.sum(-1, True).clamp_min(1)


@torch.no_grad()
def has_dc(mixture: Tensor, observed: Tensor, rate: int) -> Tensor:
    """(batch, 1, 1). An offset is a mean that holds from block to block, as no source's does."""
    size = max(1, round(_BLOCK_SECONDS * rate))
    sums, counts = (
        pad(x, (0, -x.shape[-1] % size)).unflatten(-1, (-1, size)).sum(-1)
        for x in (mixture, _recorded(mixture, observed))
    )
    total = counts.sum(-1, keepdim=True).clamp_min(1)
    steady = (sums.sum(-1, keepdim=True) / total).square().mean(1, keepdim=True)
    slow = (sums.square() / counts.clamp_min(1)).sum(-1, keepdim=True).mean(1, keepdim=True) / total
    return (steady > _MIN_CONSTANT_SHARE * slow) & (steady > _MIN_OFFSET) & (total > 2 * size)


@torch.no_grad()
def polarities(mixture: Tensor, rate: int, ref_mic: int = 0) -> Tensor:
    """(batch, mic, 1): -1 for each channel that is clearly inverted against `ref_mic`, else 1."""
    values = correlations(mixture, ref_mic, rate, math.ceil(MAX_DELAY * rate))
    low, high = values.aminmax(dim=-1, keepdim=True)
    return 1 - 2 * (-low > 1.3 * high + 1e-6).to(mixture)


@torch.no_grad()
def live(mixture: Tensor, observed: Tensor, rate: int) -> Tensor:
    """(batch, mic). Mere sensor noise is steady while another channel is not, and unrelated."""
    x, count = centred(mixture, observed), observed.sum(-1, keepdim=True)
    energy = x.square().sum(-1)
    alive = energy >= _DEAD_POWER * energy.amax(1, keepdim=True)
    size = round(_BLOCK_SECONDS * rate)
    if x.shape[-1] < _MIN_BLOCKS * size:
        return alive
    blocks = _block_variances(x, size)
    whole = observed.unfold(-1, size, size).amin(-1) * (blocks.amax(1, keepdim=True) > 1e-12)
    levels = (blocks + 1e-6 * blocks.mean(-1, keepdim=True) + 1e-30).log()
    weights = whole / whole.sum(-1, keepdim=True).clamp_min(1)
    mean = (levels * weights).sum(-1, keepdim=True)
    swing = ((levels - mean).square() * weights).sum(-1).sqrt() * alive
    steady = swing < (0.5 * swing.amax(1, keepdim=True)).clamp_max(_MAX_STATIONARY_SWING)

    frame = gabor_frame(x, rate, 64)
    z = frame(x).narrow(-1, 0, min(frame.n_bins, 128)).permute(0, 3, 1, 2)
    z = z * (power(z).sum(-1, keepdim=True) + 1e-30).rsqrt()
    coherence = (power(z @ z.mH).mean(1) * ~steady.unsqueeze(1)).amax(-1)
    chance = frame.hop / count.squeeze(-1)
    return alive & ~(steady & (coherence < 2 * chance + 0.01))


@torch.no_grad()
def unlike_the_array(mixture: Tensor, alive: Tensor, rate: int) -> Tensor:
    """(batch, mic): live channels whose level does not follow that of most others, which agree.

    A device that gates a channel, controls its gain, or loops its loudspeaker back gives these.
    """
    size = round(_BLOCK_SECONDS * rate)
    if mixture.shape[1] < 4 or mixture.shape[-1] < _MIN_BLOCKS * size:
        return torch.zeros_like(alive)
    blocks = _block_variances(mixture, size)
    levels = 10 * (blocks / (blocks.mean(-1, keepdim=True) + 1e-30) + 1e-5).log10()
    typical = levels.sort(1).values[:, mixture.shape[1] // 2].unsqueeze(1)
    spread = (levels - typical).std(-1)
    array = (spread < _RAW_SPREAD_DB).sum(1, keepdim=True) >= max(3, mixture.shape[1] // 2 + 1)
    return alive & array & (spread > _PROCESSED_SPREAD_DB)


@torch.no_grad()
def clipped_share(mixture: Tensor, observed: Tensor) -> Tensor:
    """(batch,): the share of the worst channel's samples that lie flat on its extremes, or 0."""
    low, high = mixture.aminmax(dim=-1, keepdim=True)
    places = (mixture - low) / (high - low).clamp_min(1e-30)
    distance = torch.minimum(places, 1 - places) + 1 - observed
    flat, near = ((distance < bar).sum(-1) for bar in (2e-5, 0.02))
    # A tone lingers at its peaks too, and a nearly silent channel has few values.
    varied = (low < 0) & (high > 0) & (high - low > 0.1)
    share = flat / observed.sum(-1).clamp_min(1000) * (flat > 0.5 * near) * varied.squeeze(-1)
    return (share * (share > _MIN_CLIPPED_SHARE)).amax(1)


def missing_ends(mixture: Tensor, observed: Tensor, rate: int) -> Tensor:
    """(batch, mic, time): before a channel's first sample and after its last, while others run.

    A channel that is also silent in between is gated, and has nothing missing.
    """
    inside = within_ends(mixture)
    missing = ~inside & (_recorded(mixture, observed) > 0)
    unbroken = (mixture != 0).sum(-1, keepdim=True) > 0.9 * inside.sum(-1, keepdim=True)
    return missing & unbroken & (missing.sum(-1, keepdim=True) > _BLOCK_SECONDS * rate / 4)


@torch.no_grad()
def predicted(mixture: Tensor, missing: Tensor, rate: int) -> Tensor:
    """(batch, mic, time) as the whole channels predict it, by least squares in each bin."""
    frame = gabor_frame(mixture, rate, 64)
    whole = mixture * ~missing.any(-1, keepdim=True)
    shared = ~missing.any(1, keepdim=True)
    given, known, wanted = (
        frame(x).movedim(-1, 1) for x in (whole, whole * shared, mixture * shared)
    )
    filters = solve(loaded(known @ known.mH, 1e-4), known @ wanted.mH).mH
    return frame.adjoint((filters @ given).movedim(1, -1))
