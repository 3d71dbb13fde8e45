"""The recipe for scenes under stated conditions, which sweeps vary."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import cycle, islice
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from numpy.random import Generator
from scipy.signal import fftconvolve

from torchsep.errors import InputError
from torchsep.files.filters import load_filters
from torchsep.frontend.turns import STEPS_A_SECOND, Turns
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.instruments import INSTRUMENTS, play
from torchsep.simulation.mixing import Emitter, render
from torchsep.simulation.noises import synthesised_noise
from torchsep.simulation.rooms import diffuse_noise, responses, rumble
from torchsep.simulation.seating import Seating, random_seating, simulate_room

CHOICES = {
    "mixing": ("room", "array", "pan", "delay"),
    "layout": ("line", "circle"),
    "noise": ("white", "diffuse", "fan"),
}

_LEVEL = 0.05
_SWAY_POINTS = 3
_WALK_STEP_METRES = 0.1
_CLIP_SECONDS = 4
# Microphones add white noise this far below the sources, besides the room's noise.
_SENSOR_SNR_DB = 35
_STAND_INS = {name: (name,) for name in INSTRUMENTS} | {"tonal": ("guitar", "strings", "bells")}


class Sounds(Protocol):
    """Where sources come from, such as a `Corpus`."""

    def excerpts(self, count: int, length: int, rate: int, rng: Generator) -> np.ndarray:
        """(count, length)."""


@dataclass
class SceneSpec:
    """How to mix.

    Attributes:
        n_sources: Sources.
        n_mics: Microphones; a measured room, a pan and a delay have their own number.
        kinds: The kind of each source, repeated as needed: speech, voice, drums, tonal, or any
            other that the corpus names.
        rate: Samples a second.
        seconds: Length of each source.
        mixing: "room" (always the same one), "array" (a new room, seating and levels for each
            scene, with `rt60` and `distance` varied by a third), "pan" (gains alone) or "delay"
            (between two equal channels).
        rt60: Reverberation time of a simulated room, in seconds.
        spacing: Metres between its outer microphones.
        distance: Metres from them to the sources.
        measured: A filter file with many positions, in place of a simulated room.
        pans: Radians from 0 (left) to π/2; by default spread evenly.
        delays: Samples by which the right channel lags; by default spread evenly.
        gains: Of each source.
        snr_db: Adds noise this far below all the sources.
        filter_error_db: Methods are given filters with errors this far down.
        cut: Start and end mid-sound, as a recording does, and not in silence.
        layout: Of an array: "line" or "circle".
        noise: "white" at each microphone; or for an array, "diffuse" or a "fan" in a corner.
        turns: The sources take turns of a few seconds, and often cut into one another.
        blind: Its filters are not for `auto` to know.
        moved: Metres between each source of an array and where its filters were measured.
        clatter_db: Adds two noises that come and go, from places in the room, this far down.
        noises: A folder of real noises for those; by default they are synthesised.
        sway: Metres by which each source of an array wanders about its place.
        walk: Metres a second at which the first of them walks round it.
    """

    n_sources: int = 4
    n_mics: int = 2
    kinds: list[str] = field(default_factory=lambda: ["speech"])
    rate: int = 11025
    seconds: float = 6.0
    mixing: str = "room"
    rt60: float = 0.25
    spacing: float = 1.0
    distance: float = 1.2
    measured: str | None = None
    pans: list[float] | None = None
    delays: list[int] | None = None
    gains: list[float] | None = None
    snr_db: float | None = None
    filter_error_db: float | None = None
    cut: bool = False
    layout: str = "line"
    noise: str = "white"
    turns: bool = False
    blind: bool = False
    moved: float = 0.0
    clatter_db: float | None = None
    noises: str | None = None
    sway: float = 0.0
    walk: float = 0.0

    def check(self) -> None:
        """Refuse values that make no scene."""
        for name, choices in CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"scene.{name} is {value!r}; choose from {', '.join(choices)}")
        own = self.layout, self.noise, self.moved, self.sway, self.walk
        if self.mixing != "array" and own != ("line", "white", 0, 0, 0):
            raise InputError(
                "scene.layout, noise, moved, sway and walk need scene.mixing=array; set that"
            )
        if self.clatter_db is not None and self.mixing in ("pan", "delay"):
            raise InputError("scene.clatter_db needs a room; set scene.mixing to room or array")
        if self.noises is not None and self.clatter_db is None:
            raise InputError("scene.noises are heard only with scene.clatter_db; set that")
        limits = {"n_sources": (1, 16), "n_mics": (1, 16), "rate": (2000, 192_000),
                  "seconds": (0.05, 600), "rt60": (0, 1.5), "spacing": (0, 3),
                  "moved": (0, 0.5), "sway": (0, 0.2), "walk": (0, 2)}  # fmt: skip
        for name, (low, high) in limits.items():
            if not low <= getattr(self, name) <= high:
                raise InputError(f"scene.{name} is {getattr(self, name)}; use {low} to {high}")
        for name in ("pans", "delays", "gains"):
            values = getattr(self, name)
            if values is not None and len(values) != self.n_sources:
                raise InputError(f"scene.{name} is {values}; give {self.n_sources}, one a source")


@dataclass(frozen=True)
class Scenes:
    """A batch of scenes.

    Attributes:
        mixture: (scene, mic, time).
        filters: (scene, mic, source, tap), as a user would know them.
        sources: (scene, source, time).
        images: (scene, source, mic, time).
        rate: Samples a second.
        true_filters: As they are, where the sources stay.
    """

    mixture: np.ndarray
    filters: np.ndarray
    sources: np.ndarray
    images: np.ndarray
    rate: int
    true_filters: np.ndarray | None = None

    @property
    def turns(self) -> list[Turns]:
        """Each scene's: where a dry source is not silent. Its name is its number."""
        steps = np.arange(0, self.sources.shape[-1], self.rate / STEPS_A_SECOND).astype(int)
        names = [str(n) for n in range(self.sources.shape[1])]
        return [Turns.from_activity(torch.tensor(x[:, steps] != 0), names) for x in self.sources]


