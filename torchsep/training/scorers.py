"""What training minimises. Each scorer returns a batch's loss, and its mean SNR in dB."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.fft import irfft, rfft
from torch.nn.functional import interpolate, pad, smooth_l1_loss

from torchsep.algebra import power
from torchsep.dsp.signals import unit_power
from torchsep.dsp.stft import WhitenedSTFT, gabor_frame
from torchsep.methods.informed.learned import CROSSOVER_HZ, Unrolled
from torchsep.models import ctf
from torchsep.models.palm import HIGH_BANDS, LOW_HZ, Bands, Estimate, log_misalignment
from torchsep.models.rirs import Circle
from torchsep.models.speaker import SpeakerEncoder
from torchsep.operators import fast_length
from torchsep.pipeline import classical, stages
from torchsep.pipeline.dereverberation import wpe
from torchsep.pipeline.state import State
from torchsep.shrinkage import L1
from torchsep.solvers import PALM, geometric
from torchsep.training.informed import Mixtures

# This much of a source's end has not yet reached the microphones.
_UNHEARD_SECONDS = 0.05
# The network is convolutional, so a slice of the high band this wide trains all of it.
_SLICE_HZ = 1600
# These weights are relative to the loss of the last round's images.
_EARLY_ROUNDS_WEIGHT, _FILTER_ERROR_WEIGHT, _DRY_WEIGHT = 0.1, 0.5, 0.2

# In this share of the initial estimates, two sources are permuted in some bins.
_PERMUTED_SHARE = 0.25


class UnrolledScorer(nn.Module):
    """The SNR of the dry sources."""

    def __init__(self, separator: Unrolled) -> None:
        super().__init__()
        self.separator = separator

    def forward(self, batch: Mixtures) -> tuple[Tensor, Tensor]:
        separator = self.separator
        separator.sample_rate, separator.low_only = batch.rate, batch.low_only
        mixture, truth = (
            torch.from_numpy(x).to(separator.low.steps) for x in (batch.mixture, batch.sources)
        )
        heard = mixture.shape[-1] - int(_UNHEARD_SECONDS * batch.rate)
        estimate = separator(mixture, batch.filters).sources[..., :heard]
        truth = truth[..., -mixture.shape[-1] :][..., :heard]
        split = round(heard * CROSSOVER_HZ[1] / batch.rate)
        wanted, error = (power(rfft(x)) for x in (truth, truth - estimate))
        # Each band has a loss of its own, or the quiet high one would hardly count.
        low, high = (
            _snr(wanted[..., b], error[..., b]) for b in (slice(split), slice(split, None))
        )
        if batch.low_only:
            return -low, low.detach()
        return -low - high / 2, _snr(wanted, error).detach()


class PalmScorer(nn.Module):
    """The SNR of each round's images in one band, and how well it knew its filters' error."""

    def __init__(self, model: Bands) -> None:
        super().__init__()
        self.model = model
        model.low.rough_gradients = model.high.rough_gradients = True

    def forward(self, batch: Mixtures) -> tuple[Tensor, Tensor]:
        rng = np.random.default_rng(batch.seed)
        whole, true, sources = _on_a_circle(batch, self.model.low.steps)
        solver, band, guide = self.model.low, whole.band(0, LOW_HZ), None
        if not batch.low_only:
            solver, guide = self.model.high, _leaking(band.cut(sources), rng)
            lowest = HIGH_BANDS[0][0] * 8 ** max(0, rng.uniform(-0.4, 1))
            lowest = min(lowest, batch.rate / 2 - _SLICE_HZ)
            band = whole.band(lowest, lowest + _SLICE_HZ)
        true = band.cut_response(true)
        sources = band.cut(sources)
        images = irfft(true.transpose(1, 2) * rfft(sources).unsqueeze(2), band.length)
        images = images * band.mask.unsqueeze(1)
        if batch.blind:
            band = blind_start(band, images, rng)

        rounds: list[Estimate] = []
        last = solver(band, guide, watch=rounds.append)
        snrs = torch.stack([_image_snr(band, images, found) for found in rounds])
        doubts = torch.stack([_misjudgement(true, found) for found in rounds])
        loss = (
            -snrs[-1]
            - _EARLY_ROUNDS_WEIGHT * snrs[:-1].sum()
            + _FILTER_ERROR_WEIGHT * doubts.mean()
        )
        if not batch.blind:
            loss = loss - _DRY_WEIGHT * _dry_snr(band, sources, last.sources)
        return loss, snrs[-1].detach()


class SpeakerScorer(nn.Module):
    """The `prototypical_loss` of an encoder, on (group, voice, 2, frame, band) powers."""

    def __init__(self, encoder: SpeakerEncoder) -> None:
        super().__init__()
        self.encoder = encoder

    def forward(self, bands: Tensor) -> tuple[Tensor, Tensor]:
        vectors = self.encoder(bands.flatten(0, 2).to(self.encoder.biases.device))
        return prototypical_loss(vectors.unflatten(0, bands.shape[:3]))


def prototypical_loss(embeddings: Tensor) -> tuple[Tensor, Tensor]:
    """The angular prototypical loss (Chung et al. 2020), and the share of voices matched.

    The embeddings are (group, voice, 2, size).
    """
    one, other = embeddings.unbind(2)
    logits = 12 * one @ other.mT
    right = sum(logits.log_softmax(axis).diagonal(0, 1, 2).mean() for axis in (1, 2))
    matched = logits.diagonal(0, 1, 2) >= logits.amax(-1)
    return -torch.as_tensor(right), matched.float().mean()


def _on_a_circle(batch: Mixtures, like: Tensor) -> tuple[Circle, Tensor, Tensor]:
    """The problem at unit power, its true response, and its sources."""
    arrays = batch.mixture, batch.filters, batch.true_filters, batch.sources
    mixture, known, true, sources = (torch.from_numpy(x).to(like) for x in arrays)
    length, level = fast_length(sources.shape[-1]), mixture.std((1, 2), keepdim=True)
    target, mask, sources = (
        pad(x, (length - x.shape[-1], 0))
        for x in (mixture / level, torch.ones_like(mixture[:, :1]), sources / level)
    )
    whole = Circle(target, mask, rfft(known, length), batch.rate, known.shape[-1] / batch.rate)
    return whole, rfft(true, length), sources


def _leaking(sources: Tensor, rng: np.random.Generator) -> Tensor:
    """The low band as it would have been separated."""
    return sources + 10 ** -rng.uniform(0.5, 1.3) * sources.sum(1, keepdim=True)


def _image_snr(band: Circle, images: Tensor, found: Estimate) -> Tensor:
    estimate = irfft(found.image_spectra(), band.length, norm="ortho") * band.mask.unsqueeze(1)
    return _snr(images.square().flatten(2), (images - estimate).square().flatten(2))


def _dry_snr(band: Circle, truth: Tensor, estimate: Tensor) -> Tensor:
    """A gain in each bin is forgiven, as wrong filters leave the sources' delay unknown."""
    frame = gabor_frame(truth, band.rate, 96)
    wanted, found = frame(truth * band.mask), frame(estimate * band.mask)
    gains = (found * wanted.conj()).sum(2, keepdim=True) / (
        power(wanted).sum(2, keepdim=True) + 1e-9
    )
    wanted = wanted * gains
    return _snr(power(wanted).flatten(2), power(wanted - found).flatten(2))


