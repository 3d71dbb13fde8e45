"""The loss of the refinement network. It works below 1 kHz, so its examples are kept at 4 kHz."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from torch.fft import irfft, rfft

from torchsep.experiments.training.replay import best_excerpt, random_equaliser
from torchsep.experiments.training.scenes import RATE
from torchsep.operators import fast_length
from torchsep.pipeline.state import State

_RATE = 4000
# The replay buffer then takes about 2 GB.
_MAX_KEPT_SCENES = 3000
_SPEED_RANGE, _SECONDS = 0.12, (4, 12)
_CEILING_DB, _WORST_DB = 32, 20


class Example(NamedTuple):
    """The input and the target of the first pass, at 4 kHz.

    Attributes:
        mixture: (mic, time).
        images: (source, mic, time): what the passes start from.
        truth: (talker, mic, time), in any order. It may have only the first microphones.
        speech: (source,): the probability that each image is a voice.
        motion: (): whether the images started from tracks of the talkers.
    """

    mixture: Tensor
    images: Tensor
    truth: Tensor
    speech: Tensor
    motion: Tensor

    @classmethod
    def of(cls, state: State, truth: Tensor) -> "Example":
        """The only item of a state, with its (1, talker, mic, time) true images."""
        assert state.speech is not None
        length = truth.shape[-1] * _RATE // RATE
        signals = (_resampled(x[0].detach(), length) for x in (state.mixture, state.images, truth))
        motion = truth.new_zeros(()) if state.motion is None else state.motion[0]
        return cls._make([*signals, state.speech[0].detach(), motion])


class RefinementReplay:
    """Recent examples. They are too large for a checkpoint."""

    def __init__(self) -> None:
        self.examples: deque[Example] = deque(maxlen=_MAX_KEPT_SCENES)

    def add(self, example: Example) -> None:
        """Keep it, on the host and in half precision."""
        self.examples.append(Example._make(x.half().cpu() for x in example))

    def sample(self, rng: Generator) -> Example:
        """An excerpt of one, at another speed, equalised, and with some of its microphones."""
        mixture, images, truth, *known = (
            x.float() for x in self.examples[rng.integers(len(self.examples))]
        )
        signals, n_mics = [mixture, images, truth], len(mixture)
        if truth.shape[1] == n_mics:
            count = n_mics if rng.random() < 0.5 else max(4, len(images))
            mics = torch.from_numpy(rng.permutation(n_mics)[:count])
            signals = [x.index_select(-2, mics) for x in signals]
        start, size = best_excerpt(truth, fast_length(int(_RATE * rng.uniform(*_SECONDS))), rng)
        length = 2 * int(size * np.exp(rng.uniform(-1, 1) * _SPEED_RANGE) / 2)
        gains = random_equaliser(size // 2 + 1, rng)
        varied = (_resampled(x.narrow(-1, start, size), length, gains) for x in signals)
        return Example._make([*varied, *known])


def refinement_loss(passes: Sequence[nn.Module], example: Example) -> Tensor:
    """The negative SNR after each pass, with the most weight on the worst talker."""
    mixture, images, truth, speech, motion = example
    state = State(mixture[None], images[None], _RATE, speech=speech[None], motion=motion[None])
    loss = mixture.new_zeros(())
    for stage in passes:
        images = stage(state).images
        state = replace(state, images=images.detach())
        errors = (images[:, :, : truth.shape[1]] - truth.unsqueeze(1)).square().mean((2, 3))
        wanted = truth.square().mean((1, 2)).unsqueeze(1)
        floor = 10 ** (-_CEILING_DB / 10) * wanted + 1e-5 * mixture.square().mean() + 1e-9
        table = 10 * ((wanted + floor) / (errors + floor)).log10()
        snrs = table[linear_sum_assignment(table.detach().nan_to_num().cpu(), maximize=True)]
        loss = loss - (snrs.detach() / -_WORST_DB).softmax(0) @ snrs
    return loss


def _resampled(signals: Tensor, length: int, gains: Tensor | float = 1) -> Tensor:
    """With the same spectral density, as `Circle.cut` gives it."""
    resampled: Tensor = irfft(rfft(signals, norm="ortho") * gains, length, norm="ortho")
    return resampled
