"""Pairs to train the speaker encoder on: one voice, heard in two rooms."""

from collections.abc import Iterable

import numpy as np
import torch
from scipy.signal import fftconvolve
from torch import Tensor
from torch.nn.functional import interpolate

from torchsep.algebra import power
from torchsep.dsp.stft import gabor_frame
from torchsep.models.speaker import WINDOW_MS, band_powers
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.noises import coloured
from torchsep.simulation.random_scenes import RATE

# Each batch has this many speakers.
VOICES = 32
# The excerpts of a batch are cropped to a number of frames in this range.
CROP_FRAMES = 40, 100

_LENGTH = 4 * RATE
_PAIRS_IN_USE, _NEW_PAIRS_PER_STEP = 3000, 4
# This share of the excerpts is cut out of a mixture by an imperfect Wiener mask.
_SEPARATED_SHARE = 0.6


def augmented(pairs: Tensor, n_frames: int, rng: np.random.Generator) -> Tensor:
    """(voice, 2, frame, band) powers, each cropped at random and through a random equaliser."""
    rows = [
        x.narrow(0, int(rng.integers(len(x) - n_frames)), n_frames) for x in pairs.flatten(0, 1)
    ]
    knots = torch.tensor(rng.normal(0, 0.25, (len(rows), 1, 10)), dtype=torch.float32)
    gains = 10 ** interpolate(knots, pairs.shape[-1], mode="linear")
    return (torch.stack(rows) * gains).unflatten(0, (-1, 2))


class SpeakerExamples:
    """An endless sequence of pairs. A voice at another speed counts as another person's."""

    def __init__(self, voices: Corpus, seed: tuple[int, ...]) -> None:
        self.voices, self.seed = voices, seed
        self._pairs: dict[int, Tensor] = {}

    def batch(self, step: int, places: Iterable[int]) -> Tensor:
        """(group, voice, 2, frame, band) powers, with a group of voices for each place."""
        newest, groups = _NEW_PAIRS_PER_STEP * step + 2 * VOICES, []
        n_frames = int(np.random.default_rng([*self.seed, 2, step]).integers(*CROP_FRAMES))
        self._pairs = {k: x for k, x in self._pairs.items() if k > newest - _PAIRS_IN_USE}
        for place in places:
            rng = np.random.default_rng([*self.seed, 0, step, place])
            ages = rng.choice(min(newest, _PAIRS_IN_USE), VOICES, replace=False)
            chosen = (newest - ages).tolist()
            self._pairs |= {k: self.pair(k)[1] for k in chosen if k not in self._pairs}
            groups.append(augmented(torch.stack([self._pairs[k] for k in chosen]), n_frames, rng))
        return torch.stack(groups)

    def pair(self, index: int) -> tuple[np.ndarray, Tensor]:
        """One voice's (2, time) dry excerpts, and the (2, frame, band) powers that are heard."""
        rng = np.random.default_rng([*self.seed, 1, index])
        name = rng.choice(sorted(self.voices.speakers))
        one, rate = (
            Corpus({name: self.voices.speakers[name]}),
            RATE * np.exp(rng.uniform(-0.2, 0.2)),
        )
        # Each is the first half of one excerpt or the second of another, so the words differ.
        both = [one.excerpts(1, 2 * _LENGTH, int(rate), rng).reshape(2, -1)[k] for k in range(2)]
        powers = torch.stack([self._heard(voice, rng) for voice in both])
        if rng.random() < 0.1:  # a telephone's band
            powers[..., powers.shape[-1] // 2 :] = 0
        return np.array(both), band_powers(powers, 1000 / WINDOW_MS)

    def _heard(self, voice: np.ndarray, rng: np.random.Generator) -> Tensor:
        """(frame, bin) powers of a voice in a room: in noise, or separated from another voice."""
        decay = np.exp(-6.9 * np.arange(RATE // 2) / (rng.uniform(0.15, 0.7) * RATE))
        tail = rng.standard_normal(len(decay)) * decay * (np.arange(len(decay)) > 40)
        tail *= 10 ** rng.uniform(-0.6, 0.3) / np.linalg.norm(tail)
        wet = voice + fftconvolve(voice, tail.astype(np.float32))[:_LENGTH]
        noise = coloured(rng.standard_normal(_LENGTH), 10, rng)
        noise *= 10 ** -rng.uniform(0.8, 2.4) / noise.std()
        if separated := rng.random() < _SEPARATED_SHARE:
            noise += self.voices.excerpts(1, _LENGTH, RATE, rng)[0] * 10 ** -rng.uniform(0.2, 1.2)
        signals = torch.tensor(np.array([wet / (wet.std() + 1e-9), noise]), dtype=torch.float32)
        own, rest = gabor_frame(signals, RATE, WINDOW_MS)(signals)
        if not separated:
            return power(own + rest)
        errors = torch.from_numpy(rng.lognormal(0, 1, own.shape)).float()
        return power(own + rest) * (power(own) / (power(own) + errors * power(rest) + 1e-12)) ** 2