def _misjudgement(true: Tensor, found: Estimate) -> Tensor:
    error = log_misalignment(true, found.response.detach(), found.log_error.shape[-1])
    return smooth_l1_loss(found.log_error, error)


def _snr(wanted: Tensor, error: Tensor) -> Tensor:
    """Of (batch, source, point) powers; a floor keeps silent and easy sources from taking over."""
    energy = wanted.sum(-1)
    floor = 2e-3 * energy.mean(1, keepdim=True) + 1e-12
    return 10 * ((energy + floor) / (error.sum(-1) + floor)).log10().mean()


@torch.no_grad()
def blind_start(band: Circle, images: Tensor, rng: Generator) -> Circle:
    """`band` with filters from blind stages, which begin at poor masks of the true `images`."""
    signal, _ = unit_power(band.target, (1, 2), band.target[0].numel())
    state = State.of(signal, round(band.rate))
    stft = state.stft(128)
    powers = power(stft.frame(images)).mean(2).mT + 1e-12
    draw = rng.standard_normal((*powers.shape[:2], *(n // 2 + 1 for n in powers.shape[2:])))
    noise = interpolate(torch.from_numpy(draw).to(powers), powers.shape[2:])
    masks = (rng.uniform(0.15, 0.6) * powers.log() + rng.uniform(0.5, 1.5) * noise).softmax(1)
    if rng.random() < _PERMUTED_SHARE:
        first = int(rng.integers(masks.shape[2]))
        confused = masks[:, :2, first : first + int(masks.shape[2] * rng.uniform(0.05, 0.3))]
        confused.copy_(confused.flip(1))
    table: list[Callable[[State], State]] = [classical.FastMNMF(128, 5), classical.FastMNMF(256, 5)]
    if images.shape[1] > images.shape[2]:
        table = [classical.BinwiseClustering(128, 10), classical.MNMF(192, 5), _sparse]
    state = replace(state, images=stft.masked(masks))
    for stage in table[: rng.integers(1, len(table) + 1)]:
        state = stage(state)
    band = replace(band, seconds=stages.RIR_SECONDS)
    return band.estimate_rirs(state.images, wpe(state.images, state.sample_rate).select(2, 0))


def _sparse(state: State) -> State:
    """A little C-PALM, for starts that are better than most."""
    frame, images = state.frame(256, 0.75), state.images
    data = WhitenedSTFT(frame(state.mixture))
    start = ctf.first_guess(data, frame(images), images.shape[1], 3, state.seed)
    lams = geometric(images.new_full((), 0.3), images.new_full((), 0.1), 15)
    sources, kernels, *_ = PALM(inertia=0.8)(data.x.mT.contiguous(), L1(), *start, lams).state
    sparse = frame.adjoint(ctf.images_of(sources, ctf.unwhitened(data, kernels)))
    return replace(state, images=images + 0.7 * (sparse - images))
