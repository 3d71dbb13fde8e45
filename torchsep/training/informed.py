"""Scenes to train the methods for known filters on. Each follows from its seed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from torchsep.simulation.corpus import Corpus
from torchsep.simulation.instruments import INSTRUMENTS, play
from torchsep.simulation.noises import coloured, log_uniform
from torchsep.simulation.random_scenes import pick
from torchsep.simulation.scenes import SceneSpec, build_scenes

# Above this sample rate, every example trains both bands.
_LOW_ONLY_RATE = 16000
_MAX_CIRCLE_METRES = 0.3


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
    arrays: float
    diffuse: float
    moved: float
    moved_m: tuple[float, float]
    mic_gain_db: float
    blind: float


@dataclass(frozen=True)
class Mixtures:
    """One batch. Its mixtures share their conditions, and so their shape.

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
class Examples:
    """An endless sequence of mixtures that start and end mid-sound, as recordings do."""

    corpus: Corpus
    variety: Variety
    seed: tuple[int, ...]

    def batch(self, step: int, places: Sequence[int]) -> Mixtures:
        """The mixtures at those consecutive places of a step's batch."""
        v, rng = self.variety, np.random.default_rng([*self.seed, 0, step])
        spec, blind, seed = self._conditions(rng), rng.random() < v.blind, int(rng.integers(2**31))
        # The high band needs far less training than the low one, and costs far more.
        low_only = rng.random() > v.high_band and spec.rate <= _LOW_ONLY_RATE
        seconds, taps = (
            v.seconds if low_only else v.high_band_seconds,
            int((spec.rt60 + 0.03) * spec.rate),
        )
        spec, stop = (
            replace(spec, seconds=seconds + taps / spec.rate),
            taps - 1 + int(seconds * spec.rate),
        )
        scenes = build_scenes(spec, len(places), seed, {"speech": self}, places[0])
        assert scenes.true_filters is not None
        mics = 10 ** rng.normal(0, v.mic_gain_db / 20, (spec.n_mics, 1, 1))
        known, true = (
            np.pad(mics * x, ((0, 0),) * 3 + ((0, taps),))[..., :taps]
            for x in (scenes.filters, scenes.true_filters)
        )
        gains = np.sqrt(np.square(true).sum(3, keepdims=True).mean(1, keepdims=True))
        mixture, sources = (
            mics[:, 0] * scenes.mixture[..., taps - 1 : stop],
            scenes.sources[..., :stop],
        )
        arrays = mixture, known / gains, true / gains, sources * gains[:, 0]
        mixture, known, true, sources = (x.astype(np.float32) for x in arrays)
        return Mixtures(mixture, known, true, sources, spec.rate, low_only, blind, seed)

    def _conditions(self, rng: Generator) -> SceneSpec:
        v, count = self.variety, pick(self.variety.sources, rng)

        def sometimes(share: float, bounds: tuple[float, float]) -> float | None:
            return rng.uniform(*bounds) if rng.random() < share else None

        spec = SceneSpec(
            count,
            pick(v.mics, rng),
            rate=pick(v.rates, rng),
            rt60=log_uniform(*v.rt60, rng) * (rng.random() >= v.anechoic),
            spacing=log_uniform(*v.spacing, rng),
            distance=rng.uniform(0.75, 1.5),
            gains=list(10 ** (rng.uniform(-1, 1, count) * v.level_db * rng.random() ** 2 / 20)),
            snr_db=sometimes(v.noisy, v.snr_db),
            filter_error_db=sometimes(v.miscalibrated, v.filter_error_db),
        )
        if rng.random() >= v.arrays:
            return spec
        return replace(
            spec,
            mixing="array",
            layout="circle" if spec.spacing < _MAX_CIRCLE_METRES and rng.random() < 0.7 else "line",
            noise="diffuse" if rng.random() < v.diffuse else "white",
            moved=log_uniform(*v.moved_m, rng) * (rng.random() < v.moved),
        )

    def excerpts(self, count: int, length: int, rate: int, rng: Generator) -> np.ndarray:
        """The corpus's at other speeds, or instruments; each through its own equaliser."""
        v = self.variety
        sources = self.corpus.excerpts(count, length, rate, rng, v.speed)
        for n in np.flatnonzero(rng.random(count) < 0.85 * (rng.random() < v.music)):
            name, beat, key = (
                rng.choice(list(INSTRUMENTS)),
                rng.uniform(0.3, 0.7),
                rng.uniform(-6, 6),
            )
            sources[n] = play(name, length + rate // 2, rate, rng, beat, key)[-length:]
        return np.array([coloured(x, v.colour_db, rng) for x in sources])
