"""The driver for `moving=True`: TDOAs are tracked, and the stages run on short windows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchsep.dsp.stft import masked
from torchsep.frontend import motion, tdoa
from torchsep.models import cacgmm
from torchsep.pipeline.clustering import Clustering
from torchsep.pipeline.initialisation import Initialisation
from torchsep.pipeline.stages import FastFCA, SpeechFilter, Stage
from torchsep.pipeline.state import State

_SECONDS = 4  # in a window


def along_tracks(initialise: Initialisation, state: State) -> tuple[State, list[nn.Module]]:
    """First images of talkers who walk, and the stages that are to follow."""
    clustering, speech = Clustering(state, state.config.wpe_iter), initialise.speech
    onsets = clustering.onsets().within(initialise.speech_mask(state)[0] + 0.02, clustering.spacing)
    still = tdoa.locate(onsets, initialise.n_sources, effort=0.5)
    paths = motion.follow(onsets, still, state.mixture.shape[-1] / state.sample_rate)
    masks = tdoa.masks_from(clustering.stft.z, clustering.spacing, paths)[:, :-1]
    state = replace(state, images=masked(state.mixture, clustering.stft.frame, masks))
    stages: list[nn.Module] = [
        SpeechFilter(speech, 1),
        InWindows(_SECONDS, nn.Sequential(CACGMM(64, 3))),
        SpeechFilter(speech, 1),
        InWindows(_SECONDS, nn.Sequential(FastFCA(128, 2))),
        SpeechFilter(speech, 2),
    ]
    return replace(state, speech=initialise.voice_probability(state)), stages


@dataclass(eq=False)
class CACGMM(Stage):
    """Masks from a cACGMM (Ito et al. 2016), started from the images' ratio masks.

    Those, to the power `anchor`, also weigh its priors, so that the classes stay who they were.
    """

    window_ms: float
    n_iter: int
    anchor: float = 0.3

    def forward(self, state: State) -> State:
        stft = state.stft(self.window_ms)
        spacing = state.sample_rate / stft.frame.size
        model = cacgmm.CACGMM(stft.data, stft.powers, spacing, state.config.noise_gate)
        start = stft.masks(state.images)
        masks = model.fit(start, self.n_iter, start**self.anchor)
        return replace(state, images=stft.masked(masks.narrow(1, 0, state.images.shape[1])))


@dataclass(eq=False)
class InWindows(Stage):
    """Runs stages on windows that overlap by half, as one batch, so that each has its own model."""

    seconds: float
    stages: nn.Sequential

    def forward(self, state: State) -> State:
        size, length = len(state.mixture), state.mixture.shape[-1]
        count = max(2, round(2 * length / (self.seconds * state.sample_rate)))
        hop = -(-length // count)

        def windows(x: Tensor) -> Tensor:
            cut = pad(x, (0, count * hop - length)).unfold(-1, 2 * hop, hop)
            return cut.movedim(-2, 1).flatten(0, 1)

        parts = State.of(
            windows(state.mixture), state.sample_rate, config=state.config, **state.loop
        )
        found = self.stages(replace(parts, images=windows(state.images), seed=state.seed)).images
        early, late = found.unflatten(0, (size, -1)).movedim(1, -2).chunk(2, -1)
        fade = (torch.linspace(0, torch.pi / 2, hop, device=found.device).sin() ** 2).to(found)
        joins = torch.lerp(late[..., :-1, :], early[..., 1:, :], fade)
        images = torch.cat([early[..., :1, :], joins, late[..., -1:, :]], -2).flatten(-2)
        return replace(state, images=images[..., :length])
