"""The multichannel Wiener filter of the local Gaussian model (Duong et al. 2010)."""

import torch
from torch import Tensor

from torchsep.algebra import product, solve_positive
from torchsep.dsp import matrices as mx
from torchsep.dsp.stft import WhitenedSTFT

_RIDGE = 1e-3
# The matrices that are solved at once should fit in the CPU's cache.
_CPU_ENTRIES = 1 << 18
_DEVICE_ENTRIES = 1 << 26


def from_masks(data: WhitenedSTFT, masks: Tensor) -> tuple[Tensor, Tensor]:
    """Each class's (batch, class, mic, mic, bin) covariance, and its PSD in the masks' shape."""
    spatial = mx.normalised(data.covariances(masks)) * data.n_mics
    spatial = spatial + _RIDGE * mx.identity(spatial)
    return spatial, masks * data.quadratic(mx.inverse(spatial)).clamp_min(0) / data.n_mics


def innovations(x: Tensor, spatial: Tensor, powers: Tensor) -> Tensor:
    """`Σ⁻¹ x` of (batch, mic, bin, frame), as (batch, bin, mic, frame), with `Σ = Σₖ vₖ Rₖ`.

    The image of class `k` is `vₖ Rₖ` times that.
    """
    size, n_mics, _, n_frames = x.shape
    budget = _CPU_ENTRIES if x.is_cpu else _DEVICE_ENTRIES
    width = max(1, budget // (size * n_mics**2 * n_frames))
    given = mx.pack(spatial).permute(0, 3, 2, 1), powers.transpose(1, 2), x.transpose(1, 2)
    solved = []
    for packed, psd, band in zip(*(part.split(width, 1) for part in given), strict=True):
        total = mx.unpack(product(packed, psd))
        ridge = 2e-5 * mx.trace(total) + 1e-9
        solved.append(solve_positive(total, band.unsqueeze(3), ridge).squeeze(3))
    return torch.cat(solved, 1)
