"""Picking a person by voice or by direction, among people that no network has heard."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyroomacoustics
import torch
from scipy.optimize import linear_sum_assignment
from scipy.signal import fftconvolve

import torchsep
from benchmarks.field import RATE
from benchmarks.harness import Bench, table
from torchsep.config import Config
from torchsep.identity.voices import Clip, Voices
from torchsep.metrics import evaluate
from torchsep.simulation.rooms import diffuse_noise, responses
from torchsep.simulation.seating import Seating, random_seating

_SECONDS = 5
_SEPARATED_DB = 3


class Scene(NamedTuple):
    """Its talkers, and their tracks and azimuths in that order; and a clip of everybody."""

    room: Seating
    mixture: np.ndarray
    talkers: np.ndarray
    tracks: torch.Tensor
    gains: torch.Tensor
    azimuths: np.ndarray
    clips: list[np.ndarray]


def _in_a_room(dry: np.ndarray, n_mics: int, rng: np.random.Generator) -> tuple:
    """The room, the mixture with diffuse noise 20 dB down, and the images at microphone 0."""
    room = random_seating(rng, len(dry), n_mics, "circle", 0.1, rng.uniform(0.8, 1.6))
    filters = responses(room.size, rng.uniform(0.25, 0.55), room.mics, room.sources, RATE, 35)
    images = fftconvolve(filters, (dry / dry.std(1, keepdims=True))[None], axes=-1)
    mixture = (images := images[..., : dry.shape[1]]).sum(1)
    noise = diffuse_noise(rng, room.mics, dry.shape[1], RATE)
    return room, (mixture + 0.1 * mixture.std() * noise / noise.std()).astype("f4"), images[0]


@cache
def scenes(paths: tuple[Path, ...], count: int, seed: int = 0) -> list[Scene]:
    """Two or three talkers on a circle of four microphones, 10 cm across."""
    rng, voices = np.random.default_rng(seed), [torchsep.load(x)[0][0].numpy() for x in paths]

    def words(person: int, half: int) -> np.ndarray:
        """A scene has other sentences than any clip."""
        own = np.array_split(voices[person], 2)[half]
        return own[rng.integers(len(own) - _SECONDS * RATE) :][: _SECONDS * RATE]

    clips = [
        [_in_a_room(words(k, 0)[None], 2, rng)[1][0] for k in range(len(voices))] for _ in range(3)
    ]
    built = []
    for index in range(count):
        talkers = rng.choice(len(voices), 2 + index % 2, replace=False)
        room, mixture, images = _in_a_room(np.array([words(k, 1) for k in talkers]), 4, rng)
        given = {"n_sources": len(talkers), "denoise": True, "array": room.mics}
        out = torchsep.separate(mixture, sample_rate=RATE, **given)
        scores = evaluate(images, out.sources, permute=True, mixture=mixture[0])
        tracks, azimuths = (x[scores.permutation] for x in (out.sources, out.azimuths))
        found = tracks, scores.sdr_improvement, azimuths.numpy(), clips[index % 3]
        built.append(Scene(room, mixture, talkers, *found))
    return built


def _unseen(bench: Bench) -> list[Scene]:
    return scenes(tuple(sorted(Path(f"{bench.data}/speech/long").glob("*.*"))), 40)


def by_voice(bench: Bench) -> None:
    """Each person is looked for alone, in each scene."""
    right, refused = [], []
    for scene in _unseen(bench):
        for person, clip in enumerate(scene.clips):
            voices = Voices({"x": Clip(clip, RATE)}, RATE, None, Config())
            names = voices.match(voices.heard(scene.tracks, RATE))
            expected = ["x" if talker == person else None for talker in scene.talkers]
            (right if person in scene.talkers else refused).append(names == expected)
    kinds = {"Present, and given their track": right, "Absent, and refused": refused}
    table(("", "Trials", "Right"), ((k, len(x), f"{np.mean(x):.0%}") for k, x in kinds.items()))


def _peer(name: str, scene: Scene) -> np.ndarray:
    """Its (setting, talker) errors on the mixture, with each of three bands."""
    z = pyroomacoustics.transform.stft.analysis(scene.mixture.T, 512, 256, np.hanning(512)).T
    mics, errors = (scene.room.mics - scene.room.mics.mean(0))[:, :2].T, []
    for top in (2000, 3500, 7000):
        finder = pyroomacoustics.doa.algorithms[name](mics, RATE, 512, num_src=len(scene.talkers))
        finder.locate_sources(z, freq_range=[300, top])
        found = np.resize(np.rad2deg(finder.azimuth_recon), len(scene.talkers))
        gaps = _errors(scene, found[:, None]).T
        errors.append(gaps[linear_sum_assignment(gaps)])
    return np.array(errors)


def _errors(scene: Scene, azimuths: np.ndarray) -> np.ndarray:
    x, y, _ = (scene.room.sources - scene.room.mics.mean(0)).T
    return np.abs((azimuths - np.rad2deg(np.arctan2(y, x)) + 180) % 360 - 180)


def by_direction(bench: Bench) -> None:
    """Of the talkers who were separated. The peers get the count, and the best order."""
    each = _unseen(bench)
    separated = torch.cat([x.gains for x in each]).numpy() > _SEPARATED_DB

    def rows() -> Iterator[tuple[object, ...]]:
        errors = {"torchsep": np.concatenate([_errors(x, x.azimuths) for x in each])[None]}
        errors |= {k: np.hstack([_peer(k, x) for x in each]) for k in ("SRP", "NormMUSIC")}
        for name, settings in errors.items():
            best = min(settings[:, separated], key=np.median)
            yield name, len(best), float(np.median(best)), f"{np.mean(best > 10):.0%}"

    table(("", "Talkers", "Median error, degrees", "Over 10 degrees"), rows())
