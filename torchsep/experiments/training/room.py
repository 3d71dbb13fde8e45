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
from torchsep.experiments.training.scenes import RATE, Scene
from torchsep.models.grouping import Groups
from torchsep.pipeline.clustering import WINDOW_MS, Clustering
from torchsep.pipeline.initialisation import Candidates, enhanced
from torchsep.pipeline.model import Networks, RoomSeparator
from torchsep.pipeline.stages import LearnedPALM, SpeechFilter
from torchsep.pipeline.state import State

_PASS_WEIGHTS = 0.3, 0.25, 0.25, 0.4, 1.0  # of the mixture's mask, and of each later pass
_CEILING_DB = 35  # better tracks teach nothing
_WORST_DB = 15  # a talker who is this much worse than another counts e times as much
_COMPRESSED = 0.3  # the weight of the SDR of compressed spectra, which is nearer to what we hear
_LEAST_OVERLAP = 0.04  # between a class and the source that it represents
_COUNTED, _UNWEIGHTED = 0.2, 0.06  # shares of scenes with the classes of counting; with no prior
_FEATURE_NOISE = 0.3  # keeps the network from learning its examples by heart
_REPLAYED, _MOST_KEPT = 64, 20000  # scenes


class Replay:
    """The grouping network's examples so far, by their number of classes.

    They cost far more to make than to learn from, so each is used many times.
    """

    def __init__(self) -> None:
        self.examples: dict[str, list[dict[str, Tensor]]] = {}

    def add(self, kind: str, **tensors: Tensor) -> None:
        """Keep one example. When too many are kept, the oldest of its kind goes."""
        kept = self.examples.setdefault(kind, [])
        kept.append({name: x.detach().half().cpu() for name, x in tensors.items()})
        if sum(map(len, self.examples.values())) > 2 * _MOST_KEPT:
            del kept[0]

    def sample(self, rng: np.random.Generator) -> dict[str, dict[str, Tensor]]:
        """A batch of each kind, of a size in proportion to its number."""
        total, batches = sum(map(len, self.examples.values())), {}
        for kind, kept in sorted(self.examples.items()):
            if size := rng.binomial(2 * _REPLAYED, len(kept) / total):
                rows = [kept[k] for k in rng.integers(len(kept), size=min(size, len(kept)))]
                batches[kind] = {name: torch.cat([x[name] for x in rows]) for name in rows[0]}
        return batches

    def state_dict(self) -> dict[str, Tensor]:
        """For a checkpoint."""
        return {
            f"{kind}/{name}": torch.cat([x[name] for x in kept])
            for kind, kept in self.examples.items()
            for name in (kept[0] if kept else ())
        }

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """The way back."""
        for key, tensor in state.items():
            kind, name = key.split("/")
            kept = self.examples.setdefault(kind, [{} for _ in tensor])
            for example, row in zip(kept, tensor.split(1), strict=True):
                example[name] = row


class RoomScorer(nn.Module):
    """The loss of a batch of scenes, and the mean SDR of the final images."""

    def __init__(self, networks: Networks, groups: bool = True) -> None:
        super().__init__()
        self.networks, self.replay = networks, Replay()
        networks.palm.requires_grad_(False)
        networks.grouping.requires_grad_(groups)

    def forward(self, scenes: list[Scene]) -> tuple[Tensor, Tensor]:
        losses, sdrs = zip(*map(self._of_scene, scenes), strict=True)
        loss = torch.stack(losses).mean() + self.grouping_loss(
            np.random.default_rng(scenes[0].seed)
        )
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
            total = total + sum(cross_entropy(*term, reduction="sum") for term in terms)
        return total / _REPLAYED

    def _of_scene(self, scene: Scene) -> tuple[Tensor, Tensor]:
        like, rng = self.networks.speech.head, np.random.default_rng(scene.seed)
        mixture, truth, noises = (x[None].to(like) for x in scene[:3])
        model = RoomSeparator(max(1, truth.shape[1]), RATE, self.networks)
        state, nothing = State.of(mixture, RATE), like.new_full((), torch.nan)
        with torch.set_grad_enabled(scene.refined and torch.is_grad_enabled()):
            speech, recording = model.initialise.speech_mask(state)
        spoken = like.new_full((1,), float(scene.spoken))
        self._keep("recordings", features=recording, spoken=spoken)
        voices = masked(mixture[:, :1], state.frame(WINDOW_MS), speech)
        wanted = truth.sum(1, keepdim=True)[:, :, :1] * spoken
        loss = _PASS_WEIGHTS[0] * _loss(voices, wanted, mixture) * (1 if scene.spoken else 0.3)
        if mixture.shape[1] == 1:
            state = enhanced(state, speech, spoken)
        else:
            unusual = rng.random() < (_UNWEIGHTED if scene.spoken else 0.3)
            count = state.config.usual_sources if rng.random() < _COUNTED else model.n_sources
            clustering = Clustering(state, state.config.wpe_iter)
            given = (
                count + state.config.spare_classes,
                speech.detach(),
                (spoken - float(unusual)).abs(),
            )
            candidates = Candidates.of(clustering, *given)
            groups = self._labelled(candidates, mixture, truth, noises, scene.spoken)
            if scene.refined and scene.spoken:
                state = candidates.sources(state, groups)
        if not (scene.refined and scene.spoken):
            return loss, nothing
        for stage in model.refinements:
            # Learned PALM has a training of its own, and its gradients would double the time.
            with torch.set_grad_enabled(torch.is_grad_enabled() and type(stage) is not LearnedPALM):
                new = stage(state)
            if isinstance(stage, LearnedPALM):
                new = replace(new, images=state.images + (new.images - state.images).detach())
            state = new
            if isinstance(stage, SpeechFilter):
                loss = loss + _PASS_WEIGHTS[stage.index] * _loss(state.images, truth, mixture)
        return loss, _sdr(state.images.detach()[:, :, :1], truth[:, :, :1], mixture).mean()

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


def _loss(estimate: Tensor, truth: Tensor, mixture: Tensor) -> Tensor:
    """Of (batch, source, mic, time) images, with the most weight on the worst source."""
    frame = gabor_frame(mixture, RATE, WINDOW_MS)
    spectra = (frame(x.narrow(-2, 0, 1)) for x in (estimate, truth, mixture))
    compressed = _sdr(*(z * (power(z) + 1e-3).pow(-0.25) for z in spectra))
    sdr = _sdr(estimate, truth, mixture)
    weights = (sdr.detach() / -_WORST_DB).softmax(1)
    return -(weights * (sdr + _COMPRESSED * compressed)).sum(1).mean()
