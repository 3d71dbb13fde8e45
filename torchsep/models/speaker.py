"""A speaker encoder: a small x-vector network (Snyder et al. 2018)."""

import math
import os
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import conv1d, interpolate, linear, normalize, silu

from torchsep.algebra import power, standardised
from torchsep.dsp.stft import gabor_frame
from torchsep.models import weights as weight_files
from torchsep.models.weights import SpeakerShape

WINDOW_MS = 64

_N_BANDS, _TOP_HZ, _KNEE_HZ = 96, 7600, 500
# Bands with less than this share of the mean power hold noise, and not the voice.
_DYNAMIC_RANGE = 1e-4


def band_powers(powers: Tensor, spacing: float) -> Tensor:
    """(..., frame, bin), `spacing` Hz apart, to (..., frame, band) on a mel-like scale."""
    hz = torch.arange(powers.shape[-1], device=powers.device, dtype=powers.dtype) * spacing
    places = (hz / _KNEE_HZ).log1p() * (_N_BANDS + 3) / math.log1p(_TOP_HZ / _KNEE_HZ) - 3
    bands = torch.arange(_N_BANDS, device=powers.device)
    return powers @ (1 - (places.unsqueeze(1) - bands).abs()).clamp_min(0)


class SpeakerEncoder(nn.Module):
    """Maps a few seconds of one voice to a unit vector. Those of one person have a high cosine.

    Args:
        weights: A file, or a shape for an untrained network; by default the shipped file.
    """

    name = "speaker"

    def __init__(self, weights: str | Path | SpeakerShape | None = None) -> None:
        super().__init__()
        source = weight_files.shipped(self.name) if weights is None else weights
        shape, state = weight_files.shape_and_state(source, self.name)
        self.architecture: SpeakerShape = shape
        width, generator = shape.width, torch.Generator().manual_seed(shape.seed)

        def matrix(rows: int, columns: int) -> nn.Parameter:
            return nn.Parameter(torch.randn(rows, columns, generator=generator) / columns**0.5)

        self.embedding = matrix(width, _N_BANDS)
        self.kernels = nn.ParameterList(matrix(width, 3 * width) for _ in range(shape.depth))
        self.biases = nn.Parameter(torch.zeros(shape.depth + 1, width))
        self.expansion = matrix(2 * width, width)
        self.head = matrix(shape.size, 4 * width)
        if state is not None:
            weight_files.restore(self, state, source)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights."""
        weight_files.write(path, self.architecture, self.state_dict(), self.name)

    def forward(self, bands: Tensor, activity: Tensor | None = None) -> Tensor:
        """(batch, frame, band) from `band_powers`, at any level, to (batch, size).

        The statistics are pooled over the frames that are 1 in (batch, frame) `activity`, or all.
        """
        weights = torch.ones_like(bands[..., 0]) if activity is None else activity + 1e-6
        weights = (weights / weights.sum(1, keepdim=True)).unsqueeze(1)
        levels = (
            bands / ((weights @ bands).mean(2, keepdim=True) + 1e-20) + _DYNAMIC_RANGE
        ).log() / 3 + 1
        hidden = linear(levels, self.embedding.to(bands))
        width, (*biases, last) = hidden.shape[-1], self.biases.to(bands).unbind()
        for kernel, bias in zip(self.kernels, biases, strict=True):
            active = silu(standardised(hidden) + bias)
            hidden = (
                hidden + conv1d(active.mT, kernel.to(bands).view(width, width, 3), padding=1).mT
            )
        wide = silu(linear(silu(standardised(hidden) + last), self.expansion.to(bands)))
        mean = weights @ wide
        pooled = torch.cat([mean, (weights @ (wide - mean).square() + 1e-5).sqrt()], 2).squeeze(1)
        return normalize(linear(pooled, self.head.to(bands)), dim=-1)

    def embed(self, tracks: Tensor, rate: int, activity: Tensor | None = None) -> Tensor:
        """(..., time) audio to (..., size). `activity` is (..., any number of equal steps)."""
        frame = gabor_frame(tracks, rate, WINDOW_MS)
        bands = band_powers(power(frame(tracks.reshape(-1, frame.length))), rate / frame.size)
        if activity is not None:
            activity = interpolate(activity.reshape(len(bands), 1, -1), frame.n_frames)
            activity = activity.squeeze(1).to(bands)
        return self.forward(bands, activity).view(*tracks.shape[:-1], -1)
