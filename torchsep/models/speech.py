"""The source model of speech: a network that estimates each talker from their separated track."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial, reduce
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling
from torch.nn.functional import conv2d, linear, pad, silu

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
from torchsep.models.weights import SpeechShape, random_matrix
from torchsep.operators import GaborFrame
from torchsep.shrinkage.learned import bins_of, patches_of

WINDOW_MS = 64
# One pass is over the mixture, and three are over separated tracks.
N_PASSES = 4

# The bands up to 2 kHz are narrow enough to resolve harmonics.
_FINE_BANDS, _FINE_HZ = 128, 15.625
# Wider bands cover the range from there to 8 kHz.
_COARSE_BANDS, _COARSE_HZ = 96, 62.5
_N_BANDS = _FINE_BANDS + _COARSE_BANDS
_N_FEATURES, _N_CONTEXT_FEATURES = 4, 4
_FRAME_DILATIONS = (1, 2, 4, 8)
_FULL_BAND_CHANNELS, _EVIDENCE_CHANNELS = 6, 32
_FIRST_ERROR = 3e-3


class _Context(nn.Module):
    """The weights through which a track sees the other tracks, its past and the whole recording.

    At first they have no effect. Format 1 lacks them, and loads as that.
    """

    def __init__(self, shape: SpeechShape) -> None:
        super().__init__()
        width, blocks = shape.width, range(shape.depth // 2)

        def zeros(*size: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(size))

        self.embedding = zeros(width, _N_CONTEXT_FEATURES * shape.patch)
        self.pass_biases = zeros(N_PASSES, shape.depth + 1, width)
        self.pass_offsets = zeros(N_PASSES, 3)
        self.errors = zeros(N_PASSES)
        self.blend = zeros(shape.patch, width)
        self.across_sources = nn.ParameterList(zeros(width, width) for _ in blocks)
        self.across_time = nn.ParameterList(zeros(width, width) for _ in blocks)
        generator = torch.Generator().manual_seed(shape.seed + 1)
        self.evidence_in = random_matrix(_EVIDENCE_CHANNELS, width, generator)
        self.evidence_out = zeros(2, 2 * _EVIDENCE_CHANNELS + 1)
        self.shape = shape
        self.register_load_state_dict_pre_hook(_untrained_if_missing)


def _untrained_if_missing(
    context: _Context, state: dict[str, Any], prefix: str, *_: object
) -> None:
    """Weights that were made constant are in no state dict, and so are not missing."""
    if context.state_dict() and not weight_files.below(state, prefix):
        state.update(_Context(context.shape).state_dict(prefix=prefix))


class SpeechNetwork(nn.Module):
    """Estimates the talker of each track, as `a ⊙ y + b ⊙ (mixture - y)`.

    `y = track + c ⊙ (previous - track)` blends the track with the estimate of the pass before.
    The network gives the masks `a`, `b` and `c`. It sees only powers, averaged over the
    microphones and pooled into bands of fixed frequencies, so it serves any array, level and
    sample rate. Dilated convolutions look a second each way. After every second one, dense layers
    mix all bands, and add the means over the sources and over time (Luo et al. 2020).

    Args:
        weights: A file, or a shape for an untrained network; by default the shipped file.
    """

    name = "speech"

    def __init__(self, weights: str | Path | SpeechShape | None = None) -> None:
        super().__init__()
        source = weight_files.shipped(self.name) if weights is None else weights
        shape, state = weight_files.shape_and_state(source, self.name)
        self.architecture: SpeechShape = shape
        width = shape.width
        generator = torch.Generator().manual_seed(shape.seed)

        matrix = partial(random_matrix, generator=generator)

        def matrices(count: int, rows: int, columns: int, gain: float = 1) -> nn.ParameterList:
            return nn.ParameterList(matrix(rows, columns, gain=gain) for _ in range(count))

        patches = _N_BANDS // shape.patch
        flat = patches * _FULL_BAND_CHANNELS
        self.embedding = matrix(width, _N_FEATURES * shape.patch)
        self.kernels = matrices(shape.depth, width, 9 * width, gain=0.5)
        self.biases = nn.Parameter(torch.zeros(shape.depth + 1, patches, width))
        self.squeezes = matrices(shape.depth // 2, _FULL_BAND_CHANNELS, width)
        self.full_bands = matrices(shape.depth // 2, flat, flat)
        self.expansions = matrices(shape.depth // 2, width, _FULL_BAND_CHANNELS, gain=0.3)
        self.head = matrix(2 * shape.patch, width, gain=0.1)
        self.skip = nn.Parameter(torch.zeros(2, _N_FEATURES))
        self.offsets = nn.Parameter(torch.tensor([0.5, -3.0]))
        self.context = _Context(shape)
        #: Run the layers in bfloat16, which trains twice as fast on hardware that has it.
        self.in_bfloat16 = False
        if state is not None:
            weight_files.restore(self, state, source)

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
    ) -> tuple[Iterator[Tensor], Tensor | None]:
        """Each track's talker. All STFTs are complex (batch, mic, frame, bin).

        The first pass also gives (batch, source, 2) log likelihood ratios: that a track is of a
        voice, and that no other track holds that voice better.

        Args:
            tracks: One for each source. A silent one has no effect on the others.
            previous: The estimates of the pass before, or the tracks again.
            mixture: What they were separated from.
            spacing: Hz between the bins.
            index: Of this pass, from 1.
        """
        bands, evidence = self._masks(tracks, previous, mixture, spacing, index)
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
        return (talker(*x) for x in each), evidence() if index == 1 else None

    def expected_error(self, index: int) -> Tensor:
        """The share of a track's energy by which that pass changes even a perfect one."""
        return _FIRST_ERROR * (10 * self.context.errors[index]).exp()

    def mixture_mask(self, mixture: Tensor, spacing: float) -> Tensor:
        """The (batch, 1, frame, bin) mask that keeps all speech of (batch, mic, frame, bin)."""
        mask = self._masks([mixture], [mixture], mixture, spacing, 0)[0][0]
        return _pooling(mask, mixture.shape[-1], spacing)[1](mask)

    @torch.no_grad()
    def presence(self, mixture: Tensor, rate: int, frame: GaborFrame) -> Tensor:
        """(batch, 1, bin, frame): the share of each bin of (batch, mic, time) that is speech."""
        short = gabor_frame(mixture, rate, WINDOW_MS)
        z = short(mixture)
        speech = short.adjoint(z.narrow(1, 0, 1) * self.mixture_mask(z, rate / short.size))
        kept, rest = (power(frame(x)) for x in (speech, mixture.narrow(1, 0, 1) - speech))
        return (kept / (kept + rest + 1e-12)).mT

    def _masks(
        self,
        tracks: Sequence[Tensor],
        previous: Sequence[Tensor],
        mixture: Tensor,
        spacing: float,
        index: int,
    ) -> tuple[Tensor, Callable[[], Tensor]]:
        """(3, batch, source, frame, band), and the function that gives the evidence."""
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
        with torch.autocast(own.device.type, torch.bfloat16) if self.in_bfloat16 else nullcontext():
            logits, hidden = self._logits(features, present, sounding, index)
        direct = (self.skip.to(own) @ features[:_N_FEATURES].flatten(1)).view(2, *own.shape)
        offsets = (pad(self.offsets, (0, 1)) + self.context.pass_offsets[index]).to(own)
        masks, blend = (logits.to(own) + offsets.view(3, 1, 1, 1, 1)).split(2)
        bands = torch.cat([(masks + direct).sigmoid(), blend.tanh()])
        return bands, partial(self._evidence, hidden.to(own), own)

    def _evidence(self, hidden: Tensor, powers: Tensor) -> Tensor:
        """From the means of (batch, source, frame, patch, channel) where each track is loud."""
        first, second = (
            x.to(hidden) for x in (self.context.evidence_in, self.context.evidence_out)
        )
        powers = powers.detach().unflatten(3, (hidden.shape[3], -1)).sum(-1).flatten(2)
        weights = torch.stack([powers.pow(0.25), powers.pow(0.75)], 2)
        weights = weights / (weights.sum(-1, keepdim=True) + 1e-20)
        local = silu(linear(standardised(hidden), first))
        return linear((weights @ local.flatten(2, 3)).flatten(2), second[:, 1:], second[:, 0])

    def _logits(
        self, features: Tensor, present: Tensor, sounding: Tensor, index: int
    ) -> tuple[Tensor, Tensor]:
        """(feature, batch, source, frame, band) to (3, ..., band), and the last layer."""
        like, context, patch = features, self.context, self.architecture.patch
        parts = (x.unflatten(1, (patch, -1)) for x in (self.embedding, context.embedding))
        hidden = linear(patches_of(features, patch), torch.cat([*parts], 2).flatten(1).to(like))
        hidden = hidden.view(*features.shape[1:4], -1, hidden.shape[-1])
        over_time = (sounding / sounding.sum(-1, keepdim=True).clamp_min(1)).unsqueeze(1)
        among = source_weights(present)
        *biases, last = (self.biases + context.pass_biases[index].unsqueeze(1)).to(hidden).unbind()
        for depth, (kernel, bias) in enumerate(zip(self.kernels, biases, strict=True)):
            gap = _FRAME_DILATIONS[depth % len(_FRAME_DILATIONS)]
            active = _activated(hidden.flatten(0, 2), bias).view_as(hidden)
            hidden = _convolve(active, kernel.to(like), gap).add_(hidden)
            if depth % 2:
                layers = self.squeezes, self.full_bands, self.expansions
                squeeze, dense, expand, sources, time = (
                    x[depth // 2].to(hidden)
                    for x in (*layers, context.across_sources, context.across_time)
                )
                narrow = (squeeze @ active.flatten(0, -2).T).T.reshape(-1, len(dense))
                mixed = silu(linear(narrow, dense)).view(-1, len(squeeze))
                hidden.view(len(mixed), -1).addmm_(mixed, expand.T)
                mean = (over_time @ active.flatten(3)).unflatten(3, active.shape[3:])
                hidden.add_(linear(mean, time)).add_(linear(mean_among(active, among), sources))
        heads = self.head.unflatten(0, (patch, 2)).transpose(0, 1), context.blend.unsqueeze(0)
        return bins_of(
            silu(hidden + last, inplace=True), torch.cat(heads).flatten(0, 1).to(like), patch
        ), hidden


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


def _convolve(x: Tensor, kernel: Tensor, gap: int) -> Tensor:
    """A 3×3 convolution of (batch, source, frame, patch, channel), dilated by `gap` frames."""
    taps, image = (
        y.permute(0, 3, 1, 2) for y in (kernel.view(len(kernel), 3, 3, -1), x.flatten(0, 1))
    )
    return conv2d(image, taps, None, 1, (gap, 1), (gap, 1)).permute(0, 2, 3, 1).view_as(x)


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
