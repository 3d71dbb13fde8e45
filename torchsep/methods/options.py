"""Options: a method declares each once, as a field whose type carries its limits and meaning."""

import dataclasses
from functools import cache
from typing import Annotated, Any, Literal, TypeVar, cast, dataclass_transform

from pydantic import AfterValidator, ConfigDict, Field, TypeAdapter, ValidationError
from torch import nn

from torchsep.errors import InputError
from torchsep.operators.gabor import OVERLAPS

T = TypeVar("T")
#: A number of sources: stated, to be counted, or left to the method.
Count = int | Literal["auto"] | None


def about(description: str, **limits: Any) -> Any:
    """What an option means, and pydantic's limits on it."""
    return Field(description=description, **limits)


def _half_or_three_quarters(overlap: float) -> float:
    if overlap not in OVERLAPS:
        raise ValueError("should be 0.5 or 0.75")
    return overlap


SampleRate = Annotated[int, about("Samples a second.", ge=100, le=768_000)]
Iterations = Annotated[int, about("Iterations.", ge=1, le=10**6)]
WindowMs = Annotated[float, about("Window length, rounded to a quick FFT size.", gt=0, le=10_000)]
Overlap = Annotated[
    float, AfterValidator(_half_or_three_quarters), about("Of the windows: 0.5 or 0.75.")
]
Window = Annotated[
    Literal["sine", "hann", "hamming", "blackman", "gauss", "boxcar"],
    about("Window shape: sine, hann, hamming, blackman, gauss or boxcar."),
]
Seed = Annotated[int, about("Seed of anything random.", ge=0, lt=2**62)]
Tolerance = Annotated[float | None, about("Stop an item once it moves by under this share.", gt=0)]
History = Annotated[bool, about("Record the objective after each iteration.")]
Shrinkage = Annotated[
    nn.Module | None, about("A module to use in place of the method's own shrinkage.")
]
Learnable = Annotated[bool, about("Make the method's constants trainable parameters.")]
Checkpoint = Annotated[bool, about("Recompute iterations in the backward pass, to save memory.")]
Compile = Annotated[bool, about("Fuse each iteration with torch.compile; needs a C++ compiler.")]


@dataclasses.dataclass(frozen=True)
class Option:
    """One argument of a method's constructor."""

    name: str
    default: Any
    description: str
    adapter: TypeAdapter[Any]

    def convert(self, value: Any) -> Any:
        """`value` as the option's type, or an `InputError`."""
        try:
            return self.adapter.validate_python(value)
        except ValidationError as error:
            reason = error.errors()[-1]["msg"].removeprefix("Input ").removeprefix("Value error, ")
            raise InputError(f"{self.name} is {value!r}: {reason}") from None


@dataclass_transform(kw_only_default=True, eq_default=False)
def with_options(cls: type[T]) -> type[T]:
    """Make a module's annotated fields, and those of its bases, its keyword arguments."""
    dataclasses.dataclass(cls, kw_only=True, eq=False, repr=False)
    for name in options_of(cast("type", cls)).keys() & vars(cls).keys():
        delattr(cls, name)  # a default left on the class would hide a submodule of that name
    return cls


@cache
def options_of(cls: type) -> dict[str, Option]:
    """The options of a method, by name."""
    return {x.name: option(x.name, x.type, x.default) for x in dataclasses.fields(cls)}


def option(name: str, annotation: Any, default: Any = None) -> Option:
    """The option that an annotated field declares."""
    return Option(name, default, *_read_annotation(annotation))


@cache
def _read_annotation(annotation: Any) -> tuple[str, TypeAdapter[Any]]:
    config = ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False, defer_build=True)
    return annotation.__metadata__[-1].description, TypeAdapter(annotation, config=config)
