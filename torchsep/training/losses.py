"""The losses of the networks of `RoomSeparator`. Each is a mean over a batch of examples."""

import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.fft import irfft, rfft
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import interpolate

from torchsep.algebra import any_nonzero, power
from torchsep.dsp.stft import gabor_frame, masked
from torchsep.hardware import upload
from torchsep.models.grouping import Scores
from torchsep.models.judge import Opinion
from torchsep.models.speech import WINDOW_MS, SpeechNetwork
from torchsep.pipeline.stages import SpeechFilter
from torchsep.pipeline.state import State
from torchsep.simulation.random_scenes import RATE

# The SDR in a loss saturates here, so that good tracks do not dominate it.
_MAX_SDR_DB = 35
# A talker whose SDR is this much lower than another's gets e times the weight.
_TEMPERATURE_DB = 15
# This weighs the SDR of power-law compressed spectra, which is closer to perception.
_COMPRESSED_WEIGHT = 0.3
# A track that should be silent is easy, so its loss gets little weight.
_SILENT_TRACK_WEIGHT = 0.12
_COLOUR_DB = 2.5
# The speech network learns from excerpts. This share is as short as a stream's.
_EXCERPT_SAMPLES, _STREAM_SAMPLES, _STREAM_SHARE = 67200, 10240, 0.1
# To the judge, a source too many or too few costs this much. It weighs its regret in decibels so.
_MISCOUNT_DB, _REGRET_WEIGHT = 8, 0.2
# A leader that is the best track of its source is worth this much more.
_LEADER_DB = 4


def sdr(estimate: Tensor, truth: Tensor, mixture: Tensor) -> Tensor:
    """(batch, source) in dB. For a silent source, it is how far the estimate was suppressed."""
    wanted, error = (power(x).flatten(2).mean(2) for x in (truth, truth - estimate))
    whole = power(mixture).flatten(1).mean(1, keepdim=True) + 1e-9  # an excerpt may be silent
    floor = 10 ** (-_MAX_SDR_DB / 10) * wanted + whole * torch.where(wanted > 0, 1e-5, 3e-3)
    return 10 * ((wanted + floor) / (error + floor)).log10()


def _weights(scores: Tensor, truth: Tensor, of_silence: float) -> Tensor:
    """(batch, source), with the most on the worst source."""
    heard = any_nonzero(truth, 2)
    weights = (scores.detach() / -_TEMPERATURE_DB).exp() * heard
    return torch.where(heard, weights / (weights.sum(1, keepdim=True) + 1e-9), of_silence)


def speech_loss(network: SpeechNetwork, index: int, rng: Generator, **signals: Tensor) -> Tensor:
    """Of that pass over an excerpt of `mixture`, `images` and any `previous`, against `truth`."""
    length = signals["mixture"].shape[-1]
    size = min(length, _STREAM_SAMPLES if rng.random() < _STREAM_SHARE else _EXCERPT_SAMPLES)
    start = int(rng.integers(max(1, int(0.85 * length) - size)))
    own = _equalised({name: x[..., start : start + size] for name, x in signals.items()}, rng)
    mixture, truth = own["mixture"], own["truth"]
    frame = gabor_frame(mixture, RATE, WINDOW_MS)
    if index:
        state = State(mixture, own["images"], RATE, filtered=own.get("previous"))
        estimate = SpeechFilter(network, index).estimate(state)
    else:
        estimate = masked(
            mixture, frame, network.mixture_mask(frame(mixture), RATE / frame.size).mT
        )
    estimate = estimate[:, :, : truth.shape[2]]
    spectra = (frame(x.narrow(-2, 0, 1)) for x in (estimate, truth, mixture))
    compressed = sdr(*(z * (power(z) + 1e-3).pow(-0.25) for z in spectra))
    scores = sdr(estimate, truth, mixture)
    weights = _weights(scores, truth, _SILENT_TRACK_WEIGHT)
    return -(weights * (scores + _COMPRESSED_WEIGHT * compressed)).sum(1).mean()