def build_scenes(
    spec: SceneSpec,
    count: int,
    seed: int,
    corpora: Mapping[str, Sounds] | None = None,
    first: int = 0,
) -> Scenes:
    """`count` scenes from a corpus for each kind of source, or else from synthesised instruments.

    A scene's sources depend on the seed and its index alone, so they stay as the room is varied.
    Indices begin at `first`.
    """
    spec.check()
    built = [_scene(spec, (seed, index), corpora) for index in range(first, first + count)]
    mixture, filters, sources, images, true = map(_stacked, zip(*built, strict=True))
    return Scenes(mixture, filters, sources, images, spec.rate, true)


def _stacked(arrays: tuple[np.ndarray, ...]) -> np.ndarray:
    """Each array has a room of its own, which rings for longer or shorter."""
    stacked = np.zeros(
        (len(arrays), *arrays[0].shape[:-1], max(x.shape[-1] for x in arrays)), np.float32
    )
    for row, x in zip(stacked, arrays, strict=True):
        row[..., : x.shape[-1]] = x
    return stacked


def _scene(
    spec: SceneSpec, seed: tuple[int, int], corpora: Mapping[str, Sounds] | None
) -> tuple[np.ndarray, ...]:
    for_sources, for_room, for_noise = (np.random.default_rng([*seed, part]) for part in range(3))
    length, lead = round(spec.seconds * spec.rate), spec.rate if spec.cut else 0
    sources = _sources(spec, lead + length, for_sources, corpora)
    if spec.turns:
        sources *= _turns(spec, lead + length, for_sources)
    seating, rt60 = None, spec.rt60
    if spec.mixing == "array":
        seating = random_seating(
            for_room, spec.n_sources, spec.n_mics, spec.layout, spec.spacing, spec.distance
        )
        rt60 *= for_room.uniform(2 / 3, 4 / 3)
        sources *= 10 ** (for_room.uniform(-2.5, 2.5, (spec.n_sources, 1)) / 20)
        filters = responses(seating.size, rt60, seating.mics, seating.sources, spec.rate)
    else:
        filters = _filters(spec, for_room)
    true = filters = filters * np.reshape(spec.gains or 1, (-1, 1))
    emitters = [Emitter(x, h[None]) for x, h in zip(sources, filters.swapaxes(0, 1), strict=True)]
    if seating is not None and spec.sway:
        emitters = _swaying(spec, seating, rt60, sources, np.random.default_rng([*seed, 3]))
    if seating is not None and spec.walk:
        emitters[0] = _walking(spec, seating, rt60, sources[0])
    size, noises = length if spec.cut else length + filters.shape[-1] - 1, []
    if spec.snr_db is not None:
        noises.append(_noise(spec, seating, rt60, (len(filters), size), for_noise))
    if spec.clatter_db is not None:
        clatter = _clatter(spec, seating, rt60, size, np.random.default_rng([*seed, 4]))
        noises.append(10 ** (-spec.clatter_db / 20) * clatter)
    parts = render(emitters, noises, lead, lead + size)
    sources = np.pad(sources[:, lead:], ((0, 0), (0, size - length)))
    if seating is not None and spec.moved:
        moves = for_room.standard_normal(seating.sources.shape)
        spots = seating.sources + spec.moved * moves / np.linalg.norm(moves, axis=1, keepdims=True)
        known = responses(
            seating.size, rt60, seating.mics, spots.clip(0.05, seating.size - 0.05), spec.rate
        )
        filters = known * np.reshape(spec.gains or 1, (-1, 1))
    if spec.filter_error_db is not None:
        errors = 10 ** (-spec.filter_error_db / 20) * for_noise.normal(size=filters.shape)
        filters = filters * (1 + errors)
    return parts.sum(0), filters, sources, parts[: spec.n_sources], true


