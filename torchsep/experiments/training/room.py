"""The losses that train `RoomSeparator`.

The speech network learns through the spatial stages, on the SDR of every pass. The grouping and the
refinement network have losses of their own. Each stage starts from what the stages before it gave,
and so learns to correct their mistakes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torchsep.algebra import any_nonzero, power
from torchsep.dsp.stft import gabor_frame, masked
from torchsep.errors import check_known
from torchsep.experiments.training.grouping import (
    LEAST_OVERLAP,
    GroupingReplay,
    grouping_loss,
    labelled,
    labelled_tracks,
    overlaps,
)
from torchsep.experiments.training.refinement import Example, RefinementReplay, refinement_loss
from torchsep.experiments.training.replay import PassReplay
from torchsep.experiments.training.scenes import RATE, Scene
from torchsep.pipeline.clustering import WINDOW_MS, Clustering
from torchsep.pipeline.initialisation import (
    BLOCK_SOURCES,
    LENIENCY,
    Candidates,
    Initialisation,
    enhanced,
)
from torchsep.pipeline.model import Networks, RoomSeparator
from torchsep.pipeline.selection import Selection
from torchsep.pipeline.stages import LearnedPALM, SpeechFilter, prior_logit, revised
from torchsep.pipeline.state import State

NETWORKS = "speech", "grouping", "refinement"

# These weigh the loss of the mixture's speech mask, and that of each later pass.
_PASS_WEIGHTS = 0.3, 0.3, 0.4, 1.0
# The SDR in the loss saturates here, so that good tracks do not dominate it.
_MAX_SDR_DB = 35
# A talker whose SDR is this much lower than another's gets e times the weight.
_TEMPERATURE_DB = 15
# This weighs the SDR of power-law compressed spectra, which is closer to perception.
_COMPRESSED_WEIGHT = 0.3
# These shares of the scenes are run with an unknown count, and without the speech prior.
_COUNTING_SHARE, _NO_SPEECH_PRIOR_SHARE = 0.4, 0.06
# A track that should be silent is easy, so its loss gets little weight.
_SILENT_TRACK_WEIGHT = 0.12
# This weighs the cross entropy of the evidence against the SDR in decibels.
_EVIDENCE_WEIGHT = 1.5
# This share of the scenes with stationary talkers start from TDOA tracks all the same.
_TRACKED_SHARE = 0.3
_REPLAY_WEIGHT = 0.35


class RoomScorer(nn.Module):
    """The loss of a batch of scenes, and the mean SDR of the final images.

    Args:
        networks: What is trained.
        learns: The names of those among them that learn.
        replays: Passes of the speech network over earlier scenes that each step repeats. Unless it
            is 0, the refinement network learns from earlier scenes too.
    """

    def __init__(
        self, networks: Networks, learns: Sequence[str] = NETWORKS, replays: int = 0
    ) -> None:
        super().__init__()
        self.networks, self.learns, self.replays = networks, learns, replays
        self.replay, self.passes, self.bands = GroupingReplay(), PassReplay(), RefinementReplay()
        for name in learns or ["nothing"]:
            check_known("a network of auto", name, dict.fromkeys(NETWORKS))
        for name, network in networks.named_children():
            network.requires_grad_(name in learns)
        networks.refinement.solver.rough_gradients = True

    def forward(self, scenes: list[Scene], rehearsal: int = 0) -> tuple[Tensor, Tensor]:
        """Each later `rehearsal` of the same scenes has only replays, and so no SDR."""
        rng = np.random.default_rng([scenes[0].seed, 1 + rehearsal])
        # Every process must run a backward pass, also if its scenes teach nothing.
        loss = 0 * next(x for x in self.parameters() if x.requires_grad).sum()
        sdr = loss.detach()
        if not rehearsal:
            losses, sdrs = zip(*map(self._of_scene, scenes), strict=True)
            loss, sdr = loss + torch.stack(losses).mean(), torch.stack(sdrs).nanmean()
        if self._trains("grouping") and not rehearsal:
            loss = loss + grouping_loss(self.networks.grouping, self.replay, rng)
        if self._trains("speech"):
            loss = loss + _REPLAY_WEIGHT * sum(self._replayed(rng) for _ in range(self.replays))
        if self._trains("refinement") and self.replays and self.bands.examples:
            loss = loss + self._refinement_loss(self.bands.sample(rng))
        return loss, sdr

    def _trains(self, name: str) -> bool:
        return name in self.learns and torch.is_grad_enabled()

    def _refinement_loss(self, example: Example) -> Tensor:
        passes, like = self.networks.palm_passes(), self.networks.speech.head
        return refinement_loss(passes, Example._make(x.to(like) for x in example))

    def _of_scene(self, scene: Scene) -> tuple[Tensor, Tensor]:
        like, rng = self.networks.speech.head, np.random.default_rng(scene.seed)
        mixture, truth = (x[None].to(like) for x in scene[:2])
        model = RoomSeparator(max(1, truth.shape[1]), RATE, self.networks)
        state, nothing = State.of(mixture, RATE), like.new_full((), torch.nan)
        speech, recording = model.initialise.speech_mask(state)
        spoken = like.new_full((1,), float(scene.spoken))
        if self._trains("grouping"):
            self.replay.add("recordings", features=recording, spoken=spoken)
        wanted = truth.sum(1, keepdim=True) * spoken
        if self._remembers:
            self.passes.add_mixture(wanted[0, 0], mixture[0, : truth.shape[2]] - wanted[0, 0], rng)
        loss = _PASS_WEIGHTS[0] * _mask_loss(state, speech, wanted)
        if mixture.shape[1] == 1:
            state = enhanced(state, speech, spoken if scene.spoken else spoken + 0.5)
        else:
            candidates, state = self._start(state, scene, speech.detach(), rng)
            if self._trains("grouping"):
                noises = scene.noises[None].to(like)
                example = labelled(candidates, mixture, truth, noises, scene.spoken)
                self.replay.add(str(candidates.masks.shape[1]), **example)
        sources, (truth, labels) = truth, _matched(state, truth * spoken)
        talkers = any_nonzero(truth, 2)[0].nonzero().squeeze(1)
        # Only the speech network learns from the later stages.
        scored = "speech" in self.learns or not torch.is_grad_enabled()
        refined = scene.refined and len(talkers) > 0 and scored
        for stage in model.refinements if refined else model.refinements[:1]:
            if isinstance(stage, SpeechFilter):
                self._keep_pass(stage.index, state, truth, labels, rng)
                images, evidence, own = _pass_loss(stage, state, truth, labels)
                loss = loss + _PASS_WEIGHTS[stage.index] * own
                if evidence is not None:
                    heard = revised(replace(state, images=images), evidence.detach())
                    if scene.spoken and self._trains("grouping"):
                        example = labelled_tracks(heard, sources)
                        self.replay.add(f"tracks{images.shape[1]}", **example)
                    loss = loss + self._keep_band(heard if scene.spoken else state, sources)
                state = replace(state, images=images, filtered=images)
            elif isinstance(stage, Selection):  # the true images select
                images, truth, labels = (x[:, talkers] for x in (state.images, truth, labels))
                state = replace(state, images=images, filtered=images, speech=None, presence=None)
            elif isinstance(stage, LearnedPALM):
                with torch.no_grad():  # its gradients would double the time, so they pass through
                    change = stage(state).images - state.images
                state = replace(state, images=state.images + change)
            else:
                state = stage(state)
        sdr = _sdr(state.images.detach()[:, :, :1], truth[:, :, :1], mixture).mean()
        return loss, sdr if refined else nothing

    @torch.no_grad()
    def _start(
        self, state: State, scene: Scene, speech: Tensor, rng: np.random.Generator
    ) -> tuple[Candidates, State]:
        """As `Initialisation`, with a known number of sources or with counting."""
        unusual = rng.random() < (_NO_SPEECH_PRIOR_SHARE if scene.spoken else 0.3)
        limit = rng.choice((BLOCK_SOURCES, state.config.usual_sources)) * (
            rng.random() < _COUNTING_SHARE
        )
        count = max(1, len(scene.sources), int(limit))
        weight = speech.new_full((1,), float(scene.spoken != unusual))
        clustering = Clustering(state, state.config.wpe_iter)
        candidates = Candidates.of(clustering, count + state.config.spare_classes, speech, weight)
        initialise = Initialisation(
            self.networks.speech, self.networks.grouping, count, bool(limit), leniency=LENIENCY
        )
        groups, tracked = initialise.groups(candidates), None
        if count > 1 and not limit and (scene.moving or rng.random() < _TRACKED_SHARE):
            always = not scene.moving or rng.random() < 0.5
            tracked = clustering.tracked(count, candidates.prior, always)
        state = candidates.sources(state, groups, tracked)
        return candidates, state.first_sources(max(1, int(state.present.sum())))

    @property
    def _remembers(self) -> bool:
        return self.replays > 0 and self._trains("speech")

    def _keep_band(self, state: State, truth: Tensor) -> Tensor | int:
        """The refinement network's loss on this scene, or 0 if it learns from replays."""
        if not self._trains("refinement") or state.mixture.shape[1] == 1 or not truth.any():
            return 0
        example = Example.of(state, truth)
        if not self.replays:
            return self._refinement_loss(example)
        self.bands.add(example)
        return 0

    def _keep_pass(
        self, index: int, state: State, truth: Tensor, labels: Tensor, rng: np.random.Generator
    ) -> None:
        if self._remembers:
            previous = [] if index == 1 or state.filtered is None else [state.filtered]
            parts = state.mixture.unsqueeze(1), truth, state.images, *previous
            self.passes.add(
                index, torch.cat([x[0, :, : truth.shape[2]] for x in parts]), labels, rng
            )

    def _replayed(self, rng: np.random.Generator) -> Tensor:
        """The loss of one pass of an earlier scene, or of a new mixture of their parts."""
        speech = self.networks.speech
        if (sample := self.passes.sample(rng)) is None:
            voices, noise = (x[None].to(speech.head) for x in self.passes.remixed(rng))
            state = State.of(voices + noise, RATE)
            frame = state.frame(WINDOW_MS)
            mask = speech.mixture_mask(frame(state.mixture), RATE / frame.size).mT
            return _mask_loss(state, mask, voices.unsqueeze(1))
        index, signals, labels = sample
        mixture, rest = signals[None].to(speech.head).tensor_split([1], 1)
        truth, images, *previous = rest.split(labels.shape[1], 1)
        state = State(mixture.squeeze(1), images, RATE, filtered=previous[0] if previous else None)
        return _pass_loss(SpeechFilter(speech, index), state, truth, labels.to(truth))[2]


