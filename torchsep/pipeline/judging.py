"""The stage that decides who the sources are, once they are separated."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.algebra import take_rows
from torchsep.frontend import features
from torchsep.hardware import upload
from torchsep.models.judge import Evidence, JudgeNetwork, Opinion
from torchsep.models.speech import WINDOW_MS
from torchsep.pipeline.stages import Stage, voice_weights
from torchsep.pipeline.state import State

_MIN_PROBABILITY = 0.01


@dataclass(eq=False)
class Judge(Stage):
    """Chooses the sources among the tracks, adds their parts to them, and puts the strongest first.

    It follows a `SpeechFilter`. A known count limits its choice, and given turns replace it.

    Args:
        network: Shared by all passes.
        index: Of that pass of the speech network.
        spare: So many further tracks stay in the search.
    """

    network: JudgeNetwork
    index: int
    spare: int = 0

    def forward(self, state: State) -> State:
        if state.activity is not None and state.speech is None:
            return self.with_voices(state)
        if not self.decides(state):
            return state
        evidence = self.evidence(state)
        opinion = self.network(evidence)
        leaders, found = _leaders(opinion, state), opinion.found.sigmoid()
        if state.spoken is not None and state.presence is not None:
            # Where nobody speaks there are no spare tracks, and the initialisation has decided.
            spoken = state.spoken.unsqueeze(1) > 0.5
            leaders = torch.where(spoken, leaders, 1)
            found = torch.where(spoken, found, found.maximum(state.presence))
        leaders, found = leaders * evidence.present, found * evidence.present
        images = _filtered_voices(state, opinion).images
        if self.spare:
            ranks = (opinion.merit + 1e3 * leaders).argsort(dim=1, descending=True).argsort(1)
            leaders = (ranks < leaders.sum(1, keepdim=True).round() + self.spare) * evidence.present
        shares = opinion.shares(leaders.unsqueeze(1)).squeeze(1)
        flat = images.flatten(2)
        strength = shares.detach().diagonal(0, 1, 2) * (flat.detach().norm(dim=-1) + 1e-20)
        order = strength.argsort(dim=1, descending=True, stable=True)[:, : self._rows(state)]
        shares = take_rows(shares, order)
        images = (shares @ flat).unflatten(2, images.shape[2:])
        # Where a source was split, any of its parts may be the one that was found.
        found = (shares * found.unsqueeze(1)).sum(-1)
        known = {"speech": _voices(state, opinion).gather(1, order), "presence": found.clamp_max(1)}
        return replace(state, images=images, filtered=images, unfiltered=None, voices=None, **known)

    def with_voices(self, state: State) -> State:
        """Says only which tracks are voices. The others are as they were before the filter."""
        return _filtered_voices(state, self.network(self.evidence(state)))

    def decides(self, state: State) -> bool:
        """Whether there is anything to decide."""
        waits = self.spare and state.count is not None and len(state.images[0]) <= self._rows(state)
        return state.activity is None and not waits

    def _rows(self, state: State) -> int:
        return state.images.shape[1] if state.count is None else state.count + self.spare

    def evidence(self, state: State) -> Evidence:
        """What the network reads of that state."""
        frame, present = state.frame(WINDOW_MS), state.present.to(state.mixture)
        raw, voices, mixture = (
            frame(x.detach()) for x in (*state.before_and_after(), state.mixture)
        )
        found = features.of_tracks(raw, voices, mixture, state.sample_rate / frame.size)
        priors = [present / 2 if x is None else x.detach() for x in (state.presence, state.speech)]
        logits = (_MIN_PROBABILITY + (1 - 2 * _MIN_PROBABILITY) * torch.stack(priors, -1)).logit()
        asked = [state.count is None, state.keep == "all", (state.count or 0) / 3, self.index - 1]
        settings = upload([*asked, 2 / state.mixture.shape[1]], present.device, present.dtype)
        motion = torch.zeros_like(present[:, 0]) if state.motion is None else state.motion
        duration = (found[-1].sum(1) / 100 + 0.1).log().clamp_max(1)
        own = torch.stack([motion, duration], -1).unsqueeze(1)
        cues = logits / 3, *(x.expand(*present.shape, -1) for x in (settings, own))
        return Evidence(*found, present, torch.cat(cues, -1))


def _voices(state: State, opinion: Opinion) -> Tensor:
    """(batch, track) probabilities. None is above that of anybody speaking at all."""
    own = opinion.voice.sigmoid()
    return own if state.spoken is None else own.minimum(state.spoken.unsqueeze(1))


def _filtered_voices(state: State, opinion: Opinion) -> State:
    raw, voices = state.before_and_after()
    state = replace(state, speech=_voices(state, opinion), unfiltered=None, voices=None)
    images = torch.lerp(raw, voices, voice_weights(state)[..., None, None])
    return replace(state, images=images, filtered=images)


def _leaders(opinion: Opinion, state: State) -> Tensor:
    """(batch, track): 1 in the best subset. Its gradient is that of the mean over all subsets."""
    least = min(max(state.config.least_presence, 1e-30), 1 - 1e-15)
    cost = math.log(least / (1 - least))
    subsets, scores = opinion._replace(merit=opinion.merit - cost).scores(state.count)
    best = subsets.index_select(0, scores.argmax(1))
    if not scores.requires_grad:
        return best
    mean = scores.softmax(1) @ subsets
    return best + (mean - mean.detach())
