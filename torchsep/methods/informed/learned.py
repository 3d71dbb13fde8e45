"""The learned separators: `unrolled` for exact filters, and `learned-palm` for a starting guess."""

import os
from functools import partial
from pathlib import Path
from typing import Annotated

import torch
from torch import Tensor

from torchsep.dsp.signals import fit_length, frequencies
from torchsep.methods.base import Batch
from torchsep.methods.informed.parts.room import (
    OnCircle,
    Ridge,
    Room,
    SnrDb,
)
from torchsep.methods.options import Checkpoint, Compile, Learnable
from torchsep.methods.result import Separation
from torchsep.models import weights as weight_files
from torchsep.models.palm import LOW_HZ, ROUNDS, Bands, Estimate
from torchsep.models.rirs import Circle
from torchsep.models.unrolled import BandSolver, dryness_of
from torchsep.models.weights import Architecture
from torchsep.operators import SpectralConvolution
from torchsep.options import about, with_options
from torchsep.solvers import LeastSquares
from torchsep.solvers.loop import Callback

CROSSOVER_HZ = (780, 930)

# Later taps hold too little energy to be worth correcting.
_CORRECTED_SECONDS = 0.4


@with_options
class Unrolled(OnCircle):
    """A few preconditioned iterations with a learned shrinkage.

    Nine tenths of the error on speech lies below 1 kHz. That band is therefore solved on its own,
    at a low rate, where a larger network and more iterations cost little.
    """

    name = "unrolled"
    bytes_per_sample = 400

    ridge: Ridge = 3e-4
    snr_db: SnrDb = None
    weights: Annotated[
        str | Path | Architecture | None,
        about("A file from `torchsep train` or `save_weights`; by default the shipped one."),
    ] = None
    learnable: Learnable = False
    checkpoint: Checkpoint = False
    compile: Compile = False  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        shape, state = weight_files.shape_and_state(self.weights, self.name)
        self.architecture = shape
        self.low, self.high = (
            BandSolver(shape.low, shape.seed),
            BandSolver(shape.high, shape.seed + 1),
        )
        weight_files.restore(self, state, self.weights)
        self.requires_grad_(self.learnable)
        #: Leave the high band at its least-squares estimate, as most training steps do.
        self.low_only = False

    def save_weights(self, path: str | os.PathLike[str]) -> None:
        """Write the weights as safetensors, for `weights=`."""
        weight_files.write(path, self.architecture, self.state_dict())

    save = save_weights

    def separate(self, batch: Batch) -> Separation:
        room = Room(batch, self)
        inverse, noise = room.inverse()
        length = room.mixing.length
        dryness = dryness_of(room.filters, self.sample_rate)

        def run(solver: BandSolver, fit: LeastSquares, half: int) -> Tensor:
            sources = solver(
                fit, self.sample_rate * fit.target.shape[-1] / length, dryness, noise,
                callback=batch.callback and partial(_report_half, batch.callback, half),
                **self.loop,
            )  # fmt: skip
            return fit_length(torch.fft.rfft(sources, norm="ortho"), length // 2 + 1)

        low = run(self.low, _low_band(room, inverse, self.sample_rate), 0)
        if self.low_only:
            high = torch.fft.rfft(inverse(room.target), norm="ortho")
        else:
            high = run(self.high, LeastSquares(room.mixing, room.target, room.mask, inverse), 1)
        hz = frequencies(noise, length, self.sample_rate)
        share = ((hz - CROSSOVER_HZ[0]) / (CROSSOVER_HZ[1] - CROSSOVER_HZ[0])).clamp(0, 1)
        return room.result(torch.fft.irfft(low + share * (high - low), length, norm="ortho"))


def _circle(room: Room, rate: int) -> Circle:
    return Circle(room.target, room.mask, room.mixing.response, rate, _CORRECTED_SECONDS)


def _low_band(room: Room, inverse: SpectralConvolution, rate: int) -> LeastSquares:
    """The same problem on a shorter circle, which holds the lowest frequencies."""
    band = _circle(room, rate).band(0, LOW_HZ)
    responses = band.response, band.cut_response(inverse.response)
    mixing, back = (SpectralConvolution(x, band.length) for x in responses)
    return LeastSquares(mixing, band.target, band.mask, back)


def _report_half(callback: Callback, half: int, done: int, total: int) -> None:
    callback(half * total + done, 2 * total)


@with_options
class LearnedPALM(OnCircle):
    """Rounds of a learned source step, with the filters corrected from the recording between."""

    name = Bands.name
    bytes_per_sample = 400

    weights: Annotated[
        str | Path | Architecture | None,
        about("A file from `torchsep train` or `save_weights`; by default the shipped one."),
    ] = None
    learnable: Learnable = False
    checkpoint: Checkpoint = False
    compile: Compile = False  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.bands = Bands(self.weights).requires_grad_(self.learnable)

    def save_weights(self, path: str | os.PathLike[str]) -> None:
        """Write the weights as safetensors, for `weights=`."""
        self.bands.save(path)

    save = save_weights

    def trial(self, batch: Batch) -> tuple[Circle, Estimate]:
        """The low band after one refit, which shows how far the filters are off."""
        band = _circle(Room(batch, self), self.sample_rate).band(0, LOW_HZ)
        return band, self.bands.low(band, rounds=2)

    def separate(self, batch: Batch, rounds: tuple[int, ...] = ROUNDS) -> Separation:
        room = Room(batch, self)
        circle = _circle(room, self.sample_rate)
        sources, images = self.bands(circle, rounds, batch.callback, **self.loop)
        return Separation(room.dry(sources), room.recorded(images))
