"""Training scenes from the user's own pairs of mixtures and references."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator

from torchsep.errors import InputError
from torchsep.files.audio import Recording, load
from torchsep.files.manifest import Row, read_manifest
from torchsep.files.paths import existing_files
from torchsep.files.resampling import resample
from torchsep.simulation.random_scenes import RATE, Recordings

_EXCERPT_SECONDS, _MIN_SECONDS = 5, 0.5
# A talker with less than this share of the mixture's power is left out of an excerpt.
_MIN_TALKER_POWER = 1e-4


def read_pairs(path: Path) -> list[Row]:
    """A manifest's rows. `references` names a file for each talker, with `|` between them.

    Each holds that talker's image at the first microphone, or at all of them.
    """
    rows = read_manifest(existing_files("pairs", [path])[0])
    for row in rows:
        if row.fault or not row.references:
            raise InputError(row.fault or f"line {row.line} of {path.name} has no references")
        existing_files(f"line {row.line} of {path.name}", [*row.mixture, *row.references])
    return rows


def split(rows: Sequence[Row], share: float) -> tuple[list[Row], list[Row]]:
    """Those to train on, and about that share of them for validation."""
    if len(rows) < 2:
        raise InputError("the manifest has one pair, and validation needs another")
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
        with Recording(row.mixture, "mixture", row.channels) as file:
            mixture, rate = file.read(file.length), file.rate
        if mixture.shape[1] < _MIN_SECONDS * rate:
            raise InputError(f"{row.mixture[0]} is shorter than {_MIN_SECONDS} s; leave it out")
        references = []
        for path in row.references:
            image, own_rate = load(path)
            image = (
                image[list(row.channels)]
                if row.channels and len(image) > max(row.channels) > 0
                else image
            )
            if (own_rate, image.shape[1]) != (rate, mixture.shape[1]) or len(image) not in (
                1,
                len(mixture),
            ):
                raise InputError(
                    f"{path} must have the rate and length of {row.mixture[0]}, and either one "
                    "channel or as many as that has"
                )
            references.append(image)
        if len(mixture) == 1 < len(references):
            raise InputError(f"{row.mixture[0]} is mono, so it can have only one reference")
        start = int(rng.integers(max(1, mixture.shape[1] - _EXCERPT_SECONDS * rate)))
        images = torch.stack([x[: min(map(len, references))] for x in references])
        mixture, images = (
            resample(x[..., start : start + _EXCERPT_SECONDS * rate].float(), rate, RATE)
            for x in (mixture, images)
        )
        if not (mixture.isfinite().all() and images.isfinite().all()):
            raise InputError(f"{row.mixture[0]} or one of its references holds NaN or infinity")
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
