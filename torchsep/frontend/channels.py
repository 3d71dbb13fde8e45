"""What can be measured of single channels: silence, clipping, DC offsets, polarity and gain."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import alike, any_nonzero, power, sliding_mean
from torchsep.dsp.signals import stretched
from torchsep.dsp.stft import gabor_frame
from torchsep.frontend.clocks import correlations
from torchsep.frontend.tdoa import MAX_DELAY

# A channel with less than this share of the loudest one's power is dead.
_DEAD_POWER = 1e-9
_BLOCK_SECONDS = 0.1
_MIN_BLOCKS = 8
# The log power of sensor noise varies less than this between blocks. That of speech exceeds 1.
_MAX_STATIONARY_SWING = 0.6
_MIN_CLIPPED_SHARE = 5e-4
_MIN_GAP_SECONDS, _TREND_SECONDS = 0.025, 0.2
# An offset is slow: the means of consecutive blocks have at least this correlation.
_MIN_SLOWNESS = 0.7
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
    sums = pad(mixture, (0, -mixture.shape[-1] % size)).unflatten(-1, (-1, size)).sum(-1)
    total = observed.sum(-1, keepdim=True)
    held = (sums[..., 1:] * sums[..., :-1]).sum((1, 2), keepdim=True)
    slow = held > _MIN_SLOWNESS * sums.square().sum((1, 2), keepdim=True) * (1 - 3 * size / total)
    return slow & (held > _MIN_OFFSET * size * mixture.shape[1] * total) & (total > 4 * size)


def without_dc(mixture: Tensor, observed: Tensor, rate: int) -> Tensor:
    """`centred`, and without an offset that drifts, as one does after a recorder is switched on.

    That is fitted by a line in each window, which unlike a high-pass does not ring at the start.
    """
    x, recorded = centred(mixture, observed), _recorded(mixture, observed)
    hop = round(_TREND_SECONDS * rate / 2)
    places = torch.linspace(-1, 1, 2 * hop + 1, **alike(x))[:-1]
    window = (places * (math.pi / 2)).cos().square()
    margins = hop, hop + -x.shape[-1] % hop
    values, inside = (pad(y, margins).unfold(-1, 2 * hop, hop) for y in (x, recorded))
    weights = inside * window
    weights = weights / (weights.sum(-1, keepdim=True) + 1e-9)
    places = places - (weights * places).sum(-1, keepdim=True)
    mean, moment, spread = (
        (weights * y).sum(-1, True) for y in (values, values * places, places**2)
    )
    early, late = ((mean + places * moment / (spread + 1e-3)) * window).chunk(2, -1)
    trend = (early[..., 1:, :] + late[..., :-1, :]).flatten(-2)[..., : x.shape[-1]]
    return x - trend * recorded * has_dc(x, observed, rate)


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
def clipped(mixture: Tensor, observed: Tensor) -> Tensor:
    """(batch, mic, time): the samples that lie flat on their channel's extremes."""
    low, high = mixture.aminmax(dim=-1, keepdim=True)
    distance = torch.minimum(mixture - low, high - mixture)
    flat, near = (distance < bar * (high - low) * observed for bar in (2e-5, 0.02))
    count = flat.sum(-1, keepdim=True)
    # A tone lingers at its peaks too, and a nearly silent channel has few values.
    varied = (
        (low < 0) & (high > 0) & (high - low > 0.1) & (count > 0.5 * near.sum(-1, keepdim=True))
    )
    total = observed.sum(-1, keepdim=True)
    # A square wave is flat nearly throughout.
    return flat & (
        varied & (count > (_MIN_CLIPPED_SHARE * total).clamp_min(16)) & (count < total / 2)
    )


def _silent_blocks(mixture: Tensor, rate: int) -> tuple[Tensor, int]:
    """(batch, mic, block): digital silence in one channel while another records; and their size."""
    size = max(1, round(_MIN_GAP_SECONDS * rate / 2))
    blocks = pad(mixture, (0, -mixture.shape[-1] % size)).unflatten(-1, (-1, size))
    sounding = any_nonzero(blocks, 3)
    return ~sounding & sounding.any(1, keepdim=True), size


def has_gaps(mixture: Tensor, rate: int) -> Tensor:
    """(batch, mic): whether a channel has `gaps`."""
    return _silent_blocks(mixture, rate)[0].sum(-1) > 1


def gaps(mixture: Tensor, rate: int) -> Tensor:
    """(batch, mic, time): where nothing was recorded on a channel, while others ran."""
    silent, size = _silent_blocks(mixture, rate)
    around = sliding_mean(silent.to(mixture), 3, -1) > 0
    return around.repeat_interleave(size, -1)[..., : mixture.shape[-1]] & (mixture == 0)


@torch.no_grad()
def relative_gain(pair: Tensor, rate: int) -> Tensor:
    """(batch, time): the gain that keeps the first of (batch, 2, time) at the level of the second.

    Close microphones have one level in most bins, whoever speaks.
    """
    frame = gabor_frame(pair, rate, 32, 0.75)
    powers = power(frame(pair)[..., 1 : 2000 * frame.size // rate])
    ratios = (powers[:, 1] + 1e-12).log() - (powers[:, 0] + 1e-12).log()
    usual = ratios.mean(-1, keepdim=True)
    weights = (powers[:, 0] * powers[:, 1]) ** 0.15 + 1e-12
    for _ in range(2):  # the room colours each bin, and a few are far off
        rest = ratios - usual
        ratios = ratios - (rest * weights).sum(1, True) / weights.sum(1, True)
        robust = weights / (1 + (ratios - usual).square())
        sums = (sliding_mean(x.sum(-1, True), 3, 1) for x in (ratios * robust, robust))
        usual = torch.div(*sums)
    gains = stretched(usual.mT / 2, frame.n_frames * frame.hop).exp().squeeze(1)
    return gains.narrow(-1, (frame.size - frame.hop) // 2, pair.shape[-1])
