"""Matching tracks with people, from a few seconds of each one's voice."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize

from torchsep import errors
from torchsep.config import Config
from torchsep.dsp.resampling import resample
from torchsep.errors import InputError
from torchsep.frontend import vad
from torchsep.methods import inputs
from torchsep.methods.inputs import ArrayLike
from torchsep.models import weights
from torchsep.models.speaker import SpeakerEncoder
from torchsep.pipeline.auto import Auto

MIN_SECONDS, MAX_SECONDS = 1, 120

_TOP_RATE = 16000


class Clip(NamedTuple):
    """(time,) or (channel, time) audio of one person, and its rate."""

    audio: ArrayLike
    rate: int


class Voices:
    """The people to look for.

    Args:
        clips: Of each, by name.
        rate: Of the tracks.
        weights_file: For `auto`; by default the shipped weights.
        config: Has the least likeness of a track and its person.
    """

    def __init__(
        self, clips: Mapping[str, Clip], rate: int, weights_file: str | Path | None, config: Config
    ) -> None:
        self.names, self.rate, self._least = list(clips), rate, config.known_voice
        self._encoder = SpeakerEncoder(weights.by_network(weights_file).get(SpeakerEncoder.name))
        # A band that only one side has would count as a difference of voice.
        self._common = min(_TOP_RATE, rate, *(clip.rate for clip in clips.values()))
        each = [resample(_checked(name, x), x.rate, self._common) for name, x in clips.items()]
        # Tracks have passed through the model, and clips that have too are more like them.
        cleaner = Auto(sample_rate=self._common, n_sources=1, denoise=True, weights=weights_file)
        with errors.collecting(), torch.no_grad():
            embeddings = [self.heard(cleaner(x).sources, self._common) for x in each]
        self._known = normalize(torch.cat(embeddings))

    @torch.no_grad()
    def heard(self, tracks: Tensor, rate: int) -> Tensor:
        """Embeddings of (track, time), each times its amplitude. Those of blocks add up."""
        tracks = tracks.detach().cpu().double()
        sizes = tracks.norm(dim=1, keepdim=True)
        units = (normalize(tracks, eps=1e-150) * math.sqrt(tracks.shape[1])).float()
        units = resample(units, rate, self._common)
        activity = vad.of_signals(units[:, None, None], self._common, Config())
        return sizes * self._encoder.embed(units, self._common, activity)

    def likeness(self, embeddings: Tensor) -> Tensor:
        """The (track, person) cosines."""
        return normalize(embeddings, eps=1e-150) @ self._known.T

    def match(self, embeddings: Tensor) -> list[str | None]:
        """Each track's person, if any. Nobody gets two tracks."""
        margins = (self.likeness(embeddings) - self._least).relu()
        people = dict(zip(*linear_sum_assignment(margins, maximize=True), strict=True))
        return [
            self.names[people[k]] if k in people and margins[k, people[k]] > 0 else None
            for k in range(len(embeddings))
        ]


def _checked(name: str, clip: Clip) -> Tensor:
    """(1, time): its loudest channel."""
    audio = torch.atleast_2d(inputs.as_real(what := f"the voice of {name}", clip.audio))
    if audio.ndim > 2 or not MIN_SECONDS <= audio.shape[1] / clip.rate <= MAX_SECONDS:
        raise InputError(
            f"{what} has shape {tuple(audio.shape)}; give {MIN_SECONDS} to {MAX_SECONDS} s of "
            "that person alone, as (time,) or (channel, time)"
        )
    inputs.check_finite(what, audio)
    if not audio.any():
        raise InputError(f"{what} is silent")
    return audio[audio.double().norm(dim=1).argmax()].unsqueeze(0).detach().cpu()
