"""Training `RoomSeparator`: the model runs on scenes, and each network learns from its own inputs.

So each stage learns to correct the mistakes of those before it, and no gradient has to pass through
the spatial models, which would cost ten times as much.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.fft import irfft, rfft
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torchsep.algebra import any_nonzero
from torchsep.config import Config
from torchsep.errors import check_known
from torchsep.hardware import upload
from torchsep.models.grouping import Groups, Scores
from torchsep.models.judge import Evidence
from torchsep.models.speech import N_PASSES
from torchsep.pipeline.initialisation import Candidates
from torchsep.pipeline.judging import Judge
from torchsep.pipeline.linkers import BLOCK_SOURCES
from torchsep.pipeline.model import Networks, RoomSeparator
from torchsep.pipeline.stages import LearnedPALM, SpeechFilter
from torchsep.pipeline.state import State
from torchsep.precision import full_precision
from torchsep.simulation.random_scenes import RATE, Recordings
from torchsep.training import labels, losses
from torchsep.training.replay import Replay

NETWORKS = "speech", "grouping", "refinement", "judge"

# The judge's examples are cheap, so it has this many updates for each one of the others.
_JUDGE_UPDATES = 3

# These weigh the loss of the mixture's speech mask, and that of each later pass.
_PASS_WEIGHTS = 0.4, 0.4, 0.6, 1.0
# An update takes `replays` times so many examples of each kind.
_SIZES = {"spoken": 8, "grouping": 8, "judge": 8, "refinement": 2}
# The refinement network works below 1 kHz, so its examples are kept at this rate.
_LOW_RATE = 4000
# Noise of these deviations is added to the features of classes and of tracks, against overfitting.
_CLASS_NOISE, _TRACK_NOISE = 0.3, 0.15
_NO_PRIOR_SHARE = 0.3


class RoomScorer(nn.Module):
    """The loss of a batch of scenes, and the mean SDR of the model's output.

    Args:
        networks: What is trained.
        learns: The names of those among them that learn.
        replays: Examples of each pass in an update, from recent scenes; 0 takes the step's own.
        replay_gib: The memory for the recent examples of each kind.
    """

    def __init__(
        self, networks: Networks, learns: Sequence[str], replays: int = 0, replay_gib: float = 1
    ) -> None:
        super().__init__()
        self.networks, self.learns, self.replays = networks, learns, replays
        self.replay = Replay(replay_gib * 2**30)
        for name in learns or ["nothing"]:
            check_known("a network of auto", name, dict.fromkeys(NETWORKS))
        for name, network in networks.named_children():
            network.requires_grad_(name in learns)
        networks.refinement.solver.rough_gradients = True

    def updates(self, rehearsals: int) -> range:
        """Those of a step, with so many more for the networks that are dear to train."""
        return range(
            0, _JUDGE_UPDATES * (1 + rehearsals), 1 if "judge" in self.learns else _JUDGE_UPDATES
        )

    def forward(self, batch: list[Recordings], update: int = 0) -> tuple[Tensor, Tensor]:
        """Each later `update` of a step learns from replays alone, and so has no SDR."""
        names = self.learns if update % _JUDGE_UPDATES == 0 else ["judge"]
        # Every process must run a backward pass, also if its scenes teach nothing.
        loss = 0 * next(self.networks.get_submodule(names[0]).parameters()).sum()
        sdr, learning = loss.detach(), torch.is_grad_enabled()
        if not update:
            if not self.replays:
                self.replay.clear()
            sdr = torch.stack([self._run(scenes, learning) for scenes in batch]).nanmean()
        rng = np.random.default_rng([batch[0].seed, update])
        for name in names if learning else ():
            loss = loss + sum(getattr(self, f"_{name}_losses")(rng))
        return loss, sdr

    @torch.no_grad()
    def _run(self, scenes: Recordings, remembers: bool) -> Tensor:
        device = self.networks.speech.biases.device
        scenes = Recordings._make(upload(x, device) if isinstance(x, Tensor) else x for x in scenes)
        # The blocks of a conversation are counted with a lower limit than clips.
        block = scenes.seed % 2 and scenes.sources.shape[1] <= BLOCK_SOURCES
        limit = BLOCK_SOURCES if block else Config.usual_sources
        state = State.of(scenes.mixture, RATE, config=Config(usual_sources=limit))
        keep: Any = "all" if scenes.keep_all else "auto"
        model = RoomSeparator(scenes.asked or "auto", RATE, self.networks, keep=keep)
        if remembers:
            if not {"speech", "refinement"} & {*self.learns}:  # nothing learns after the judge
                model.stages, model.post_filter = model.stages[:-1], None
            self._watch(model, state, scenes)
            if "judge" in self.learns and scenes.seed % 3 == 0:
                self._keep_tracks(*self._from_elsewhere(scenes), scenes._replace(asked=None))
        with full_precision(state.mixture):
            state = model(state)
        truth = labels.matched(state, scenes.sources)
        scores = losses.sdr(state.images[:, :, :1], truth[:, :, :1], state.mixture)
        asked = any_nonzero(scenes.sources, 2).sum(1).clamp_max(scenes.asked or len(truth[0]))
        return (scores * any_nonzero(truth, 2)).sum() / asked.sum()

    def _watch(self, model: RoomSeparator, state: State, scenes: Recordings) -> None:
        """Have the model leave an example wherever it runs a network that learns."""
        add, mics = self.replay.add, scenes.sources.shape[2]
        talkers = scenes.sources * scenes.spoken.view(-1, 1, 1, 1)
        if "speech" in self.learns:
            add("speech0", mixture=state.mixture[:, :mics], truth=talkers.sum(1, keepdim=True))
        if "grouping" in self.learns:
            add("spoken", features=model.initialise.speech_mask(state)[1], spoken=scenes.spoken)
            groups = model.initialise.groups

            def watched(candidates: Candidates, *given: Any) -> Groups:
                classes, pairs = candidates.features
                add(
                    "grouping",
                    classes=classes,
                    pairs=pairs,
                    **labels.of_classes(candidates, scenes),
                )
                return groups(candidates, *given)

            model.initialise.groups = watched  # type: ignore[assignment, method-assign]

        def before(stage: nn.Module, given: tuple[State]) -> None:
            state = given[0]
            if isinstance(stage, SpeechFilter) and "speech" in self.learns:
                signals = {"mixture": state.mixture, "images": state.images}
                if state.filtered is not None and state.filtered is not state.images:
                    signals["previous"] = state.filtered
                signals = {name: x[..., :mics, :] for name, x in signals.items()}
                add(f"speech{stage.index}", truth=labels.matched(state, talkers), **signals)
            elif isinstance(stage, Judge) and "judge" in self.learns and stage.decides(state):
                self._keep_tracks(stage, state, scenes)
                if not stage.spare:  # the same tracks teach the answer to another request too
                    asked = _another_count(scenes)
                    other = replace(state, count=asked), scenes._replace(asked=asked)
                    self._keep_tracks(stage, *other)
            elif isinstance(stage, LearnedPALM) and "refinement" in self.learns:
                self._keep_band(stage, state, scenes.sources)

        for stage in model.refinements:
            stage.register_forward_pre_hook(before)

    def _from_elsewhere(self, scenes: Recordings) -> tuple[Judge, State]:
        """Tracks that no search gave, as of a call or a panned mix, ready to be judged."""
        rng = np.random.default_rng(scenes.seed)
        tracks = torch.cat([scenes.sources[:, :, 0], scenes.noises], 1).unsqueeze(2)
        pans = 10 ** rng.uniform(-1, 1, (*tracks.shape[:2], 1, 1)) ** 3
        gains = pans ** np.arange(rng.integers(1, 3))[:, None]
        images = tracks * upload(gains, tracks.device, tracks.dtype)
        keep: Any = "all" if scenes.keep_all else "auto"
        state = State(images.sum(1), images, RATE, keep=keep)
        return Judge(self.networks.judge, 1), SpeechFilter(self.networks.speech, 1)(state)

    def _keep_tracks(self, stage: Judge, state: State, scenes: Recordings) -> None:
        targets = labels.of_tracks(state, scenes)
        self.replay.add("judge", state.count, **stage.evidence(state)._asdict(), **targets)

    def _keep_band(self, stage: LearnedPALM, state: State, sources: Tensor) -> None:
        if state.mixture.shape[1] == 1:
            return
        signals = {"mixture": state.mixture, "images": state.images}
        signals["truth"], length = labels.matched(state, sources), sources.shape[-1]
        # With the same spectral density as `Circle.cut` gives.
        low = partial(irfft, n=length * _LOW_RATE // RATE, norm="ortho")
        signals = {name: low(rfft(x, norm="ortho")) for name, x in signals.items()}
        sounding = state.mixture.any(1, keepdim=True)[..., :: RATE // _LOW_RATE]
        signals["mixture"] = signals["mixture"] * sounding[..., : signals["mixture"].shape[-1]]
        motion = 0 * state.mixture[:, 0, 0] if state.motion is None else state.motion
        known = {"speech": cast("Tensor", state.speech), "motion": motion}
        self.replay.add("refinement", (stage.index, stage.rounds), **signals, **known)

    def _sample(self, kind: str, rng: Generator) -> Iterator[tuple[float, Any, dict[str, Tensor]]]:
        """The share of each batch in the sample, its setting, and its tensors."""
        batches = self.replay.sample(kind, _SIZES.get(kind, 1) * self.replays or 2**30, rng)
        return ((len(x) / sum(map(len, batches)), x.setting, x.tensors) for x in batches)

    def _speech_losses(self, rng: Generator) -> Iterator[Tensor]:
        for index in range(N_PASSES):
            for share, _, signals in self._sample(f"speech{index}", rng):
                loss = losses.speech_loss(self.networks.speech, index, rng, **signals)
                yield _PASS_WEIGHTS[index] * share * loss

    def _refinement_losses(self, rng: Generator) -> Iterator[Tensor]:
        for share, setting, tensors in self._sample("refinement", rng):
            stage = LearnedPALM(self.networks.refinement, *setting)
            yield share * losses.refinement_loss(stage, _LOW_RATE, rng, **tensors)

    def _grouping_losses(self, rng: Generator) -> Iterator[Tensor]:
        network, noisy = self.networks.grouping, partial(_noisy, _CLASS_NOISE, rng)
        for share, _, x in self._sample("spoken", rng):
            yield share * cross_entropy(
                network.spoken(noisy(x["features"])).squeeze(1), x["spoken"]
            )
        for share, _, x in self._sample("grouping", rng):
            scores = network(noisy(x.pop("classes")), noisy(x.pop("pairs")))
            yield share * losses.grouping_loss(scores, Scores(**x))

    def _judge_losses(self, rng: Generator) -> Iterator[Tensor]:
        for share, asked, x in self._sample("judge", rng):
            x |= {name: _noisy(_TRACK_NOISE, rng, x[name]) for name in ("tracks", "pairs")}
            x["profiles"] += _noisy(_TRACK_NOISE, rng, 0 * x["profiles"][:, :, :1])
            # With turns, and for tracks from elsewhere, the initialisation gives no priors.
            known = upload(rng.random((len(x["cues"]), 1, 1)) > _NO_PRIOR_SHARE, x["cues"].device)
            x["cues"][..., :2] *= known
            evidence = Evidence._make(map(x.pop, Evidence._fields))
            yield share * losses.judge_loss(
                self.networks.judge(evidence), asked, evidence.present, **x
            )


def _another_count(scenes: Recordings) -> int | None:
    """None in place of a count; or else the true count, or one fewer."""
    count = scenes.sources.shape[1]
    if scenes.asked is not None and (count == 1 or scenes.seed % 5 < 3):
        return None
    return max(1, count - (scenes.asked is not None or scenes.seed % 5 < 2))


def _noisy(deviation: float, rng: Generator, x: Tensor) -> Tensor:
    return x + deviation * upload(rng.standard_normal(x.shape, np.float32), x.device)