def _swaying(
    spec: SceneSpec, seating: Seating, rt60: float, sources: np.ndarray, rng: Generator
) -> list[Emitter]:
    """Each source fades slowly between a few points about its place."""
    seconds = np.arange(sources.shape[-1]) / spec.rate
    phases = rng.uniform(0, 7, (_SWAY_POINTS, len(sources), 1))
    weights = np.exp(2 * np.sin(rng.uniform(0.3, 1.2, phases.shape) * seconds + phases))
    moves = rng.normal(0, spec.sway, (_SWAY_POINTS, *seating.sources.shape)) * (1, 1, 0.3)
    filters = [
        responses(seating.size, rt60, seating.mics, seating.sources + x, spec.rate) for x in moves
    ]
    paths = np.moveaxis(np.array(filters) * np.reshape(spec.gains or 1, (-1, 1)), 2, 0)
    return list(map(Emitter, sources, paths, (weights / weights.sum(0)).swapaxes(0, 1)))


def _walking(spec: SceneSpec, seating: Seating, rt60: float, source: np.ndarray) -> Emitter:
    """It fades from point to point on a circle round the array."""
    centre, first = seating.mics.mean(0), complex(*(seating.sources[0] - seating.mics.mean(0))[:2])
    steps = np.arange(len(source)) * spec.walk / spec.rate / _WALK_STEP_METRES
    points = np.arange(int(steps[-1]) + 2)
    path = first * np.exp(1j * _WALK_STEP_METRES * points / abs(first))
    spots = np.stack([path.real, path.imag, 0 * path.real], 1) + centre
    spots[:, 2] = seating.sources[0, 2]
    filters = responses(seating.size, rt60, seating.mics, spots, spec.rate).swapaxes(0, 1)
    fades = (1 - np.abs(steps.astype("f") - points[:, None].astype("f"))).clip(0)
    return Emitter(source, filters * (spec.gains or [1])[0], fades)


def _clatter(
    spec: SceneSpec, seating: Seating | None, rt60: float, length: int, rng: Generator
) -> np.ndarray:
    """(mic, length) at unit power: two noises from anywhere in the room."""
    if seating is not None:
        spots = rng.uniform(0.4, seating.size - 0.4, (2, 3))
        filters = responses(seating.size, rt60, seating.mics, spots, spec.rate, farthest=6)
    else:
        filters = _filters(replace(spec, n_sources=2, distance=1.25 * spec.distance), rng)
    if spec.noises is None:
        noises = np.array([synthesised_noise(max(length, spec.rate), spec.rate, rng) for _ in "ab"])
    else:
        corpus, clip = Corpus.scan(Path(spec.noises).expanduser()), _CLIP_SECONDS * spec.rate
        clips = [corpus.excerpts(2, clip, spec.rate, rng) for _ in range(0, length, clip)]
        noises = np.concatenate(clips, 1)
    heard = fftconvolve(filters, noises[None], axes=-1).sum(1)[:, :length]
    return np.asarray(heard / max(heard.std(), 1e-9))


