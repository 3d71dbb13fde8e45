"""The first images in a room: a speech mask, a cACGMM with spare classes, and their grouping."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.algebra import any_nonzero, energy_of, per_item, power
from torchsep.dsp.stft import masked
from torchsep.frontend import features, vad
from torchsep.models.grouping import GroupingNetwork, Groups, grouped, select
from torchsep.models.speech import SpeechNetwork, speech_share
from torchsep.pipeline.clustering import GUIDED_WINDOW_MS, WINDOW_MS, Clustering, Moving, Tracked
from torchsep.pipeline.stages import Stage
from torchsep.pipeline.state import Keep, State

# Where a given count leaves a choice, another sound has this weight beside a talker.
_NON_SPEECH_WEIGHT = 0.2
# Spare tracks get one more class to choose from, unless the recording is too short to fit it.
_SHORT_SECONDS = 3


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
        moving: Whether to start from tracks of the talkers, which needs their number.
        spare: So many more sources than there seem to be are started, for a `Judge` to choose from,
            if anybody speaks.
    """

    speech: SpeechNetwork
    grouping: GroupingNetwork
    moving: Moving = "auto"
    spare: int = 0

    def forward(self, state: State) -> State:
        speech, spoken = self.listen(state)
        state = replace(state, spoken=spoken)
        if state.activity is not None:
            return _guided(state, state.activity, speech)
        weight = spoken * (state.keep != "all")
        if state.mixture.shape[1] == 1:
            return _enhanced(state, speech, weight)
        count, clustering = most_sources(state), Clustering(state, state.config.wpe_iter)
        long = state.mixture.shape[-1] > _SHORT_SECONDS * state.sample_rate
        classes = count + state.config.spare_classes + bool(self.spare and state.count and long)
        candidates = Candidates.of(clustering, classes, speech, weight)
        groups, tracked = self.groups(candidates, count, spoken), None
        if (state.count or 1) > 1 and self.moving:
            tracked = clustering.tracked(count, candidates.prior, self.moving is True)
        state = candidates.sources(state, groups, tracked)
        if self.spare:  # the judge will put them in order
            return state
        strength = energy_of(state.images.detach().flatten(2))
        return state.reordered(strength.argsort(dim=1, descending=True, stable=True))

    def listen(self, state: State) -> tuple[Tensor, Tensor]:
        """The mixture's speech mask, and the (batch,) probability that anybody speaks."""
        speech, recording = self.speech_mask(state)
        return speech, self.grouping.spoken(recording).sigmoid().squeeze(1)

    def speech_mask(self, state: State) -> tuple[Tensor, Tensor]:
        """The mixture's (batch, 1, bin, frame) speech mask, and its (batch, feature) statistics."""
        frame = state.frame(WINDOW_MS)
        z, spacing = frame(state.mixture), state.sample_rate / frame.size
        mask = self.speech.mixture_mask(z, spacing).mT.contiguous()
        return mask, features.of_recording(power(z).mean(1, keepdim=True).mT, mask, spacing)

    def groups(self, candidates: Candidates, count: int, spoken: Tensor | None = None) -> Groups:
        """So many sources among the candidates, or in counting at most so many; the surest first.

        The first is present with at least the (batch,) probability that anybody has `spoken`.
        """
        scores, state = self.grouping(*candidates.features), candidates.clustering.state
        counting = state.count is None
        # The last class is never a source.
        rows = min(count + self.spare * (not counting), scores.voice.shape[1] - 1)
        other = _worth_of_other_sounds(scores.talker.sigmoid(), state.keep, counting)
        leaders, presence = select(scores, rows, other, counting)
        if spoken is not None:
            presence = torch.maximum(presence, pad(spoken.unsqueeze(1), (0, rows - 1)))
        presence = presence * any_nonzero(state.mixture, 1).unsqueeze(1)
        places = torch.arange(rows, device=presence.device)
        sure = presence > state.config.least_presence if counting else (places < count).unsqueeze(0)
        # Only the speech network can mend a source that was split over several tracks.
        extra = 0 if spoken is None else (self.spare + counting) * (spoken > 0.5).unsqueeze(1)
        return grouped(
            scores, leaders, presence, sure, (~sure).cumsum(1) <= extra * bool(self.spare)
        )


def _guided(state: State, turns: Tensor, mask: Tensor) -> State:
    """First images from (batch, speaker, step) turns, in place of the search for sources.

    Between 0 and 1, they are the prior probability that a speaker is active.
    """
    clustering = Clustering(state, 0, GUIDED_WINDOW_MS)
    frame, count = clustering.stft.frame, turns.shape[1]
    speech = speech_share(state.mixture, state.frame(WINDOW_MS), mask, frame)
    masks = clustering.guided(vad.widened(turns, state.config.turn_error), speech, state.priors)
    presence = turns.amax(-1).ceil()
    images = masked(state.mixture, frame, masks[:, :count] * presence[..., None, None])
    return replace(state, images=images, presence=presence)


def most_sources(state: State) -> int:
    """The number that was asked for, or the most that may be counted."""
    return state.count or min(state.config.usual_sources, state.config.most_sources)


def _worth_of_other_sounds(talkers: Tensor, keep: Keep, counting: bool) -> Tensor:
    """(batch, 1), from (batch, source) probabilities. They give way to voices, if there are any."""
    voices = talkers.sum(1, keepdim=True).clamp_max(1) * (keep != "all")
    worth = 1 - voices * (1 if counting else 1 - _NON_SPEECH_WEIGHT)
    return worth * (keep != "speech" or not counting)


def _enhanced(state: State, speech: Tensor, weight: Tensor) -> State:
    """One microphone has no directions to cluster: its source is what the speech mask keeps."""
    mask = 1 - per_item(weight, speech) * (1 - speech)
    images, voice = masked(state.mixture, state.frame(WINDOW_MS), mask), weight.unsqueeze(1)
    return replace(state, images=images, speech=voice, presence=torch.ones_like(voice))