def refinement_loss(
    stage: nn.Module, rate: int, rng: Generator, speech: Tensor, motion: Tensor, **signals: Tensor
) -> Tensor:
    """Of that stage on `mixture` and `images`, against `truth`. Spare tracks have no target."""
    own = _equalised(signals, rng)
    mixture, truth = own["mixture"], own["truth"]
    images = stage(State(mixture, own["images"], rate, speech=speech, motion=motion)).images
    scores = sdr(images[:, :, : truth.shape[2]], truth, mixture)
    return -(_weights(scores, truth, 0) * scores).sum(1).mean()


def _equalised(signals: dict[str, Tensor], rng: Generator) -> dict[str, Tensor]:
    """Each item through a smooth random filter, so that none is learned by heart."""
    mixture = signals["mixture"]
    knots = upload(rng.normal(0, _COLOUR_DB / 20, (len(mixture), 1, 12)), mixture.device)
    gains = 10 ** interpolate(knots.to(mixture), mixture.shape[-1] // 2 + 1, mode="linear")
    sounding = mixture.any(1, keepdim=True)  # padding stays digital silence

    def filtered(x: Tensor) -> Tensor:
        return (irfft(rfft(x.flatten(1, -2)) * gains, x.shape[-1]) * sounding).view_as(x)

    return {name: filtered(x) for name, x in signals.items()}


def grouping_loss(scores: Scores, labels: Scores) -> Tensor:
    """Cross entropies. Only the classes that may be chosen need to know what belongs to them."""
    chosen = 0.1 + labels.talker + 0.3 * labels.other
    others = 1 - torch.ones_like(chosen).diag_embed()
    weights = None, torch.full_like(chosen, 0.5), chosen, chosen.unsqueeze(-1) * others / 2
    terms = (cross_entropy(*x, reduction="sum") for x in zip(scores, labels, weights, strict=True))
    return torch.stack([*terms]).sum() / len(chosen)


def judge_loss(opinion: Opinion, asked: int | None, present: Tensor, **labels: Tensor) -> Tensor:
    """Each subset of the tracks is worth the SDR that it gives, from `labels.of_tracks`."""
    subsets, scores = opinion.scores(asked)
    # The true leaders come last, and teach what belongs to them while other subsets do better.
    leaders = torch.cat([subsets.expand(len(scores), -1, -1), labels["found"].unsqueeze(1)], 1)
    worth = _worth(opinion.shares(leaders), labels["gram"], labels["cross"])
    worth, of_true = worth.tensor_split([-1], 1)
    # A faint track that takes all of a good one is worth as much, but says nothing of its source.
    worth = worth + (_LEADER_DB * labels["found"] - 100 * (1 - present)) @ subsets.T
    if asked is None:
        worth = worth - _MISCOUNT_DB * (subsets.sum(1) - labels["count"].unsqueeze(1)).abs()
    ideal, best = worth.detach().softmax(1), worth.detach().amax(1, keepdim=True)
    regret = ((ideal + scores.softmax(1)) * (best - worth)).sum() - of_true.sum() / 2
    each = (opinion.found, labels["found"]), (opinion.voice, labels["voice"])
    entropy = sum(cross_entropy(*x, present, reduction="sum") for x in each)
    return (entropy + _REGRET_WEIGHT * regret - (ideal * scores.log_softmax(1)).sum()) / len(scores)


def _worth(shares: Tensor, gram: Tensor, cross: Tensor) -> Tensor:
    """(batch, subset): the sources' summed scale-invariant SDRs, from 0 for one that is lost."""
    energies = ((shares @ gram.unsqueeze(1)) * shares).sum(-1, keepdim=True)
    cosines = ((shares @ cross.mT.unsqueeze(1)).square() / (energies + 1e-9)).clamp_max(1)
    decibels = 10 * ((10 * cosines + 1) * 1.003 / (1.003 - cosines)).log10()
    # Each track serves one source.
    return (decibels * (decibels >= decibels.amax(-1, keepdim=True))).amax(2).sum(-1)
