"""The losses that train `RoomSeparator`.

The speech network learns through the spatial stages, on the SDR of every pass. The choice of
sources has no useful gradient, so the grouping network learns from labels, which the true images
give. The stages then start from those labels too (teacher forcing).
"""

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
from torchsep.pipeline.initialisation import BLOCK_SOURCES, Candidates, Initialisation, enhanced
from torchsep.pipeline.model import Networks, RoomSeparator
from torchsep.pipeline.stages import LearnedPALM, SpeechFilter
from torchsep.pipeline.state import State

_PASS_WEIGHTS = 0.3, 0.3, 0.4, 1.0  # of the mixture's mask, and of each later pass
_CEILING_DB = 35  # better tracks teach nothing
_WORST_DB = 15  # a talker who is this much worse than another counts e times as much
_COMPRESSED = 0.3  # the weight of the SDR of compressed spectra, which is nearer to what we hear
_LEAST_OVERLAP = 0.04  # between a class and the source that it represents
_COUNTED, _UNWEIGHTED = 0.4, 0.06  # shares of scenes with the classes of counting; with no prior
_FEATURE_NOISE = 0.3  # keeps the network from learning its examples by heart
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
        self.replay, self.passes = GroupingReplay(), PassReplay()
        networks.palm.requires_grad_(False)
        networks.grouping.requires_grad_(groups)

    def forward(self, scenes: list[Scene]) -> tuple[Tensor, Tensor]:
        losses, sdrs = zip(*map(self._of_scene, scenes), strict=True)
        loss, rng = torch.stack(losses).mean(), np.random.default_rng([scenes[0].seed, 1])
        if torch.is_grad_enabled():
            loss = loss + self.grouping_loss(rng)
            loss = loss + _REPLAY_WEIGHT * sum(self._replayed(rng) for _ in range(self.replays))
        return loss, torch.stack(sdrs).nanmean()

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
        self._keep_pass(0, state, wanted, rng)
        loss = _PASS_WEIGHTS[0] * _mask_loss(state, speech, wanted)
        if mixture.shape[1] == 1:
            state = enhanced(state, speech, spoken)
        else:
            state = self._teacher_forced(state, scene, speech.detach(), rng)
        if not scene.spoken:
            return loss, nothing
        for stage in model.refinements if scene.refined else model.refinements[:1]:
            # The gradients of learned PALM would double the time, so they pass straight through.
            with torch.set_grad_enabled(torch.is_grad_enabled() and type(stage) is not LearnedPALM):
                new = stage(state)
            if isinstance(stage, LearnedPALM):
                new = replace(new, images=state.images + (new.images - state.images).detach())
            if isinstance(stage, SpeechFilter):
                self._keep_pass(stage.index, state, truth, rng)
                loss = loss + _PASS_WEIGHTS[stage.index] * _loss(new.images, truth, mixture)
            state = new
        sdr = _sdr(state.images.detach()[:, :, :1], truth[:, :, :1], mixture).mean()
        return loss, sdr if scene.refined else nothing

    def _teacher_forced(
        self, state: State, scene: Scene, speech: Tensor, rng: np.random.Generator
    ) -> State:
        """The first images, with the classes grouped as the true images say."""
        truth, noises = (x[None].to(speech) for x in scene[1:3])
        unusual = rng.random() < (_UNWEIGHTED if scene.spoken else 0.3)
        limit = rng.choice((BLOCK_SOURCES, state.config.usual_sources)) * (rng.random() < _COUNTED)
        count = max(1, truth.shape[1], int(limit))
        weight = speech.new_full((1,), float(scene.spoken != unusual))
        clustering = Clustering(state, state.config.wpe_iter)
        candidates = Candidates.of(clustering, count + state.config.spare_classes, speech, weight)
        mixture = state.mixture[:, : truth.shape[2]]
        groups = self._labelled(candidates, mixture, truth, noises, scene.spoken)
        return candidates.sources(state, groups) if scene.spoken else state

    def _keep_pass(self, index: int, state: State, truth: Tensor, rng: np.random.Generator) -> None:
        if self.replays and torch.is_grad_enabled():
            previous = state.images if state.filtered is None else state.filtered
            parts = state.mixture.unsqueeze(1), state.images, previous, truth
            self.passes.add(index, torch.cat([x[0, :, : truth.shape[2]] for x in parts]), rng)

    def _replayed(self, rng: np.random.Generator) -> Tensor:
        """The loss of one pass of an earlier scene."""
        (index, signals), speech = self.passes.sample(rng), self.networks.speech
        mixture, rest = signals[None].to(speech.head).tensor_split([1], 1)
        images, previous, truth = rest.chunk(3, 1)
        state = State(mixture.squeeze(1), images, RATE, filtered=previous)
        if index:
            return _loss(SpeechFilter(speech, index)(state).images, truth, state.mixture)
        mask = Initialisation(speech, self.networks.grouping, 1).speech_mask(state)[0]
        return _mask_loss(state, mask, truth)

    def _keep(self, kind: str, **tensors: Tensor) -> None:
        if torch.is_grad_enabled() and self.networks.grouping.heads.requires_grad:
            self.replay.add(kind, **tensors)

    def _labelled(
        self, candidates: Candidates, mixture: Tensor, truth: Tensor, noises: Tensor, spoken: bool
    ) -> Groups:
        """The true groups of one scene's classes, which are also kept as an example."""
        located, count = torch.cat([truth, noises], 1), truth.shape[1]
        parts = torch.cat([located, (mixture - located.sum(1)).unsqueeze(1)], 1)[0, :, 0]
        powers = power(candidates.clustering.stft.frame(parts)).mT.flatten(1) + 1e-12
        shares = powers / powers.sum(0) * powers.sum(0).pow(0.6)
        held = (candidates.masks[0].flatten(1) @ shares.T).cpu()  # (class, part)
        overlap = held / (held.sum(1, keepdim=True) + held.sum(0) - held)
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
        ones = mixture.new_ones(1, count)
        return Groups(belongs.T[None, :count].to(mixture), ones, ones)


