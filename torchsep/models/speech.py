"""The source model of speech: a network that estimates each talker from their separated track."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import chain, repeat
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling
from torch.nn.functional import silu

from torchsep import migrations
from torchsep.algebra import (
    energy_of,
    filled,
    mean_among,
    pairs,
    power,
    source_weights,
    standardised,
    untracked,
)
from torchsep.dsp.stft import gabor_frame
from torchsep.fusion import fused
from torchsep.hardware import constant
from torchsep.models import weights as weight_files
from torchsep.models.layers import Conv2d, Linear, PatchEmbedding, PatchHead, initialise
from torchsep.models.weights import SpeechShape
from torchsep.operators import GaborFrame

WINDOW_MS = 64
# One pass is over the mixture, and three are over separated tracks.
N_PASSES = 4

# The bands up to 2 kHz are narrow enough to resolve harmonics.
_FINE_BANDS, _FINE_HZ = 128, 15.625
# Wider bands cover the range from there to 8 kHz.
_COARSE_BANDS, _COARSE_HZ = 96, 62.5
_N_BANDS = _FINE_BANDS + _COARSE_BANDS
# The first few features are of the track alone, and also reach the masks directly.
_N_FEATURES, _N_OWN_FEATURES = 8, 4
_FRAME_DILATIONS = (1, 2, 4, 8)
_FULL_BAND_CHANNELS = 6
_FIRST_ERROR = 3e-3


class _Mixer(nn.Module):
    """Adds what all bands hold, and the means over time and over the sources (Luo et al. 2020)."""

    def __init__(self, width: int, patches: int) -> None:
        super().__init__()
        self.squeeze = Linear(width, _FULL_BAND_CHANNELS)
        self.full_band = Linear(patches * _FULL_BAND_CHANNELS, patches * _FULL_BAND_CHANNELS)
        self.expand = Linear(_FULL_BAND_CHANNELS, width, 0.3)
        self.across_time = Linear(width, width, gain=0)
        self.across_sources = Linear(width, width, gain=0)

    def forward(self, hidden: Tensor, active: Tensor, frames: Tensor, sources: Tensor) -> Tensor:
        """`hidden` is changed in place. `frames` and `sources` are the weights of the means."""
        mixed = silu(self.full_band(self.squeeze(active).flatten(3)))
        self.expand(mixed.view(-1, _FULL_BAND_CHANNELS), onto=hidden)
        mean = (frames @ active.flatten(3)).unflatten(3, active.shape[3:])
        hidden.add_(self.across_time(mean))
        return hidden.add_(self.across_sources(mean_among(active, sources)))


def speech_share(mixture: Tensor, own: GaborFrame, mask: Tensor, frame: GaborFrame) -> Tensor:
    """A (batch, 1, bin, frame) speech mask in its `own` STFT, as shares of the bins of another."""
    speech = own.adjoint(own(first := mixture.narrow(1, 0, 1)) * mask.mT)
    kept, rest = (power(frame(x)) for x in (speech, first - speech))
    return (kept / (kept + rest + 1e-12)).mT.detach()


class SpeechNetwork(nn.Module):
    """Estimates the talker of each track, as `a ⊙ y + b ⊙ (mixture - y)`.

    `y = track + c ⊙ (previous - track)` blends the track with the estimate of the pass before.
    The network gives the masks `a`, `b` and `c`. It sees only powers, averaged over the
    microphones and pooled into bands of fixed frequencies, so it serves any array, level and
    sample rate. Dilated convolutions look a second each way. A mixer follows every second one.

    Args:
        weights: A file, or a shape for an untrained network; by default the shipped file.
    """

    name = "speech"

    def __init__(self, weights: str | Path | SpeechShape | None = None) -> None:
        super().__init__()
        shape, state = weight_files.shape_and_state(weights, self.name)
        self.architecture: SpeechShape = shape
        width, depth, patches = shape.width, shape.depth, _N_BANDS // shape.patch
        self.embedding = PatchEmbedding(_N_FEATURES, shape.patch, width)
        self.convolutions = nn.ModuleList(
            Conv2d(width, (_FRAME_DILATIONS[k % 4], 1), 0.5, bias=False) for k in range(depth)
        )
        self.mixers = nn.ModuleList(_Mixer(width, patches) for _ in range(depth // 2))
        self.head = PatchHead(width, shape.patch, 3, 0.1)
        # Each layer has a bias for each patch, and one for each pass.
        self.biases = nn.Parameter(torch.zeros(depth + 1, patches, width))
        self.pass_biases = nn.Parameter(torch.zeros(N_PASSES, depth + 1, width))
        self.skip = nn.Parameter(torch.zeros(2, _N_OWN_FEATURES))
        self.offsets = nn.Parameter(torch.tensor([0.5, -3.0, 0]).repeat(N_PASSES, 1))
        self.errors = nn.Parameter(torch.zeros(N_PASSES))
        initialise(self, shape.seed)
        migrations.upgrade_on_load(self, self.name)
        weight_files.restore(self, state, weights)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights, for `weights=`."""
        weight_files.write(path, self.architecture, self.state_dict(), self.name)

    def forward(
        self,
        tracks: Sequence[Tensor],
        previous: Sequence[Tensor],
        mixture: Tensor,
        spacing: float,
        index: int,
    ) -> Iterator[Tensor]:
        """Each track's talker. All STFTs are complex (batch, mic, frame, bin).

        Args:
            tracks: One for each source. A silent one has no effect on the others.
            previous: The estimates of the pass before, or the tracks again.
            mixture: What they were separated from.
            spacing: Hz between the bins.
            index: Of this pass, from 1.
        """
        bands = self._masks(tracks, previous, mixture, spacing, index)
        blends, (a, b, c) = previous[0] is not tracks[0], bands.unsqueeze(3)
        spread = _pooling(bands, mixture.shape[-1], spacing)[1]
        masks = spread(torch.stack([a - b, b, c] if blends else [a - b, b]))

        def talker(track: Tensor, before: Tensor, mask: Tensor) -> Tensor:
            own, rest = mask[0], mask[1]
            if not blends:
                return (track * own).addcmul_(mixture, rest)
            past = own * mask[2]
            return (track * (own - past)).addcmul_(before, past).addcmul_(mixture, rest)

        each = zip(tracks, previous, masks.unbind(2), strict=True)
        return (talker(*x) for x in each)

    def expected_error(self, index: int) -> Tensor:
        """The share of a track's energy by which that pass changes even a perfect one."""
        return _FIRST_ERROR * (10 * self.errors[index]).exp()

    def mixture_mask(self, mixture: Tensor, spacing: float) -> Tensor:
        """The (batch, 1, frame, bin) mask that keeps all speech of (batch, mic, frame, bin)."""
        mask = self._masks([mixture], [mixture], mixture, spacing, 0)[0]
        return _pooling(mask, mixture.shape[-1], spacing)[1](mask)

    @torch.no_grad()
    def presence(self, mixture: Tensor, rate: int, frame: GaborFrame) -> Tensor:
        """(batch, 1, bin, frame): the share of each bin of (batch, mic, time) that is speech."""
        short = gabor_frame(mixture, rate, WINDOW_MS)
        mask = self.mixture_mask(short(mixture), rate / short.size)
        return speech_share(mixture, short, mask.mT, frame)

    def _masks(
        self,
        tracks: Sequence[Tensor],
        previous: Sequence[Tensor],
        mixture: Tensor,
        spacing: float,
        index: int,
    ) -> Tensor:
        """(3, batch, source, frame, band)."""
        pool = _pooling(torch.real(mixture), mixture.shape[-1], spacing)[0]
        alone = len(tracks) == 1 and tracks[0] is mixture
        mics = _microphone_weights(tracks, mixture)

        def pooled(parts: Iterable[Tensor], less: Iterable[Tensor] = ()) -> Tensor:
            """The (batch, part, frame, band) powers of the parts, or of their differences."""
            each = zip(parts, chain(less, repeat(None)), strict=False)
            means = [_mean_squares(mics, _flat(z), x if x is None else _flat(x)) for z, x in each]
            real, imag = torch.cat(means, 1).unflatten(2, (*mixture.shape[2:], 2)).unbind(-1)
            return pool(real + imag)

        own = pooled(tracks)
        whole = own.clone() if alone else pooled([mixture])
        rest = torch.zeros_like(own) if alone else pooled(tracks, repeat(mixture))
        noise = rest.clone() if len(tracks) == 1 else pooled([reduce(torch.add, tracks)], [mixture])
        past = own.clone(), torch.zeros_like(own)
        if previous[0] is not tracks[0]:
            past = pooled(previous), pooled(tracks, previous)
        features = _features(own, rest, whole, noise, *past)
        present = (own.detach().sum((2, 3)) > 0).to(own)
        sounding = (whole.detach().sum(-1) > 0).to(own)
        logits = self._logits(features, present, sounding, index)
        direct = (self.skip.to(own) @ features[:_N_OWN_FEATURES].flatten(1)).view(2, *own.shape)
        masks, blend = (logits + self.offsets[index].to(own).view(3, 1, 1, 1, 1)).split(2)
        return torch.cat([(masks + direct).sigmoid(), blend.tanh()])

    def _logits(self, features: Tensor, present: Tensor, sounding: Tensor, index: int) -> Tensor:
        """(feature, batch, source, frame, band) to (3, batch, source, frame, band)."""
        hidden = self.embedding(features)
        frames = (sounding / sounding.sum(-1, keepdim=True).clamp_min(1)).unsqueeze(1)
        sources = source_weights(present)
        *biases, last = (self.biases + self.pass_biases[index].unsqueeze(1)).to(hidden).unbind()
        for depth, (convolution, bias) in enumerate(zip(self.convolutions, biases, strict=True)):
            active = _activated(hidden.flatten(0, 2), bias).view_as(hidden)
            hidden = convolution(active).add_(hidden)
            if depth % 2:
                hidden = self.mixers[depth // 2](hidden, active, frames, sources)
        return self.head(silu(hidden + last, inplace=True))


@fused
def _activated(hidden: Tensor, bias: Tensor) -> Tensor:
    if is_dynamo_compiling():  # a norm over a known number of channels is twice as quick
        torch._dynamo.mark_static(hidden, 2)
    return silu(standardised(hidden).add_(bias), inplace=True)


def _flat(z: Tensor) -> Tensor:
    """Complex (batch, mic, frame, bin) as real (batch, mic, any)."""
    return pairs(z).flatten(2)


def _mean_squares(weights: Tensor, x: Tensor, less: Tensor | None) -> Tensor:
    """Of (batch, mic, any), or of its difference from `less`, by (batch, 1, mic) weights."""
    return weights @ (
        x.square() if less is None else _squared_gap(x.flatten(), less.flatten()).view_as(x)
    )


@fused
def _squared_gap(x: Tensor, y: Tensor) -> Tensor:
    gap = x - y
    return gap.square_() if untracked(gap) else gap.square()


def _microphone_weights(tracks: Sequence[Tensor], mixture: Tensor) -> Tensor:
    """(batch, 1, mic). They are equal, unless a microphone hardly hears the tracks."""
    heard = reduce(torch.add, (energy_of(_flat(z.detach())) for z in tracks))
    shares = heard / (energy_of(_flat(mixture.detach())) + 1e-12) + 1e-12
    weights = (2 * shares / shares.amax(1, keepdim=True)).clamp_max(1)
    return (weights / weights.sum(1, keepdim=True)).unsqueeze(1)


class _Banded:
    """A matrix whose entries lie near a rising line, in two blocks that leave out most zeros."""

    def __init__(self, matrix: Tensor, column: int, first: int, stop: int) -> None:
        """Left of that `column`, the rows from `stop` on are zero; from there, those to `first`."""
        self.left, self.right = matrix[:stop, :column].clone(), matrix[first:, column:].clone()

    def __call__(self, x: Tensor) -> Tensor:
        """`x @ matrix`."""
        rows = x.flatten(0, -2)
        parts = rows[:, : len(self.left)] @ self.left, rows[:, -len(self.right) :] @ self.right
        return torch.cat(parts, -1).view(*x.shape[:-1], -1)


@constant
def _pooling(like: Tensor, n_bins: int, spacing: float) -> tuple[_Banded, _Banded]:
    """From bins to bands by triangles, and back. Bins above the top band belong to it."""
    hz = torch.arange(n_bins, device=like.device, dtype=like.dtype).unsqueeze(1) * spacing
    knee = _FINE_BANDS * _FINE_HZ
    places = hz.clamp_max(knee) / _FINE_HZ + (hz - knee).clamp_min(0) / _COARSE_HZ
    bands = torch.arange(_N_BANDS, device=like.device)
    reach = torch.where(bands < _FINE_BANDS, spacing / _FINE_HZ, spacing / _COARSE_HZ).clamp_min(1)
    weights = (1 - (places.clamp_max(_N_BANDS - 1) - bands).abs() / reach.to(like)).clamp_min(0)
    # No triangle reaches further than this many bins or bands across the knee.
    margin, bin_ = 2 + math.ceil(max(_COARSE_HZ / spacing, spacing / _FINE_HZ)), int(knee / spacing)
    bin_ = min(bin_, n_bins - 1)
    pool, spread = weights / weights.sum(0).clamp_min(1e-6), weights.T / weights.sum(1)
    top = min(int(bin_ * spacing / _FINE_HZ), _FINE_BANDS)
    return (
        _Banded(pool, _FINE_BANDS, max(0, bin_ - margin), bin_ + margin),
        _Banded(spread, bin_, max(0, top - margin), top + margin),
    )


@fused
def _features(
    own: Tensor, rest: Tensor, whole: Tensor, noise: Tensor, previous: Tensor, change: Tensor
) -> Tensor:
    """(batch, source or 1, frame, band) powers to the features of each track and its context."""
    sounding = whole.sum(-1, keepdim=True) > 0
    usual = own.sum(2, keepdim=True) / sounding.sum(2, keepdim=True).clamp_min(1)
    level = usual.mean(-1, keepdim=True) + 1e-9 * whole.mean((2, 3), keepdim=True) + 1e-12
    others = (own.sum(1, keepdim=True) - own).clamp_min(0)
    context = torch.stack([others, noise.expand_as(own), previous, change])
    own, rest, whole, usual, context = (
        torch.addcdiv(filled(x, 1e-6), x, level) for x in (own, rest, whole, usual, context)
    )
    logs = own.log(), (own / usual).log(), (own / rest.add(own, alpha=1e-3)).log()
    coherence = ((whole - own - rest) * own.rsqrt() * rest.rsqrt()).clamp(-4, 4)
    features = logs[0] / 4 + 1, logs[1] / 3 + 0.6, logs[2] / 3, coherence / 2
    ratios = torch.addcdiv(filled(own, 1e-3), context, own).log().clamp_max(9) / 3
    return torch.stack([*features, *ratios])
