"""Mixtures to train on. Each is a function of its seed, so a resumed run sees the same ones."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.random import Generator
from scipy.signal import fftconvolve

from torchsep.simulation.corpus import Corpus
from torchsep.simulation.instruments import INSTRUMENTS, play
from torchsep.simulation.noises import log_uniform
from torchsep.simulation.random_scenes import pick
from torchsep.simulation.rooms import diffuse_noise, responses
from torchsep.simulation.seating import random_seating, simulate_room

# Above this sample rate, every example trains both bands.
_LOW_ONLY_RATE = 16000
_MAX_CIRCLE_METRES = 0.3
# This many simulated rooms are in use at a time, and they are taken in turn.
_ROOMS_IN_USE = 24


@dataclass
class Variety:
    """What the examples range over; conf/train/config.yaml explains each field."""

    rates: dict[int, float]
    sources: dict[int, float]
    mics: dict[int, float]
    high_band: float
    seconds: float
    high_band_seconds: float
    rt60: tuple[float, float]
    anechoic: float
    spacing: tuple[float, float]
    level_db: float
    speed: float
    colour_db: float
    noisy: float
    snr_db: tuple[float, float]
    miscalibrated: float
    filter_error_db: tuple[float, float]
    music: float
    room_uses: int
    arrays: float
    diffuse: float
    moved: float
    moved_m: tuple[float, float]
    mic_gain_db: float
    blind: float


@dataclass(frozen=True)
class Mixtures:
    """One batch. Its mixtures share a room, and so their shape.

    Attributes:
        mixture: (batch, mic, time).
        filters: (batch, mic, source, tap), as they are known.
        true_filters: The same, as they are.
        sources: (batch, source, tap - 1 + time): they began before the recording.
        rate: Samples a second.
        low_only: It is to train the low band alone.
        blind: Its filters are to be guessed from the mixture.
        seed: For anything else that is drawn for this batch.
    """

    mixture: np.ndarray
    filters: np.ndarray
    true_filters: np.ndarray
    sources: np.ndarray
    rate: int
    low_only: bool
    blind: bool
    seed: int


@dataclass(frozen=True)
class _Room:
    """(2, mic, source, tap) filters from where the sources are and were, and (mic, time) hum."""

    filters: np.ndarray
    hum: np.ndarray | None
    rate: int


class Examples:
    """An endless sequence of mixtures that start and end mid-sound, as recordings do."""

    def __init__(self, corpus: Corpus, variety: Variety, seed: tuple[int, ...]) -> None:
        self.corpus, self.variety, self.seed = corpus, variety, seed
        self._room = lru_cache(2 * _ROOMS_IN_USE)(self._simulate)

    def __reduce__(self) -> tuple[object, ...]:
        """A worker that is spawned gets no cache, which cannot be pickled."""
        return type(self), (self.corpus, self.variety, self.seed)

    def batch(self, step: int, places: Iterable[int]) -> Mixtures:
        """The mixtures at those places of a step's batch."""
        v, rng = self.variety, np.random.default_rng([*self.seed, 0, step])
        turn, slot = divmod(step, _ROOMS_IN_USE)
        # Staggered, so that the rooms are replaced one at a time.
        room = self._room(slot, (turn + slot) // v.room_uses)
        n_sources = pick(v.sources, rng)
        # The high band needs far less training than the low one, and costs far more.
        low_only = rng.random() > v.high_band and room.rate <= _LOW_ONLY_RATE
        length = int((v.seconds if low_only else v.high_band_seconds) * room.rate)
        draws = (np.random.default_rng([*self.seed, 2, step, place]) for place in places)
        each = [self._mixture(room, n_sources, length, draw) for draw in draws]
        mixture, known, true, sources = (np.array(x, np.float32) for x in zip(*each, strict=True))
        blind, seed = rng.random() < v.blind, int(rng.integers(2**31))
        return Mixtures(mixture, known, true, sources, room.rate, low_only, blind, seed)

    def _mixture(
        self, room: _Room, n_sources: int, length: int, rng: Generator
    ) -> tuple[np.ndarray, ...]:
        v = self.variety
        both = room.filters[:, :, rng.choice(room.filters.shape[2], n_sources, replace=False)]
        if rng.random() < 0.5:  # heads and real microphones colour each path differently
            both = fftconvolve(both, _equalisers(both[:1], v.colour_db, rng), "same", axes=-1)
        both = both * 10 ** (rng.normal(0, v.mic_gain_db / 20, (both.shape[1], 1, 1)))
        both = both / np.sqrt(np.square(both).sum(3, keepdims=True).mean(1, keepdims=True))
        true, known = both[0], both[int(rng.random() < v.moved)]

        lead = true.shape[-1] - 1
        sources = self._sources(n_sources, lead + length, room.rate, rng).astype(np.float32)
        mixture = fftconvolve(true.astype(np.float32), sources[None], "valid", axes=-1).sum(1)
        if rng.random() < v.noisy:
            noise = rng.standard_normal(mixture.shape, np.float32)
            if room.hum is not None and rng.random() < v.diffuse:
                start = rng.integers(room.hum.shape[-1])
                hum = room.hum.take(start + np.arange(length), -1, mode="wrap")
                noise = hum + noise * 10 ** -rng.uniform(0.3, 1.3)
            mixture = mixture + noise * mixture.std() * 10 ** (-rng.uniform(*v.snr_db) / 20)
        if rng.random() < v.miscalibrated:
            error = 10 ** (-rng.uniform(*v.filter_error_db) / 20)
            known = known * (1 + error * rng.standard_normal(known.shape))
            known = known * 10 ** (
                rng.normal(0, rng.random() * v.mic_gain_db / 20, (len(known), 1, 1))
            )
        return mixture, known, true, sources

    def _sources(self, count: int, length: int, rate: int, rng: Generator) -> np.ndarray:
        v = self.variety
        sources = self.corpus.excerpts(count, length, rate, rng, v.speed)
        if rng.random() < v.music:
            for n in np.flatnonzero(rng.random(count) < 0.85):
                instrument, beat, key = (
                    rng.choice(list(INSTRUMENTS)),
                    rng.uniform(0.3, 0.7),
                    rng.uniform(-6, 6),
                )
                sources[n] = play(instrument, length + rate // 2, rate, rng, beat, key)[-length:]
        spread = v.level_db * rng.random() ** 2
        gains = 10 ** (rng.uniform(-spread, spread, (count, 1)) / 20)
        equalisers = _equalisers(sources, v.colour_db / 2, rng)
        return np.asarray(gains * fftconvolve(sources, equalisers, "same", axes=-1))

    def _simulate(self, slot: int, generation: int) -> _Room:
        v, rng = self.variety, np.random.default_rng([*self.seed, 1, slot, generation])
        rate, n_mics, count = pick(v.rates, rng), pick(v.mics, rng), max(v.sources)
        rt60 = 0.0 if rng.random() < v.anechoic else log_uniform(*v.rt60, rng)
        # Live rooms are large, which also bounds the number of images to simulate.
        x, y, z = rng.uniform((4, 3.2, 2.4), (5.5, 4.5, 3)) * max(1, rt60 / 0.3)
        distance, spacing = rng.uniform(0.7, 0.42 * y), log_uniform(*v.spacing, rng)
        if rng.random() >= v.arrays:
            fixed = simulate_room(rng, rate, count, n_mics, rt60, spacing, distance, (x, y, z), 42)
            return _Room(np.stack([fixed, fixed]), None, rate)
        layout = "circle" if spacing < _MAX_CIRCLE_METRES and rng.random() < 0.7 else "line"
        seating = random_seating(rng, count, n_mics, layout, spacing, min(distance, 1.6))
        moves = rng.standard_normal((count, 3))
        metres = log_uniform(*v.moved_m, rng) * rng.uniform(0.6, 1.4, (count, 1))
        moves *= metres / np.linalg.norm(moves, axis=1, keepdims=True)
        spots = np.concatenate(
            [seating.sources, (seating.sources + moves).clip(0.1, seating.size - 0.1)]
        )
        filters = responses(seating.size, rt60, seating.mics, spots, rate, 42)
        hum = diffuse_noise(rng, seating.mics, 1 << int(np.ceil(np.log2(v.seconds * rate))), rate)
        return _Room(np.stack(np.split(filters, 2, 1)), hum, rate)


def _equalisers(signals: np.ndarray, spread_db: float, rng: Generator) -> np.ndarray:
    """A short, smooth random filter for each (..., time) signal."""
    taps = 9
    gains = 10 ** (rng.normal(0, spread_db / 20, (*signals.shape[:-1], taps // 2 + 1)))
    return np.asarray(np.fft.fftshift(np.fft.irfft(gains, taps), -1) * np.hanning(taps + 2)[1:-1])
