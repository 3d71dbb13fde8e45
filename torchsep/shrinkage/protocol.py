"""All that a solver may ask of a shrinkage."""

import inspect
from collections.abc import Callable
from typing import Protocol, cast

from torch import Tensor, nn


class Shrink(Protocol):
    """A shrinkage as the solvers see it. `as_shrink` makes one of any module or function.

    Attributes:
        degree: Shrinking `g z` takes `g ** (2 - degree)` times the threshold that `z` does.
        group_dims: The axes along which it needs one threshold.
    """

    @property
    def degree(self) -> int: ...

    @property
    def group_dims(self) -> tuple[int, ...]: ...

    def __call__(self, z: Tensor, threshold: Tensor | float, /) -> Tensor:
        """Shrink (..., source, frame, bin)."""

    def overwriting(self, z: Tensor, threshold: Tensor | float) -> Tensor:
        """The same for a temporary, which it may overwrite."""

    def penalty(self, z: Tensor) -> Tensor:
        """The terms whose sum is its penalty; zero where none is known."""


def no_penalty(z: Tensor) -> Tensor:
    """Zeros that broadcast against `z`, one for each item."""
    return z.real.new_zeros(len(z), *[1] * (z.ndim - 1))


def as_shrink(shrinkage: Callable[..., Tensor]) -> Shrink:
    """`shrinkage` itself, or with the plainest answers to whatever it leaves open."""
    return cast("Shrink", shrinkage if hasattr(shrinkage, "overwriting") else _Plain(shrinkage))


def taking_threshold(module: nn.Module) -> nn.Module:
    """Let a module whose `forward` has one argument be called with a threshold too."""
    try:
        inspect.signature(module.forward).bind(None, None)
    except TypeError:
        return _WithoutThreshold(module)
    return module


class _Plain:
    group_dims = ()

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.overwriting = function
        self.degree = getattr(function, "degree", 1)
        self.penalty = getattr(function, "penalty", no_penalty)

    def __call__(self, z: Tensor, threshold: Tensor | float, /) -> Tensor:
        return self.overwriting(z, threshold)


class _WithoutThreshold(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, z: Tensor, threshold: Tensor) -> Tensor:
        shrunk: Tensor = self.module(z)
        return shrunk
