"""What the shrinkages share: each multiplies a coefficient by a gain from 0 to 1."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from torchsep.algebra import floor_of, scale, untracked
from torchsep.shrinkage.protocol import no_penalty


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
    threshold = torch.as_tensor(threshold, dtype=energy.dtype, device=energy.device)
    bar = threshold.square().clamp_min(floor_of(energy))
    if untracked(energy, bar) and torch.broadcast_shapes(energy.shape, bar.shape) == energy.shape:
        return energy.rsqrt_().mul_(-bar.sqrt()).add_(1).relu_()
    # Clamping the energy, not the gain, keeps gradients finite down to zero.
    return 1 - (bar / energy.clamp_min(bar)).sqrt()
