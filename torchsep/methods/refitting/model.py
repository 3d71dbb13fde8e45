"""Learned PALM over the whole spectrum, and its weights."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from torchsep.methods import weights as weight_files
from torchsep.methods.batching import take
from torchsep.methods.refitting.circle import Circle
from torchsep.methods.refitting.solver import Estimate, RoundSolver
from torchsep.methods.weights import Architecture
from torchsep.solvers.loop import Callback

SHIPPED_WEIGHTS = Path(__file__).with_name("learned-palm.safetensors")
LOW_HZ = 975
#: Where each band after the low one begins, and its rounds; the top holds little energy.
HIGH_BANDS = ((780, None), (3700, 3))

_OVERLAP_HZ = 150


@dataclass(frozen=True)
class Part:
    """A band, and what was found in it."""

    band: Circle
    estimate: Estimate

    def select(self, rows: list[int]) -> "Part":
        """The estimate for some items alone."""
        return Part(self.band, Estimate(*(take(x, rows) for x in self.estimate)))


class Bands(nn.Module):
    """A large network for the band below 1 kHz, and a small one that it guides for the rest.

    Args:
        weights: A file, or an architecture for an untrained model; by default the shipped file.
    """

    name = "learned-palm"

    def __init__(self, weights: str | Path | Architecture | None = None) -> None:
        super().__init__()
        source = SHIPPED_WEIGHTS if weights is None else weights
        shape, state = (
            (source, None)
            if isinstance(source, Architecture)
            else weight_files.read(source, self.name)
        )
        self.architecture = shape
        self.low = RoundSolver(shape.low, shape.seed, guided=False)
        self.high = RoundSolver(shape.high, shape.seed + 1, guided=True)
        if state is not None:
            weight_files.restore(self, state, source)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights, for `weights=`."""
        weight_files.write(path, self.architecture, self.state_dict(), self.name)

    def lowest(self, whole: Circle, **loop: Any) -> Part:
        """The low band alone."""
        band = whole.band(0, LOW_HZ)
        return Part(band, self.low(band, **loop))

    def forward(
        self, whole: Circle, low: Part | None = None, callback: Callback | None = None, **loop: Any
    ) -> tuple[Tensor, Tensor]:
        """The (batch, source, circle) sources and their (batch, source, mic, circle) images.

        `low` is the result of `lowest`, if that has run already.
        """
        low = low or self.lowest(whole, **loop)
        sources, images = _spectra(low, whole)
        hz = torch.arange(whole.length // 2 + 1).to(whole.target) * (whole.rate / whole.length)
        tops = [lowest + 2 * _OVERLAP_HZ for lowest, _ in HIGH_BANDS[1:]] + [math.inf]
        reached = low.band.rate / 2
        for done, ((lowest, rounds), top) in enumerate(zip(HIGH_BANDS, tops, strict=True), 1):
            if callback is not None:
                callback(done, 1 + len(HIGH_BANDS))
            if reached > whole.rate / 2 - 1:
                break
            band = whole.band(lowest, top)
            found = self.high(band, low.estimate.sources, rounds, **loop)
            above = _spectra(Part(band, found), whole)
            share = ((hz - lowest) / _OVERLAP_HZ).clamp(0, 1)
            sources, images = (
                a + share * (b - a) for a, b in zip((sources, images), above, strict=True)
            )
            reached = band.lowest_hz + band.rate / 2
        return irfft(sources, whole.length, norm="ortho"), irfft(images, whole.length, norm="ortho")


def _spectra(part: Part, whole: Circle) -> tuple[Tensor, Tensor]:
    """A band's sources and images, in their place in the whole spectrum."""
    band, found = part.band, part.estimate
    margins = band.first, whole.length // 2 - band.first - band.length // 2
    return pad(rfft(found.sources, norm="ortho"), margins), pad(found.image_spectra(), margins)
