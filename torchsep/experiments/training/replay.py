"""A replay buffer. Examples cost far more to make than to learn from, so each is used often."""

from collections import defaultdict, deque
from functools import partial

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import interpolate, pad

from torchsep.operators import fast_length

# The buffer keeps this many inputs of each pass of the speech network, at this many microphones.
_RECENT_INPUTS, _MICS = 600, 2
# This share of the replays are new mixtures of stored voices and noises.
_REMIXED_SHARE = 0.45
_REPLAY_SAMPLES = 64000
_SPEED_RANGE, _COLOUR_DB = 0.1, 2.5


class PassReplay:
    """Recent inputs of each pass of the speech network. They are too large for a checkpoint."""

    def __init__(self) -> None:
        self._inputs: dict[int, deque[tuple[Tensor, Tensor]]] = defaultdict(
            partial(deque, maxlen=_RECENT_INPUTS)
        )
        self._voices: deque[Tensor] = deque(maxlen=_RECENT_INPUTS)
        self._noises: deque[Tensor] = deque(maxlen=_RECENT_INPUTS)

    def add(self, index: int, signals: Tensor, labels: Tensor, rng: Generator) -> None:
        """Keep the (signal, mic, time) input and target of that pass, with their labels."""
        self._inputs[index].append((_stored(signals, rng), labels.cpu()))

    def add_mixture(self, voices: Tensor, noise: Tensor, rng: Generator) -> None:
        """Keep the two (mic, time) parts of a mixture, each at unit power."""
        for kept, part in ((self._voices, voices), (self._noises, noise)):
            if part.any():
                kept.append(_stored(part / part.std(), rng).expand(_MICS, -1))

    def sample(self, rng: Generator) -> tuple[int, Tensor, Tensor] | None:
        """A pass with its signals and labels, or nothing where it is the turn of `remixed`."""
        if self._voices and self._noises and rng.random() < _REMIXED_SHARE:
            return None
        index = int(rng.choice([1, 1, *sorted(self._inputs)]))
        signals, labels = self._inputs[index][rng.integers(len(self._inputs[index]))]
        return index, _varied(signals, signals[1 : 1 + labels.shape[1]], _SPEED_RANGE, rng), labels

    def remixed(self, rng: Generator) -> tuple[Tensor, Tensor]:
        """The (mic, time) voices of one scene, and the noise of another at a random level."""
        voices, noise = (kept[rng.integers(len(kept))] for kept in (self._voices, self._noises))
        voices = _varied(voices, voices[None], _SPEED_RANGE, rng)
        noise = _varied(noise.repeat(1, 3), noise[None], 3 * _SPEED_RANGE, rng)
        snr_db = rng.uniform(-6, 14) if rng.random() < 0.85 else rng.uniform(14, 40)
        noise = noise * 10 ** (-snr_db / 20)
        level = (voices + noise).std() + 1e-6
        return voices / level, noise / level


def _stored(signals: Tensor, rng: Generator) -> Tensor:
    mics = torch.from_numpy(rng.permutation(signals.shape[-2])[:_MICS])
    return signals.detach().cpu().index_select(-2, mics).half()


def _varied(signals: Tensor, talkers: Tensor, speed_range: float, rng: Generator) -> Tensor:
    """An excerpt at another speed, and through a random equaliser."""
    size = fast_length(int(_REPLAY_SAMPLES * np.exp(rng.uniform(-1, 1) * speed_range)))
    start, _ = best_excerpt(talkers, size, rng)
    spectra = rfft(signals[..., start : start + size].float(), size)
    return irfft(spectra * random_equaliser(spectra.shape[-1], rng), _REPLAY_SAMPLES)


def best_excerpt(talkers: Tensor, size: int, rng: Generator) -> tuple[int, int]:
    """The start and size of that one of a few which holds most of the faintest talker."""
    size = min(size, talkers.shape[-1])
    sums = pad(talkers[:, 0].float().square() + 1e-12, (1, 0)).cumsum(1)
    starts = torch.from_numpy(rng.integers(talkers.shape[-1] - size + 1, size=3))
    shares = (sums[:, starts + size] - sums[:, starts]) / sums[:, -1:]
    return int(starts[shares.amin(0).argmax()]), size


def random_equaliser(n_bins: int, rng: Generator) -> Tensor:
    """(bin,) smooth gains."""
    decibels = torch.from_numpy(rng.normal(0, _COLOUR_DB, (1, 1, 12))).float()
    return 10 ** (interpolate(decibels, n_bins, mode="linear")[0, 0] / 20)
