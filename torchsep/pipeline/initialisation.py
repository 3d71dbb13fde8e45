"""The first images in a room: a speech mask, a cACGMM with spare classes, and their grouping."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import any_nonzero, per_item, power, take_rows
from torchsep.dsp.stft import masked
from torchsep.frontend import features, vad
from torchsep.models.grouping import GroupingNetwork, Groups, select
from torchsep.models.speech import SpeechNetwork
from torchsep.options import about
from torchsep.pipeline.clustering import GUIDED_WINDOW_MS, WINDOW_MS, Clustering, Moving, Tracked
from torchsep.pipeline.stages import Stage
from torchsep.pipeline.state import State

Keep = Annotated[
    Literal["auto", "speech", "all"],
    about("Which sounds are sources: auto takes voices first, speech only those, all any."),
]

# This is the `leniency` of an `Initialisation` that the counting network follows.
LENIENCY = 3
# At most this many sources are counted in one block of a conversation.
BLOCK_SOURCES = 4

# Where a given count leaves a choice, another sound has this weight beside a talker.
_NON_SPEECH_WEIGHT = 0.2


@dataclass(frozen=True)
class Candidates:
    """The classes that sources are chosen from.

    Attributes:
        clustering: Their model.
        masks: (batch, class, bin, frame).
        prior: (batch, 1, bin, frame): the speech mask, blended with 1 by the prior's weight.
        delays: (batch, class - 1, mic): the TDOAs that they started from.
        features: What the grouping network reads.
    """

    clustering: Clustering
    masks: Tensor
    prior: Tensor
    delays: Tensor
    features: tuple[Tensor, Tensor]

    @classmethod
    def of(
        cls,
        clustering: Clustering,
        count: int,
        speech: Tensor,
        weight: Tensor,
        n_iter: int = 5,
        effort: float = 1,
    ) -> "Candidates":
        """`count` classes and two of noise, under a speech mask with that (batch,) weight."""
        prior = 1 - per_item(weight, speech) * (1 - speech)
        masks, delays = clustering.candidates(count, prior, n_iter, effort)
        found = features.of_classes(clustering.model, masks, speech, weight, delays)
        return cls(clustering, masks, prior, delays, found)

    def sources(self, state: State, groups: Groups, tracked: Tracked | None = None) -> State:
        """The state whose images are those groups of classes."""
        masks = self.clustering.merged(self.masks, groups, self.prior, tracked=tracked)[:, :-2]
        images = masked(state.mixture, self.clustering.stft.frame, masks)
        motion = None if tracked is None else tracked.moves.to(images)
        return replace(
            state, images=images, speech=groups.voice, presence=groups.presence, motion=motion
        )


@dataclass(eq=False)
class Initialisation(Stage):
    """From a mixture to first images, with the presence of each and whether it is a voice.

    Args:
        speech: Gives the speech mask.
        grouping: Weighs that mask, and groups the classes.
        n_sources: How many there are.
        counting: That number is only the most. Sources that are not present are left silent.
        keep: Which sounds are sources: voices first, voices alone, or any.
        moving: Whether to start from tracks of the talkers, which needs their number.
        leniency: In counting, a voice is kept if this many times its probability would be enough.
            That is for a model that counts again later.
    """

    speech: SpeechNetwork
    grouping: GroupingNetwork
    n_sources: int
    counting: bool = False
    keep: Keep = "auto"
    moving: Moving = "auto"
    leniency: float = 1

    def forward(self, state: State) -> State:
        speech, recording = self.speech_mask(state)
        spoken = self.grouping.speech_logit(recording).sigmoid()
        weight = spoken * (self.keep != "all")
        if state.mixture.shape[1] == 1:
            return enhanced(state, speech, weight)
        clustering = Clustering(state, state.config.wpe_iter)
        count = self.n_sources + state.config.spare_classes
        candidates = Candidates.of(clustering, count, speech, weight)
        groups = self.groups(candidates, spoken)
        if self.counting or self.n_sources == 1 or not self.moving:
            return candidates.sources(state, groups)
        tracked = clustering.tracked(self.n_sources, candidates.prior, self.moving is True)
        return candidates.sources(state, groups, tracked)

    def speech_mask(self, state: State) -> tuple[Tensor, Tensor]:
        """The mixture's (batch, 1, bin, frame) speech mask, and its (batch, feature) statistics."""
        frame = state.frame(WINDOW_MS)
        z, spacing = frame(state.mixture), state.sample_rate / frame.size
        mask = self.speech.mixture_mask(z, spacing).mT.contiguous()
        return mask, features.of_recording(power(z).mean(1, keepdim=True).mT, mask, spacing)

    def groups(self, candidates: Candidates, spoken: Tensor | None = None) -> Groups:
        """The possible sources among the candidates, the surest first. Improbable ones are empty.

        The first is present with at least the (batch,) probability that anybody has `spoken`.
        """
        scores = self.grouping(*candidates.features)
        state = candidates.clustering.state
        other = worth_of_other_sounds(scores.talker.sigmoid(), self.keep, self.counting)
        members, presence, voice = select(scores, self.n_sources, other, self.counting)
        if spoken is not None:
            presence = torch.maximum(presence, pad(spoken.unsqueeze(1), (0, self.n_sources - 1)))
        presence = presence * any_nonzero(state.mixture, 1).unsqueeze(1)
        if self.counting:
            merit = presence * (1 + (self.leniency - 1) * voice)
            members = members * (merit > state.config.least_presence).unsqueeze(-1)
        order = (~members.any(-1)).to(voice).argsort(dim=1, stable=True)
        return Groups(*(take_rows(x, order) for x in (members, presence, voice)))

    def voice_probability(self, state: State) -> Tensor:
        """(batch, source): the probability that somebody speaks in each image."""
        each = replace(state, mixture=state.images.detach().flatten(0, 1))
        logits = self.grouping.speech_logit(self.speech_mask(each)[1])
        return logits.sigmoid().view(state.images.shape[:2]) * state.present

    def guided(self, state: State, turns: Tensor, priors: Tensor | None) -> State:
        """First images from (batch, speaker, step) turns, in place of the search for sources.

        Between 0 and 1, they are the prior probability that a speaker is active. `priors` are those
        of a `Batch`. The state's `speech` is estimated, unless it is known.
        """
        clustering = Clustering(state, 0, GUIDED_WINDOW_MS)
        frame, count = clustering.stft.frame, turns.shape[1]
        speech = self.speech.presence(state.mixture, state.sample_rate, frame)
        masks = clustering.guided(vad.widened(turns, state.config.turn_error), speech, priors)
        presence = turns.amax(-1).ceil()
        images = masked(state.mixture, frame, masks[:, :count] * presence[..., None, None])
        state = replace(state, images=images, activity=turns, presence=presence)
        if state.speech is None:
            state = replace(state, speech=self.voice_probability(state))
        return state


def worth_of_other_sounds(talkers: Tensor, keep: Keep, counting: bool) -> Tensor:
    """(batch, 1), from (batch, source) probabilities. They give way to voices, if there are any."""
    voices = talkers.sum(1, keepdim=True).clamp_max(1) * (keep != "all")
    worth = 1 - voices * (1 if counting else 1 - _NON_SPEECH_WEIGHT)
    return worth * (keep != "speech" or not counting)


def enhanced(state: State, speech: Tensor, weight: Tensor) -> State:
    """One microphone has no directions to cluster: its source is what the speech mask keeps."""
    mask = 1 - per_item(weight, speech) * (1 - speech)
    images, voice = masked(state.mixture, state.frame(WINDOW_MS), mask), weight.unsqueeze(1)
    return replace(state, images=images, speech=voice, presence=torch.ones_like(voice))
