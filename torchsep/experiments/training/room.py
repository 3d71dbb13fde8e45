"""The losses that train `RoomSeparator`.

The speech network learns through the spatial stages, on the SDR of every pass. The choice of
sources has no useful gradient, so the grouping network learns from labels, which the true images
give. The stages start from its own choice, so that they learn to correct its mistakes.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torchsep.algebra import power
from torchsep.dsp.stft import gabor_frame, masked
from torchsep.experiments.training.replay import GROUPING_BATCH, GroupingReplay, PassReplay
from torchsep.experiments.training.scenes import RATE, Scene
from torchsep.models.grouping import Groups
from torchsep.pipeline.clustering import WINDOW_MS, Clustering
from torchsep.pipeline.initialisation import (
    BLOCK_SOURCES,
    Candidates,
    Initialisation,
    Selection,
    enhanced,
)
from torchsep.pipeline.model import Networks, RoomSeparator
from torchsep.pipeline.stages import LearnedPALM, SpeechFilter, prior_logit
from torchsep.pipeline.state import State

_PASS_WEIGHTS = 0.3, 0.3, 0.4, 1.0  # of the mixture's mask, and of each later pass
_CEILING_DB = 35  # better tracks teach nothing
_WORST_DB = 15  # a talker who is this much worse than another counts e times as much
_COMPRESSED = 0.3  # the weight of the SDR of compressed spectra, which is nearer to what we hear
_LEAST_OVERLAP = 0.04  # between a class and the source that it represents
_COUNTED, _UNWEIGHTED = 0.4, 0.06  # shares of scenes with the classes of counting; with no prior
_FEATURE_NOISE = 0.3  # keeps the network from learning its examples by heart
_SILENT = 0.12  # the weight of an image that should be silent, which is easy
_EVIDENCE = 1.5  # the weight of its cross entropy, beside decibels
_TRACKED = 0.3  # the share of scenes with still talkers that start from tracks all the same
_COMPILED_SOURCES = 4
_REPLAY_WEIGHT = 0.35  # of each replayed pass


class RoomScorer(nn.Module):
    """The loss of a batch of scenes, and the mean SDR of the final images.

    Args:
        networks: What is trained. Learned PALM has a training of its own.
        groups: Whether the grouping network learns too.
        replays: Passes of earlier scenes that each step repeats.
    """

    def __init__(self, networks: Networks, groups: bool = True, replays: int = 0) -> None:
        super().__init__()
        self.networks, self.replays = networks, replays
        self._compiled: Callable[..., tuple[Tensor, Tensor]] | None = None
        self.replay, self.passes = GroupingReplay(), PassReplay()
        networks.palm.requires_grad_(False)
        networks.grouping.requires_grad_(groups)

    def forward(self, scenes: list[Scene], rehearsal: int = 0) -> tuple[Tensor, Tensor]:
        """Each later `rehearsal` of the same scenes has only replays, and so no SDR."""
        rng = np.random.default_rng([scenes[0].seed, 1 + rehearsal])
        loss = sdr = self.networks.speech.head.new_zeros(())
        if not rehearsal:
            losses, sdrs = zip(*map(self._of_scene, scenes), strict=True)
            loss, sdr = torch.stack(losses).mean(), torch.stack(sdrs).nanmean()
        if torch.is_grad_enabled():
            loss = loss if rehearsal else loss + self.grouping_loss(rng)
            with self.networks.speech.running(self._compiled):
                loss = loss + _REPLAY_WEIGHT * sum(self._replayed(rng) for _ in range(self.replays))
        return loss, sdr

    def compile_replays(self) -> None:
        """Compile the speech network for them. They have one length, and mostly few sources."""
        eager = self.networks.speech.of_bands
        compiled = torch.compile(eager, dynamic=False)
        self._compiled = lambda *x: (compiled if x[0].shape[1] <= _COMPILED_SOURCES else eager)(*x)

    def grouping_loss(self, rng: np.random.Generator) -> Tensor:
        """The cross entropy of a sample of the examples so far."""
        network = self.networks.grouping
        total = network.heads.new_zeros(())
        for kind, stored in self.replay.sample(rng).items():
            batch = {name: x.to(total) for name, x in stored.items()}
            for name in sorted(batch.keys() & {"features", "classes", "pairs"}):
                noise = rng.standard_normal(batch[name].shape, np.float32)
                batch[name] = batch[name] + _FEATURE_NOISE * torch.from_numpy(noise).to(total)
            if kind == "recordings":
                logits = network.speech_logit(batch["features"])
                total = total + cross_entropy(logits, batch["spoken"], reduction="sum")
                continue
            scores = network(batch["classes"], batch["pairs"])
            talker, other, voice = batch["labels"].unbind(-1)
            # Only the classes that may be chosen need to know what belongs to them.
            chosen = 0.1 + talker + 0.3 * other
            others = 1 - torch.eye(talker.shape[1], device=total.device)
            terms = (
                (scores.talker, talker, None),
                (scores.other, other, torch.full_like(other, 0.5)),
                (scores.voice, voice, chosen),
                (scores.affinity, batch["affinity"], chosen.unsqueeze(-1) * others / 2),
            )
            for logits, labels, weights in terms:
                total = total + cross_entropy(logits, labels, weights, reduction="sum")
        return total / GROUPING_BATCH

    def _of_scene(self, scene: Scene) -> tuple[Tensor, Tensor]:
        like, rng = self.networks.speech.head, np.random.default_rng(scene.seed)
        mixture, truth = (x[None].to(like) for x in scene[:2])
        model = RoomSeparator(max(1, truth.shape[1]), RATE, self.networks)
        state, nothing = State.of(mixture, RATE), like.new_full((), torch.nan)
        speech, recording = model.initialise.speech_mask(state)
        spoken = like.new_full((1,), float(scene.spoken))
        self._keep("recordings", features=recording, spoken=spoken)
        wanted = truth.sum(1, keepdim=True) * spoken
        if self._remembers:
            self.passes.add_mixture(wanted[0, 0], mixture[0, : truth.shape[2]] - wanted[0, 0], rng)
        loss = _PASS_WEIGHTS[0] * _mask_loss(state, speech, wanted)
        if mixture.shape[1] == 1:
            state = enhanced(state, speech, spoken if scene.spoken else spoken + 0.5)
        else:
            candidates, state = self._start(state, scene, speech.detach(), rng)
            self._label(candidates, mixture, truth, scene.noises[None].to(like), scene.spoken)
        truth, labels = _matched(state, truth * spoken)
        talkers = truth.flatten(2).any(-1)[0].nonzero().squeeze(1)
        refined = scene.refined and len(talkers) > 0
        for stage in model.refinements if refined else model.refinements[:1]:
            if isinstance(stage, SpeechFilter):
                self._keep_pass(stage.index, state, truth, labels, rng)
                images, own = _pass_loss(stage, state, truth, labels)
                loss = loss + _PASS_WEIGHTS[stage.index] * own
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
        unusual = rng.random() < (_UNWEIGHTED if scene.spoken else 0.3)
        limit = rng.choice((BLOCK_SOURCES, state.config.usual_sources)) * (rng.random() < _COUNTED)
        count = max(1, len(scene.sources), int(limit))
        weight = speech.new_full((1,), float(scene.spoken != unusual))
        clustering = Clustering(state, state.config.wpe_iter)
        candidates = Candidates.of(clustering, count + state.config.spare_classes, speech, weight)
        initialise = Initialisation(
            self.networks.speech, self.networks.grouping, count, bool(limit)
        )
        groups, tracked = initialise.groups(candidates), None
        if count > 1 and not limit and (scene.moving or rng.random() < _TRACKED):
            always = not scene.moving or rng.random() < 0.5
            tracked = clustering.tracked(count, candidates.prior, always)
        filled = max(1, int(groups.members.any(-1).sum()))
        groups = Groups(*(x[:, :filled] for x in groups))
        state = candidates.sources(state, groups, tracked)
        return candidates, state.first_sources(max(1, int(state.present.sum())))

    @property
    def _remembers(self) -> bool:
        return self.replays > 0 and torch.is_grad_enabled()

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
        return _pass_loss(SpeechFilter(speech, index), state, truth, labels.to(truth))[1]

    def _keep(self, kind: str, **tensors: Tensor) -> None:
        if torch.is_grad_enabled() and self.networks.grouping.heads.requires_grad:
            self.replay.add(kind, **tensors)

    def _label(
        self, candidates: Candidates, mixture: Tensor, truth: Tensor, noises: Tensor, spoken: bool
    ) -> None:
        """Keep the true groups of one scene's classes as an example."""
        located, count = torch.cat([truth, noises], 1), truth.shape[1]
        parts = torch.cat(
            [located, (mixture[:, : truth.shape[2]] - located.sum(1)).unsqueeze(1)], 1
        )[0, :, 0]
        held, overlap = _overlaps(
            candidates.masks[0], power(candidates.clustering.stft.frame(parts)).mT
        )
        # The sources choose their classes first, and never the diffuse one.
        merits = overlap[:-1, :-1].sqrt() * torch.where(
            torch.arange(len(parts) - 1) < count, 1, 0.1
        )
        owners, leaders = (torch.as_tensor(x) for x in linear_sum_assignment(merits.T, True))
        purity, eye = held / held.sum(1, keepdim=True), torch.eye(len(parts))
        belongs = purity.square() / purity.square().sum(1, keepdim=True)
        belongs[leaders[:count]] = eye[:count]
        owner = belongs.argmax(1)
        found = torch.zeros(len(held))
        found[leaders] = (overlap[leaders, owners] > _LEAST_OVERLAP).float()
        found, voice = found * (owner < len(parts) - 1), (owner < count) * float(spoken)
        labels, affinity = (
            torch.stack([found * voice, found * (1 - voice), voice], -1),
            belongs.T[owner],
        )
        classes, pairs = candidates.features
        self._keep(
            str(len(held)),
            classes=classes,
            pairs=pairs,
            labels=labels[None],
            affinity=affinity[None],
        )


