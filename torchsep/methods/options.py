"""The options that many methods share."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field
from torch import nn

from torchsep.operators.gabor import OVERLAPS
from torchsep.options import about
from torchsep.options import with_options as with_options  # a released import path

#: A number of sources: stated, to be counted, or left to the method.
Count = int | Literal["auto"] | None


def _half_or_three_quarters(overlap: float) -> float:
    if overlap not in OVERLAPS:
        raise ValueError("should be 0.5 or 0.75")
    return overlap


SampleRate = Annotated[int, about("Samples a second.", ge=100, le=768_000)]

#: Below this range, the networks' frames would hold hardly any samples.
SpeechRate = Annotated[int, about("Samples a second.", ge=4000, le=768_000)]

Channels = Annotated[
    tuple[Annotated[int, Field(ge=0)], ...] | None,
    BeforeValidator(lambda x: (x,) if isinstance(x, int) else x),
]


Iterations = Annotated[int, about("Iterations.", ge=1, le=10**6)]


WindowMs = Annotated[float, about("Window length, rounded to a quick FFT size.", gt=0, le=10_000)]


Overlap = Annotated[
    float,
    AfterValidator(_half_or_three_quarters),
    about("Overlap of the STFT windows: 0.5 or 0.75."),
]


Window = Annotated[
    Literal["sine", "hann", "hamming", "blackman", "gauss", "boxcar"],
    about("Window shape: sine, hann, hamming, blackman, gauss or boxcar."),
]


Seed = Annotated[int, about("Seed of the random number generator.", ge=0, lt=2**62)]


Tolerance = Annotated[
    float | None, about("Stop an item once its relative change falls below this.", gt=0)
]


History = Annotated[bool, about("Record the objective after each iteration.")]


Shrinkage = Annotated[
    nn.Module | None, about("A module to use in place of the method's own shrinkage.")
]


Learnable = Annotated[
    bool, about("Make its networks, or else its thresholds and step sizes, trainable.")
]


Checkpoint = Annotated[bool, about("Recompute iterations in the backward pass, to save memory.")]


Compile = Annotated[bool, about("Fuse the kernels with torch.compile; needs a C++ compiler.")]