def _sdr(estimate: Tensor, truth: Tensor, mixture: Tensor) -> Tensor:
    """(batch, source) in dB. For a silent source, it is how far the estimate was suppressed."""
    wanted, error = (power(x).flatten(2).mean(2) for x in (truth, truth - estimate))
    whole = power(mixture).flatten(1).mean(1, keepdim=True)
    floor = 10 ** (-_CEILING_DB / 10) * wanted + whole * torch.where(wanted > 0, 1e-5, 3e-3)
    return 10 * ((wanted + floor) / (error + floor)).log10()


def _mask_loss(state: State, speech: Tensor, wanted: Tensor) -> Tensor:
    """Of the mixture's speech mask. Silence is easy, so a scene without speech counts for less."""
    voices = masked(state.mixture[:, :1], state.frame(WINDOW_MS), speech)
    return _loss(voices, wanted[:, :, :1], state.mixture) * torch.where(wanted.any(), 1, 0.3)


def _loss(estimate: Tensor, truth: Tensor, mixture: Tensor) -> Tensor:
    """Of (batch, source, mic, time) images, with the most weight on the worst source.

    `truth` may have only the first microphones.
    """
    frame, estimate = gabor_frame(mixture, RATE, WINDOW_MS), estimate[:, :, : truth.shape[2]]
    spectra = (frame(x.narrow(-2, 0, 1)) for x in (estimate, truth, mixture))
    compressed = _sdr(*(z * (power(z) + 1e-3).pow(-0.25) for z in spectra))
    sdr = _sdr(estimate, truth, mixture)
    weights = (sdr.detach() / -_WORST_DB).softmax(1)
    return -(weights * (sdr + _COMPRESSED * compressed)).sum(1).mean()
