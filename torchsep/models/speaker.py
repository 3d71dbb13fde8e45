"""A speaker encoder: a small x-vector network (Snyder et al. 2018)."""

import math
import os
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, normalize, silu

from torchsep import migrations
from torchsep.algebra import power, standardised
from torchsep.dsp.stft import gabor_frame
from torchsep.hardware import constant
from torchsep.models import weights as weight_files
from torchsep.models.layers import Conv1d, Linear, initialise
from torchsep.models.weights import SpeakerShape

WINDOW_MS = 64

N_BANDS, _TOP_HZ, _KNEE_HZ = 96, 7600, 500
# Bands with less than this share of the mean power hold noise, and not the voice.
_DYNAMIC_RANGE = 1e-4


def band_powers(powers: Tensor, spacing: float) -> Tensor:
    """(..., frame, bin), `spacing` Hz apart, to (..., frame, band) on a mel-like scale."""
    return powers @ _triangles(powers, powers.shape[-1], spacing)


def bands_of(tracks: Tensor, rate: int) -> Tensor:
    """The `band_powers` of (..., time) audio."""
    frame = gabor_frame(tracks, rate, WINDOW_MS)
    return band_powers(power(frame(tracks)), rate / frame.size)


@constant
def _triangles(like: Tensor, n_bins: int, spacing: float) -> Tensor:
    hz = torch.arange(n_bins, device=like.device, dtype=like.dtype) * spacing
    places = (hz / _KNEE_HZ).log1p() * (N_BANDS + 3) / math.log1p(_TOP_HZ / _KNEE_HZ) - 3
    bands = torch.arange(N_BANDS, device=like.device)
    return (1 - (places.unsqueeze(1) - bands).abs()).clamp_min(0)


class SpeakerEncoder(nn.Module):
    """Maps a few seconds of one voice to a unit vector. Those of one person have a high cosine.

    Args:
        weights: A file, or a shape for an untrained network; by default the shipped file.
    """

    name = "speaker"

    def __init__(self, weights: str | Path | SpeakerShape | None = None) -> None:
        super().__init__()
        shape, state = weight_files.shape_and_state(weights, self.name)
        self.architecture: SpeakerShape = shape
        width = shape.width
        self.embedding = Linear(N_BANDS, width)
        self.convolutions = nn.ModuleList(Conv1d(width) for _ in range(shape.depth))
        self.biases = nn.Parameter(torch.zeros(shape.depth + 1, width))
        self.expansion = Linear(width, 2 * width)
        self.head = Linear(4 * width, shape.size)
        initialise(self, shape.seed)
        migrations.upgrade_on_load(self, self.name)
        weight_files.restore(self, state, weights)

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
        hidden, (*biases, last) = self.embedding(levels), self.biases.to(bands).unbind()
        for convolution, bias in zip(self.convolutions, biases, strict=True):
            hidden = hidden + convolution(silu(standardised(hidden) + bias))
        wide = silu(self.expansion(silu(standardised(hidden) + last)))
        mean = weights @ wide
        pooled = torch.cat([mean, (weights @ (wide - mean).square() + 1e-5).sqrt()], 2).squeeze(1)
        return normalize(self.head(pooled), dim=-1)

    def embed(self, tracks: Tensor, rate: int, activity: Tensor | None = None) -> Tensor:
        """(..., time) audio to (..., size). `activity` is (..., any number of equal steps)."""
        bands = bands_of(tracks.reshape(-1, tracks.shape[-1]), rate)
        if activity is not None:
            activity = interpolate(activity.reshape(len(bands), 1, -1), bands.shape[1])
            activity = activity.squeeze(1).to(bands)
        return self.forward(bands, activity).view(*tracks.shape[:-1], -1)