def _overlaps(masks: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
    """(class, part), on the host: what each mask holds of each part, and their Jaccard index."""
    powers = powers.flatten(1) + 1e-12
    held = (masks.flatten(1) @ (powers * powers.sum(0).pow(-0.4)).T).cpu()
    return held, held / (held.sum(1, keepdim=True) + held.sum(0) - held + 1e-20)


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
    held, overlap = _overlaps(masks.sqrt().clamp_max(1), power(frame(parts)))
    rows, columns = map(torch.as_tensor, linear_sum_assignment(overlap[:, :-1].sqrt(), True))
    truth = talkers.new_zeros(1, len(masks), *talkers.shape[2:])
    truth[:, rows] = talkers[:, columns]
    found = torch.zeros(len(masks))
    found[rows] = (overlap[rows, columns] > _LEAST_OVERLAP / 2).float()
    voice = (held[:, :-1].sum(1) > held[:, -1]).float().maximum(found)
    labels = state.speech[0], state.presence[0], voice.to(truth), found.to(truth)
    return truth, torch.stack(labels, -1).unsqueeze(0)


def _pass_loss(
    stage: SpeechFilter, state: State, truth: Tensor, labels: Tensor
) -> tuple[Tensor, Tensor]:
    """The images after that pass, and their loss. The first pass has that of its evidence too."""
    images, evidence = stage.estimate(state)
    loss = _loss(images, truth, state.mixture)
    if stage.index > 1:
        return images, loss
    priors, facts = labels.chunk(2, -1)
    # Whether another sound is present is not this network's to say.
    weights = torch.stack([torch.ones_like(facts[..., 0]), facts[..., 0]], -1)
    logits = prior_logit(priors) + evidence
    return images, loss + _EVIDENCE * cross_entropy(logits, facts, weights, reduction="sum")


def _sdr(estimate: Tensor, truth: Tensor, mixture: Tensor) -> Tensor:
    """(batch, source) in dB. For a silent source, it is how far the estimate was suppressed."""
    wanted, error = (power(x).flatten(2).mean(2) for x in (truth, truth - estimate))
    whole = power(mixture).flatten(1).mean(1, keepdim=True) + 1e-9  # an excerpt may be silent
    floor = 10 ** (-_CEILING_DB / 10) * wanted + whole * torch.where(wanted > 0, 1e-5, 3e-3)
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
    heard = truth.flatten(2).any(-1)
    weights = (sdr.detach() / -_WORST_DB).exp() * heard
    weights = torch.where(heard, weights / (weights.sum(1, keepdim=True) + 1e-9), _SILENT)
    return -(weights * (sdr + _COMPRESSED * compressed)).sum(1).mean()