def _noise(
    spec: SceneSpec, seating: Seating | None, rt60: float, shape: tuple[int, ...], rng: Generator
) -> np.ndarray:
    """(mic, time), at its level beside sources of unit power."""
    assert spec.snr_db is not None
    hiss, gain, length = rng.normal(size=shape), 10 ** (-spec.snr_db / 20), shape[-1]
    if seating is None or spec.noise == "white":
        return np.asarray(gain * hiss)
    if spec.noise == "diffuse":
        noise = diffuse_noise(rng, seating.mics, length, spec.rate)
    else:
        corner = rng.uniform(0.3, 0.6, (1, 3))
        paths = responses(seating.size, rt60, seating.mics, corner, spec.rate, farthest=6)[:, 0]
        count = length + paths.shape[-1] - 1
        colour = rumble(rng, np.fft.rfftfreq(count, 1 / spec.rate))
        motor = np.fft.irfft(np.fft.rfft(rng.normal(size=count)) * colour, count)
        noise = fftconvolve(paths, motor[None], "valid", axes=-1)
    return np.asarray(gain * noise / noise.std() + min(gain, 10 ** (-_SENSOR_SNR_DB / 20)) * hiss)


def _turns(spec: SceneSpec, length: int, rng: Generator) -> np.ndarray:
    """(source, time) gains from 0 to 1. Each round gives everyone a turn."""
    gains, seconds, start = np.zeros((spec.n_sources, length)), np.arange(length) / spec.rate, 0.0
    while start < seconds[-1]:
        for source in rng.permutation(spec.n_sources):
            end = start + rng.uniform(1.5, 4.5)
            gains[source] += (np.minimum(seconds - start, end - seconds) / 0.01).clip(0, 1)
            start = end + rng.uniform(-1.2, 0.5)
    return gains.clip(0, 1)


def _sources(
    spec: SceneSpec, length: int, rng: Generator, corpora: Mapping[str, Sounds] | None
) -> np.ndarray:
    kinds = np.array(list(islice(cycle(spec.kinds), spec.n_sources)))
    sources = np.empty((spec.n_sources, length))
    for kind in dict.fromkeys(kinds):
        slots = np.flatnonzero(kinds == kind)
        if corpora is not None:
            sources[slots] = corpora[kind].excerpts(len(slots), length, spec.rate, rng)
            continue
        for slot, name in zip(slots, cycle(_STAND_INS.get(kind, tuple(INSTRUMENTS))), strict=False):
            sources[slot] = play(
                name, length, spec.rate, rng, rng.uniform(0.3, 0.6), rng.uniform(-3, 3)
            )
    levelled: np.ndarray = _LEVEL * sources / sources.std(-1, keepdims=True).clip(1e-9)
    return levelled


def _filters(spec: SceneSpec, rng: Generator) -> np.ndarray:
    count = spec.n_sources
    if spec.mixing == "pan":
        pans = spec.pans or np.linspace(0, np.pi / 2, count + 2)[1:-1]
        return np.array([np.cos(pans), np.sin(pans)])[..., None]
    if spec.mixing == "delay":
        delays = np.array(spec.delays or np.linspace(10, -10, count).round(), int)
        most = np.abs(delays).max()
        return np.eye(2 * most + 1)[np.stack([np.full(count, most), most + delays])]
    if spec.measured is None:
        return simulate_room(
            rng, spec.rate, count, spec.n_mics, spec.rt60, spec.spacing, spec.distance
        )
    measured = load_filters(spec.measured, spec.rate).numpy()
    if measured.shape[1] < count:
        raise InputError(f"{spec.measured} has {measured.shape[1]} positions, too few for {count}")
    sectors = np.array_split(np.arange(measured.shape[1]), count)
    spots = [round(s[0] + rng.uniform(0.25, 0.75) * (len(s) - 1)) for s in sectors]
    chosen: np.ndarray = measured[:, spots] / np.abs(measured).max()
    return chosen
