"""Counting the sources once they are separated, and putting them in order."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsep.frontend import features
from torchsep.models.counting import CountingNetwork
from torchsep.pipeline.clustering import WINDOW_MS
from torchsep.pipeline.initialisation import Keep, worth_of_other_sounds
from torchsep.pipeline.stages import Stage, prior_logit, voice_weights
from torchsep.pipeline.state import State


@dataclass(eq=False)
class Selection(Stage):
    """Puts the strongest source first.

    Args:
        counting: Keep only the sources that are probably present, and leave the other rows silent.
        keep: Which sounds are sources: voices first, voices alone, or any.
        network: In counting, it judges the tracks of voices, and joins those of one talker. Without
            it, the probabilities so far decide.
    """

    counting: bool = False
    keep: Keep = "auto"
    # A plain default would be an attribute of the class, which hides a submodule.
    network: CountingNetwork | None = field(default_factory=lambda: None)

    def forward(self, state: State) -> State:
        if state.activity is not None or state.speech is None or state.presence is None:
            return state
        state = replace(state, presence=state.presence * state.present)
        state = self._counted(state) if self.counting else state
        strength = state.images.detach().square().sum((2, 3))
        return state.reordered(strength.argsort(dim=1, descending=True, stable=True))

    def _counted(self, state: State) -> State:
        assert state.speech is not None
        assert state.presence is not None
        talker, other = state.presence * state.speech, state.presence * (1 - state.speech)
        same = torch.zeros_like(talker).unsqueeze(1)
        if self.network is not None:
            present, voices = state.present.to(talker), voice_weights(state)
            judged, same = (x.sigmoid() for x in self.network(*track_features(state), present))
            # The network knows nothing of other sounds.
            talker, same = torch.lerp(talker, judged * present, voices), same * voices.unsqueeze(1)
        worth = worth_of_other_sounds(talker, self.keep, self.counting)
        kept = (talker + worth * other > state.config.least_presence).to(talker)
        # What a track that is not kept holds of no other's talker becomes noise.
        shares = same * kept.unsqueeze(2) * (1 - kept).unsqueeze(1)
        shares = shares / shares.sum(1, keepdim=True).clamp_min(1) + kept.diag_embed()
        images = (shares @ state.images.flatten(2)).view_as(state.images)
        presence, filtered = (talker + other).clamp_max(1) * kept, state.filtered is not None
        return replace(
            state, images=images, presence=presence, filtered=images if filtered else None
        )


def track_features(state: State) -> tuple[Tensor, Tensor]:
    """What the counting network reads of each image, and of each pair."""
    assert state.speech is not None
    assert state.presence is not None
    frame = state.frame(WINDOW_MS)
    images, mixture = (frame(x.detach()) for x in (state.images, state.mixture))
    tracks, pairs = features.of_tracks(images, mixture, state.sample_rate / frame.size)
    priors = prior_logit(torch.stack([state.presence, state.speech], -1)) / 3
    return torch.cat([tracks, priors], -1), pairs