@torch.no_grad()
def _matched(state: State, talkers: Tensor) -> tuple[Tensor, Tensor]:
    """The talker of each image, or silence, and its (1, source, 4) labels.

    These are the probabilities so far that it is a voice and that it is present, and then the truth
    of those two.
    """
    assert state.speech is not None
    assert state.presence is not None
    frame, mixture = state.frame(WINDOW_MS), state.mixture[0, :1]
    parts = torch.cat([talkers[0, :, 0], mixture - talkers[0, :, 0].sum(0)])
    masks = power(frame(state.images[0, :, 0])) / (power(frame(mixture)) + 1e-12)
    held, overlap = overlaps(masks.sqrt().clamp_max(1), power(frame(parts)))
    rows, columns = map(torch.as_tensor, linear_sum_assignment(overlap[:, :-1].sqrt(), True))
    truth = talkers.new_zeros(1, len(masks), *talkers.shape[2:])
    truth[:, rows] = talkers[:, columns]
    found = torch.zeros(len(masks))
    found[rows] = (overlap[rows, columns] > LEAST_OVERLAP / 2).float()
    voice = (held[:, :-1].sum(1) > held[:, -1]).float().maximum(found)
    labels = state.speech[0], state.presence[0], voice.to(truth), found.to(truth)
    return truth, torch.stack(labels, -1).unsqueeze(0)


