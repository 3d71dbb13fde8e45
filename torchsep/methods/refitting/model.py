"""Learned PALM over the whole spectrum, and its weights."""

import math
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from torchsep.methods import weights as weight_files
from torchsep.methods.refitting.circle import Circle
from torchsep.methods.refitting.solver import Estimate, RoundSolver
from torchsep.methods.weights import Architecture
from torchsep.solvers.loop import Callback

SHIPPED_WEIGHTS = Path(__file__).with_name("learned-palm.safetensors")
LOW_HZ = 975
HIGH_BANDS = ((780, 3900), (3700, math.inf))  # Hz
#: The most rounds in the low band and in each of those; the top holds little energy.
ROUNDS = (256, 256, 2)

OVERLAP_HZ = 150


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

    def forward(
        self,
        whole: Circle,
        rounds: tuple[int, ...] = ROUNDS,
        callback: Callback | None = None,
        **loop: Any,
    ) -> tuple[Tensor, Tensor]:
        """The (batch, source, circle) sources and their (batch, source, mic, circle) images.

        With fewer `rounds` than there are bands, the higher frequencies are left empty.
        """
        band = whole.band(0, LOW_HZ)
        low = self.low(band, rounds=rounds[0], **loop)
        sources, images = _spectra(band, low, whole)
        hz = torch.arange(whole.length // 2 + 1).to(whole.target) * (whole.rate / whole.length)
        for done, (lowest, highest) in enumerate(HIGH_BANDS[: len(rounds) - 1], 1):
            if callback is not None:
                callback(done, 1 + len(HIGH_BANDS))
            if band.first + band.length // 2 == whole.length // 2:
                break
            band = whole.band(lowest, highest)
            found = self.high(band, low.sources, rounds[done], **loop)
            dry, wet = _spectra(band, found, whole)
            share = ((hz - lowest) / OVERLAP_HZ).clamp(0, 1)
            sources, images = sources + share * (dry - sources), images + share * (wet - images)
        return irfft(sources, whole.length, norm="ortho"), irfft(images, whole.length, norm="ortho")


def _spectra(band: Circle, found: Estimate, whole: Circle) -> tuple[Tensor, Tensor]:
    """A band's sources and images, in their place in the whole spectrum."""
    margins = band.first, whole.length // 2 - band.first - band.length // 2
    return pad(rfft(found.sources, norm="ortho"), margins), pad(found.image_spectra(), margins)
