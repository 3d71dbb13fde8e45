"""What a solver may ask of a shrinkage, and the base of those that are a gain from 0 to 1."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol, cast

import torch
from torch import Tensor, nn

from torchsep.algebra import floor_of, scale, untracked
from torchsep.fusion import fused
from torchsep.hardware import upload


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


class Shrinkage(nn.Module, ABC):
    """A shrinkage that is defined by its gain, which lets a solver apply it in place.

    It has all that `protocol.Shrink` asks for.
    """

    degree = 1
    group_dims: tuple[int, ...] = ()

    @abstractmethod
    def gain(self, z: Tensor, threshold: Tensor | float) -> Tensor:
        """The real factor on each coefficient; it broadcasts against `z`."""

    def forward(self, z: Tensor, threshold: Tensor | float, *, spare: bool = False) -> Tensor:
        """Shrink real or complex (..., source, frame, bin). A `spare` `z` may be overwritten."""
        return scale(z, self.gain(z, threshold), spare=spare)

    def overwriting(self, z: Tensor, threshold: Tensor | float) -> Tensor:
        """`forward` of a temporary. A subclass's own `forward` need not know of `spare`."""
        if type(self).forward is Shrinkage.forward:
            return self.__call__(z, threshold, spare=True)
        return self.__call__(z, threshold)

    def penalty(self, z: Tensor) -> Tensor:
        """The terms whose sum is its penalty: zero, unless it is `Proximal`."""
        return no_penalty(z)


class SoftShrinkage(Shrinkage):
    """A shrinkage whose gain is `max(0, 1 - threshold / sqrt(energy))`."""

    @abstractmethod
    def energy(self, z: Tensor) -> Tensor:
        """The energy that each coefficient is judged by, as a new tensor."""

    def gain(self, z: Tensor, threshold: Tensor | float) -> Tensor:
        return soft_gain(self.energy(z), threshold)


def soft_gain(energy: Tensor, threshold: Tensor | float) -> Tensor:
    """`max(0, 1 - threshold / sqrt(energy))`; `energy` may be overwritten."""
    return _soft_gain(energy, upload(threshold, energy.device, energy.dtype))


@fused
def _soft_gain(energy: Tensor, threshold: Tensor) -> Tensor:
    bar = threshold.square().clamp_min(floor_of(energy))
    if untracked(energy, bar) and torch.broadcast_shapes(energy.shape, bar.shape) == energy.shape:
        return energy.rsqrt_().mul_(-bar.sqrt()).add_(1).relu_()
    # Clamping the energy, not the gain, keeps gradients finite down to zero.
    return 1 - (bar / energy.clamp_min(bar)).sqrt()