def _pass_loss(
    stage: SpeechFilter, state: State, truth: Tensor, labels: Tensor
) -> tuple[Tensor, Tensor | None, Tensor]:
    """The images of a pass, its evidence if it is the first, and their loss."""
    images, evidence = stage.estimate(state)
    loss = _loss(images, truth, state.mixture)
    if evidence is None:
        return images, evidence, loss
    priors, facts = labels.chunk(2, -1)
    # Whether another sound is present is not this network's to say.
    weights = torch.stack([torch.ones_like(facts[..., 0]), facts[..., 0]], -1)
    logits = prior_logit(priors) + evidence
    return (
        images,
        evidence,
        loss + _EVIDENCE_WEIGHT * cross_entropy(logits, facts, weights, reduction="sum"),
    )


def _sdr(estimate: Tensor, truth: Tensor, mixture: Tensor) -> Tensor:
    """(batch, source) in dB. For a silent source, it is how far the estimate was suppressed."""
    wanted, error = (power(x).flatten(2).mean(2) for x in (truth, truth - estimate))
    whole = power(mixture).flatten(1).mean(1, keepdim=True) + 1e-9  # an excerpt may be silent
    floor = 10 ** (-_MAX_SDR_DB / 10) * wanted + whole * torch.where(wanted > 0, 1e-5, 3e-3)
    return 10 * ((wanted + floor) / (error + floor)).log10()


def _mask_loss(state: State, speech: Tensor, wanted: Tensor) -> Tensor:
    """Of the mixture's speech mask."""
    voices = masked(state.mixture[:, :1], state.frame(WINDOW_MS), speech)
    return _loss(voices, wanted[:, :, :1], state.mixture)


def _loss(estimate: Tensor, truth: Tensor, mixture: Tensor) -> Tensor:
    """Of (batch, source, mic, time) images, with the most weight on the worst source.

    `truth` may have only the first microphones.
    """
    frame, estimate = gabor_frame(mixture, RATE, WINDOW_MS), estimate[:, :, : truth.shape[2]]
    spectra = (frame(x.narrow(-2, 0, 1)) for x in (estimate, truth, mixture))
    compressed = _sdr(*(z * (power(z) + 1e-3).pow(-0.25) for z in spectra))
    sdr = _sdr(estimate, truth, mixture)
    heard = any_nonzero(truth, 2)
    weights = (sdr.detach() / -_TEMPERATURE_DB).exp() * heard
    weights = torch.where(
        heard, weights / (weights.sum(1, keepdim=True) + 1e-9), _SILENT_TRACK_WEIGHT
    )
    return -(weights * (sdr + _COMPRESSED_WEIGHT * compressed)).sum(1).mean()
