"""The learned separator for filters that are only a starting guess."""

import os
from pathlib import Path
from typing import Annotated, Any

from torchsep.methods.base import Batch
from torchsep.methods.informed.base import Informed
from torchsep.methods.informed.parts.room import Cut, Room, circle_length, same_circle
from torchsep.methods.options import Checkpoint, Compile, Learnable, about, with_options
from torchsep.methods.refitting.circle import Circle
from torchsep.methods.refitting.model import LOW_HZ, Bands
from torchsep.methods.refitting.solver import Estimate
from torchsep.methods.result import Separation
from torchsep.methods.weights import Architecture

_CORRECTED_SECONDS = 0.4  # later taps hold too little to be worth it


@with_options
class LearnedPALM(Informed):
    """Rounds of a learned source step, with the filters corrected from the recording between."""

    name = Bands.name
    bytes_per_sample = 400
    working_length, call_shape = circle_length, same_circle

    cut: Cut = True
    weights: Annotated[
        str | Path | Architecture | None,
        about("A file from `torchsep train`; by default the weights that ship with torchsep."),
    ] = None
    learnable: Learnable = False
    checkpoint: Checkpoint = False
    compile: Compile = False  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.bands = Bands(self.weights).requires_grad_(self.learnable)
        self.loop: dict[str, Any] = {
            "checkpoint": self.checkpoint,
            "compile": self.options["compile"],
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the weights, for `weights=`."""
        self.bands.save(path)

    def trial(self, batch: Batch) -> tuple[Circle, Estimate]:
        """The low band after one refit, which shows how far the filters are off."""
        band = self._circle(Room(batch, self)).band(0, LOW_HZ)
        return band, self.bands.low(band, rounds=2)

    def separate(self, batch: Batch) -> Separation:
        room = Room(batch, self)
        sources, images = self.bands(self._circle(room), callback=batch.callback, **self.loop)
        return Separation(room.dry(sources), room.recorded(images))

    def _circle(self, room: Room) -> Circle:
        return Circle(
            room.target, room.mask, room.mixing.response, self.sample_rate, _CORRECTED_SECONDS
        )
