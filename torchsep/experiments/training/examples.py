"""Mixtures to train on. Each is a function of its seed, so a resumed run sees the same ones."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.random import Generator
from scipy.signal import fftconvolve

from torchsep.experiments.corpus import Corpus
from torchsep.experiments.instruments import INSTRUMENTS, play
from torchsep.experiments.rooms import simulate_room

_LOW_ONLY_RATE = 16000  # above this, all examples train both bands
_LIVE_ROOMS = 24  # rooms in use at one time, taken in turn


@dataclass
class Variety:
    """What the examples range over; conf/train/config.yaml explains each field."""

    rates: dict[int, float]
    sources: dict[int, float]
    mics: dict[int, float]
    high_band: float
    seconds: float
    high_band_seconds: float
    rt60: list[float]
    anechoic: float
    spacing: list[float]
    level_db: float
    speed: float
    colour_db: float
    noisy: float
    snr_db: tuple[float, float]
    miscalibrated: float
    filter_error_db: tuple[float, float]
    music: float
    room_uses: int


@dataclass(frozen=True)
class Example:
    """A mixture (mic, time), its filters as they are known, and its sources (source, time)."""

    mixture: np.ndarray
    filters: np.ndarray
    sources: np.ndarray
    rate: int
    low_only: bool


class Examples:
    """An endless sequence of mixtures that start and end mid-sound, as recordings do."""

    def __init__(self, corpus: Corpus, variety: Variety, seed: tuple[int, ...]) -> None:
        self.corpus, self.variety, self.seed = corpus, variety, seed
        self._room = lru_cache(2 * _LIVE_ROOMS)(self._simulate)

    def __getitem__(self, index: int) -> Example:
        v, rng = self.variety, np.random.default_rng([*self.seed, 0, index])
        turn, slot = divmod(index, _LIVE_ROOMS)
        # Staggered, so that the rooms are replaced one at a time.
        room, rate = self._room(slot, (turn + slot) // v.room_uses)
        n_sources = _pick(v.sources, rng)
        filters = room[:, rng.choice(room.shape[1], n_sources, replace=False)]
        if rng.random() < 0.5:  # heads and real microphones colour each path differently
            filters = _colour(filters, v.colour_db, rng)
        filters = filters / np.sqrt(np.square(filters).sum(2, keepdims=True).mean(0, keepdims=True))

        lead = filters.shape[-1] - 1
        # The high band needs far less training than the low one, and costs far more.
        low_only = rng.random() > v.high_band and rate <= _LOW_ONLY_RATE
        seconds = v.seconds if low_only else v.high_band_seconds
        sources = self._sources(n_sources, lead + int(seconds * rate), rate, rng)
        mixture = fftconvolve(filters, sources[None], "full", axes=-1).sum(1)
        mixture = mixture[:, lead : sources.shape[-1]]
        if rng.random() < v.noisy:
            gain = mixture.std() * 10 ** (-rng.uniform(*v.snr_db) / 20)
            mixture = mixture + gain * rng.standard_normal(mixture.shape)
        if rng.random() < v.miscalibrated:
            error = 10 ** (-rng.uniform(*v.filter_error_db) / 20)
            filters = filters * (1 + error * rng.standard_normal(filters.shape))
        parts = (x.astype(np.float32) for x in (mixture, filters, sources[:, lead:]))
        return Example(next(parts), next(parts), next(parts), rate, low_only)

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
        coloured: np.ndarray = gains * _colour(sources, v.colour_db / 2, rng)
        return coloured

    def _simulate(self, slot: int, generation: int) -> tuple[np.ndarray, int]:
        v, rng = self.variety, np.random.default_rng([*self.seed, 1, slot, generation])
        rate, n_mics = _pick(v.rates, rng), _pick(v.mics, rng)
        rt60 = 0.0 if rng.random() < v.anechoic else _log_uniform(v.rt60, rng)
        # Live rooms are large, which also bounds the number of images to simulate.
        x, y, z = rng.uniform((4, 3.2, 2.4), (5.5, 4.5, 3)) * max(1, rt60 / 0.3)
        distance, spacing = rng.uniform(0.7, 0.42 * y), _log_uniform(v.spacing, rng)
        room = simulate_room(
            rng, rate, max(v.sources), n_mics, rt60, spacing, distance, (x, y, z), decay_db=42
        )
        return room, rate


def _pick(weights: dict[int, float], rng: Generator) -> int:
    shares = np.array(list(weights.values()))
    return int(rng.choice(list(weights), p=shares / shares.sum()))


def _log_uniform(bounds: list[float], rng: Generator) -> float:
    return float(np.exp(rng.uniform(*np.log(bounds))))


def _colour(signals: np.ndarray, spread_db: float, rng: Generator) -> np.ndarray:
    """Give each (..., time) signal a smooth random equaliser of its own."""
    taps = 9
    gains = 10 ** (rng.normal(0, spread_db / 20, (*signals.shape[:-1], taps // 2 + 1)))
    response = np.fft.fftshift(np.fft.irfft(gains, taps), -1) * np.hanning(taps + 2)[1:-1]
    coloured: np.ndarray = fftconvolve(signals, response, "same", axes=-1)
    return coloured
