"""Training scenes from the user's own pairs of mixtures and references."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from torchsep.errors import InputError
from torchsep.files.datasets import check_example, load_example, read_dataset
from torchsep.files.manifest import Row
from torchsep.files.resampling import resample
from torchsep.simulation.random_scenes import RATE, Recordings

_EXCERPT_SECONDS, _MIN_SECONDS = 5, 0.5
# A talker with less than this share of the mixture's power is left out of an excerpt.
_MIN_TALKER_POWER = 1e-4


def read_pairs(path: Path) -> list[Row]:
    """The items of a test set, all of whose files are there."""
    rows = read_dataset(path)
    for row in rows:
        try:
            check_example(row)
        except InputError as error:
            raise InputError(f"{row.name} in {path}: {error}") from None
    return rows


def split(rows: Sequence[Row], share: float) -> tuple[list[Row], list[Row]]:
    """Those to train on, and about that share of them for validation."""
    if len(rows) < 2:
        raise InputError("there is one pair, and validation needs another")
    shuffled = [rows[k] for k in np.random.default_rng(1).permutation(len(rows))]
    held = min(max(1, round(share * len(rows))), len(rows) - 1)
    return shuffled[held:], shuffled[:held]


class RecordedScenes:
    """An endless sequence of random excerpts."""

    def __init__(self, rows: Sequence[Row], seed: tuple[int, ...]) -> None:
        self.rows, self.seed = rows, seed

    def batch(self, step: int, places: Iterable[int]) -> list[Recordings]:
        """The scenes at those places of a step."""
        return [self._scene(np.random.default_rng([*self.seed, step, k])) for k in places]

    def _scene(self, rng: Generator) -> Recordings:
        row = self.rows[int(rng.integers(len(self.rows)))]
        mixture, images, rate = load_example(row)
        if mixture.shape[1] < _MIN_SECONDS * rate:
            raise InputError(f"{row.mixture[0]} is shorter than {_MIN_SECONDS} s; leave it out")
        if len(mixture) == 1 < len(images):
            raise InputError(f"{row.mixture[0]} is mono, so it can have only one reference")
        start = int(rng.integers(max(1, mixture.shape[1] - _EXCERPT_SECONDS * rate)))
        mixture, images = (
            resample(x[..., start : start + _EXCERPT_SECONDS * rate].float(), rate, RATE)
            for x in (mixture, images)
        )
        level = mixture.std().clamp_min(1e-20)
        images = images[(images / level).square().mean((1, 2)) > _MIN_TALKER_POWER] / level
        count, seed = max(1, len(images)), int(rng.integers(2**31))
        sources = images if len(images) else torch.zeros_like(mixture[None, :1])
        given = (
            mixture[None] / level,
            sources[None],
            0 * mixture[None, :1],
            images.any().float()[None],
        )
        return Recordings(*given, count, False, seed)
