"""The recipe that leaves all to chance, for training. Each scene follows from its seed."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from numpy.random import Generator
from scipy.fft import irfft, rfft
from scipy.ndimage import uniform_filter1d
from scipy.signal import istft, stft
from torch import Tensor

from torchsep.operators import fast_length
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.instruments import INSTRUMENTS, play
from torchsep.simulation.mixing import Emitter, render
from torchsep.simulation.noises import (
    bursts,
    buzz,
    coloured,
    cries,
    disguised,
    log_uniform,
    music,
    synthesised_noise,
)
from torchsep.simulation.random_rooms import MeasuredRoom, SimulatedRoom
from torchsep.simulation.rooms import rumble

T = TypeVar("T")

RATE = 16000

# The sounds begin this long before the recording does.
_LEAD_SAMPLES = RATE // 2
_MICS = {1: 7, 2: 34, 3: 12, 4: 26, 5: 3, 6: 8, 7: 5, 8: 5}
_SOURCES = {1: 18, 2: 40, 3: 26, 4: 12, 5: 2.5, 6: 1.5}
# A few lengths keep the number of a GPU's FFT plans low.
_SECONDS = {2.8: 1, 4.2: 3, 6.0: 4, 8.2: 3, 11.2: 1}
# The true images are kept at this many microphones.
_TRUE_MICS, _MAX_NOISES = 2, 2
# These shares of the steps count the sources, ask for one fewer than there are, and for one more.
_COUNTED_SHARE, _FEWER_SHARE, _MORE_SHARE = 0.52, 0.06, 0.08
_KEEP_ALL_SHARE = 0.12

Room = SimulatedRoom | MeasuredRoom


class Recordings(NamedTuple):
    """Recordings at unit power with their parts, and what is asked of them.

    Attributes:
        mixture: (batch, mic, time).
        sources: (batch, source, mic, time) at the first few microphones: the talkers, or where
            there are none, the instruments. A row may be silent.
        noises: (batch, noise, time) at the first: the other sounds that come from a place.
        spoken: (batch,): 1 where the sources are talkers.
        asked: The number of sources to ask for, or None to count them.
        keep_all: Whether noises are asked for too.
        seed: For anything else that is drawn for them.
    """

    mixture: Tensor
    sources: Tensor
    noises: Tensor
    spoken: Tensor
    asked: int | None
    keep_all: bool
    seed: int


class RandomScenes:
    """An endless sequence of scenes."""

    def __init__(
        self, voices: Corpus, noises: Corpus | None, rooms: list[np.ndarray], seed: tuple[int, ...]
    ) -> None:
        self.voices, self.noises, self.rooms, self.seed = voices, noises, rooms, seed

    def batch(self, step: int, places: Sequence[int]) -> list[Recordings]:
        """The scenes at those places of a step. They are of one size, so they make one batch."""
        rng = np.random.default_rng([*self.seed, 0, step])
        length, n_mics = fast_length(round(pick(_SECONDS, rng) * RATE)), pick(_MICS, rng)
        count = 1 if n_mics == 1 else min(pick(_SOURCES, rng), n_mics + 1 + (rng.random() < 0.1))
        shares = _COUNTED_SHARE, _FEWER_SHARE * (count > 1), _MORE_SHARE * (n_mics > 1)
        asked = (None, count - 1, count + 1, count)[np.cumsum(shares).searchsorted(rng.random())]
        draws = [np.random.default_rng([*self.seed, 1, step, place]) for place in places]
        each = [self._scene(n_mics, count, length, asked == count - 1, draw) for draw in draws]
        parts = (torch.from_numpy(np.array(x, np.float32)) for x in zip(*each, strict=True))
        keep_all, seed = rng.random() < _KEEP_ALL_SHARE, int(draws[0].integers(2**31))
        return [Recordings._make([*parts, asked, keep_all, seed])]

    def _scene(
        self, n_mics: int, count: int, length: int, unwanted: bool, rng: Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """With `unwanted`, the last source is in the background, as a television is."""
        spoken, whole = bool(rng.random() > 0.15), 2 * fast_length((_LEAD_SAMPLES + length) // 2)
        room = self._room(n_mics, 0.15 if spoken else 0.5, rng)
        dry = self._talkers(count, whole, rng) if spoken else self._band(count, whole, rng)
        paths = room.talkers(count, whole / RATE, rng)
        if unwanted:
            dry[-1] *= 10 ** -rng.uniform(0.25, 0.9)
        heard, clean = spoken or rng.random() > 0.08, rng.random() < (0.28 if spoken else 0.6)
        n_noises = 0 if clean or not spoken else rng.choice(3, p=(0.2, 0.42, 0.38))
        noises = np.zeros((_MAX_NOISES, n_mics, whole - _LEAD_SAMPLES), np.float32)
        for noise in noises[:n_noises]:
            noise += self._localised(room, len(noise), whole, rng)
        if n_noises:
            noises *= 10 ** -rng.uniform(-0.25, 0.85) / (noises.sum(0).std() + 1e-9)
        low, high = (1.6, 3) if clean else (0.15, 1.6)
        diffuse = self._diffuse(room, whole, rng) * 10 ** -rng.uniform(low, high)
        hiss = rng.standard_normal(diffuse.shape, np.float32)
        if rng.random() < (0.1 if spoken else 0.4):  # the microphones' own noise is all there is
            diffuse = hiss * 10 ** -rng.uniform(0.3, 2.3)
        diffuse += hiss * 10 ** -rng.uniform(1.5 + clean, 3.2)
        sources = [Emitter(x * heard, path) for x, path in zip(dry, paths, strict=True)]
        parts = render(sources, [*noises, diffuse], _LEAD_SAMPLES, whole)
        if count == 1 and rng.random() < 0.1:  # mono that was saved as stereo, or a dead channel
            parts = (
                parts[:, :1] * np.where(np.arange(n_mics) > 0, rng.choice((1, 1, 0)), 1)[:, None]
            )
        elif n_mics > 2 and rng.random() < 0.04:  # a surround mix, with a source in one channel
            parts[0, 1:] *= 10 ** -rng.uniform(1, 4)
            parts[1:, 0] *= 10 ** -rng.uniform(0, 3)
        gains = 10 ** rng.normal(0, 0.05, (parts.shape[1], 1))
        parts = _band_limited(np.multiply(parts, gains, dtype=np.float32), rng)
        parts = parts[..., :length]
        if rng.random() < 0.5:  # the padding of a clip that shares a batch with longer ones
            parts[..., int(length * rng.uniform(0.7, 1)) :] = 0
        parts /= parts.sum(0).std()
        return parts.sum(0), parts[:count, :_TRUE_MICS], parts[count:-1, 0], spoken

    def _room(self, n_mics: int, dry_share: float, rng: Generator) -> Room:
        if (usable := [x for x in self.rooms if len(x) >= n_mics]) and rng.random() < 0.18:
            filters = usable[rng.integers(len(usable))]
            return MeasuredRoom(filters[rng.permutation(len(filters))[:n_mics]], RATE)
        return SimulatedRoom.draw(n_mics, RATE, dry_share, rng)

    def _talkers(self, count: int, length: int, rng: Generator) -> list[np.ndarray]:
        voices = list(self.voices.excerpts(count, length, RATE, rng, 0.2))
        if (kind := rng.random()) < 0.2:  # a small child has a high pitch and a short vocal tract
            voices[0] = self.voices.excerpts(1, length, int(RATE / rng.uniform(1.2, 1.65)), rng)[0]
        elif kind < 0.23:
            voices[0] = _whispered(voices[0], rng)
        elif kind < 0.24:
            voices[0] = play("voice", length, RATE, rng, rng.uniform(0.25, 0.7), rng.uniform(-6, 6))
        decibels = rng.uniform(-4, 4, count)
        decibels[rng.integers(count)] -= rng.uniform(0, 20) * (rng.random() < 0.2)
        voices = [disguised(x, 0.08, rng) if rng.random() < 0.7 else x for x in voices]
        voices = [coloured(x, 3, rng) for x in voices]
        gates = [_turn(length, 0.3 if k else 0.7, rng) for k in rng.permutation(count)]
        if rng.random() < 0.25:  # a block of a conversation, with short turns and asides
            gates = [_turn(length, 0.05, rng, log_uniform(0.08, 1, rng)) for _ in range(count)]
        elif count > 1 and rng.random() < 0.15:  # one only answers, in the pauses of another
            answers = np.maximum(*(_turn(length, 0.04, rng, 0.1) for _ in range(2)))
            gates[:2] = 1 - answers, answers
        return [
            np.asarray(x * gate * 10 ** (db / 20) / (x.std() + 1e-9), np.float32)
            for x, gate, db in zip(voices, gates, decibels, strict=True)
        ]

    def _band(self, count: int, length: int, rng: Generator) -> list[np.ndarray]:
        """Instruments that play together, or other sounds."""
        beat, key, names = rng.uniform(0.25, 0.7), rng.uniform(-6, 6), list(INSTRUMENTS)[1:]
        if (kind := rng.random()) < 0.75:
            sounds = (
                self._noise(length, rng) if kind < 0.3 else bursts(length, RATE, rng)
                for _ in range(count)
            )
            least = rng.choice((0.2, 1))
            return [x * _turn(length, least, rng, least + 0.4) for x in sounds]
        parts = (play(rng.choice(names), length, RATE, rng, beat, key) for _ in range(count))
        return [coloured(x, 3, rng) for x in parts]

    def _localised(self, room: Room, n_mics: int, length: int, rng: Generator) -> np.ndarray:
        if rng.random() < 0.14:  # mains buzz enters the cables, and does not pass through the room
            image = rng.uniform(0.3, 1, (n_mics, 1)) * buzz(length, RATE, rng)
        else:
            gate = _turn(length, 0.2, rng) if rng.random() < 0.6 else 1
            image = Emitter(self._noise(length, rng) * gate, room.noise(rng)).image()[:, :length]
        return np.asarray(
            image[:, _LEAD_SAMPLES:] / (image.std() + 1e-9) * 10 ** rng.normal(0, 0.15)
        )

    def _noise(self, length: int, rng: Generator) -> np.ndarray:
        if (kind := rng.random()) < 0.14:
            noise = coloured(music(length, RATE, rng), 4, rng)
        elif kind < 0.26:
            noise = cries(length, RATE, rng)
        elif kind < 0.38 or self.noises is None:
            noise = synthesised_noise(length, RATE, rng)
        else:
            noise = disguised(self.noises.excerpts(1, length, RATE, rng, 0.45)[0], 0.2, rng)
            noise = coloured(noise, 5, rng)[:: rng.choice((1, 1, 1, 1, -1))]
        return np.asarray(noise / (noise.std() + 1e-9), np.float32)

    def _diffuse(self, room: Room, length: int, rng: Generator) -> np.ndarray:
        """Babble, a real noise or the hum of a room, from everywhere at once, at unit power."""
        if (kind := rng.random()) < 0.35:
            sounds = self.voices.excerpts(6, length, RATE, rng).reshape(3, 2, -1).sum(1)
        elif kind < 0.45:
            sounds = np.stack([self._noise(length, rng) for _ in range(2)])
        else:
            spectra = np.fft.rfft(rng.standard_normal((3, length), np.float32))
            sounds = np.fft.irfft(spectra * rumble(rng, np.fft.rfftfreq(length, 1 / RATE)))
        sounds = coloured(sounds, 4, rng)
        noise = render(
            [Emitter(x, room.diffuse(rng)) for x in sounds], [], _LEAD_SAMPLES, length
        ).sum(0)
        return np.asarray(noise / (noise.std() + 1e-9))


def pick(weights: Mapping[T, float], rng: Generator) -> T:
    """One of the keys, in proportion to its weight."""
    shares = np.array(list(weights.values()))
    return list(weights)[rng.choice(len(shares), p=shares / shares.sum())]


def _turn(length: int, least: float, rng: Generator, most: float = 1.3) -> np.ndarray:
    """1 for one stretch, whose share of the recording lies between those two, and else 0."""
    span = max(rng.uniform(least, most) * (length - _LEAD_SAMPLES), 0.4 * RATE)
    if span >= length - _LEAD_SAMPLES:
        return np.ones(length, np.float32)
    times = np.arange(length, dtype=np.float32) - rng.uniform(_LEAD_SAMPLES, length - span)
    return np.asarray((np.minimum(times, span - times) / 160).clip(0, 1), np.float32)


def _whispered(voice: np.ndarray, rng: Generator) -> np.ndarray:
    """Noise with the voice's formants, and without its lowest octaves."""
    hz, _, z = stft(voice, RATE, nperseg=256)
    envelope = np.sqrt(uniform_filter1d(np.abs(z) ** 2, 5, axis=0).clip(0))
    noise = stft(rng.standard_normal(len(voice)), RATE, nperseg=256)[2]
    whisper = istft(noise * envelope * (hz / (hz + 800))[:, None] ** 2, RATE, nperseg=256)[1]
    return np.asarray(whisper[: len(voice)])


def _band_limited(signals: np.ndarray, rng: Generator) -> np.ndarray:
    """Now and then, as if through a telephone or at a lower sample rate."""
    if rng.random() > 0.25:
        return signals
    low, high = pick({(300, 3400): 1, (0, 4000): 5, (0, 5500): 1}, rng)
    length, size = signals.shape[-1], signals.shape[-1] + _LEAD_SAMPLES
    hz = np.fft.rfftfreq(size, 1 / RATE).astype(np.float32)
    gains = ((hz - low) / 150 + 1).clip(0, 1) * ((high - hz) / 150).clip(0, 1)
    return np.asarray(irfft(rfft(signals.astype(np.float32), size) * gains)[..., :length])
