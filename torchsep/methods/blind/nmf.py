"""Non-negative factorisation of each source's power: (..., bin, basis) @ (..., basis, frame)."""

from collections.abc import Callable
from typing import Annotated

from torch import Tensor

from torchsep.algebra import seeded_noise, untracked
from torchsep.methods.blind.whitened import Whitened
from torchsep.methods.options import about

Bases = Annotated[int, about("Spectral patterns for each source.", ge=1, le=256)]

#: Takes a gradient in the modelled powers to one in a factor.
Chain = Callable[[Tensor], Tensor]
#: From the modelled powers to the negative and positive parts of the cost's gradient, chained.
Gradient = Callable[[Tensor, Chain], tuple[Tensor, Tensor]]

_FLOOR = 1e-7


def random_factors(
    data: Whitened, n_sources: int, n_bases: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Bases and activations whose product is about 1, the same for every item."""
    shapes = (n_sources, data.n_bins, n_bases), (n_sources, n_bases, data.n_frames)
    bases, activations = (
        0.1 + 0.9 * seeded_noise(shape, data.products, seed + index, uniform=True)
        for index, shape in enumerate(shapes)
    )
    batch = len(data.x)
    return (3 * bases / n_bases).repeat(batch, 1, 1, 1), activations.repeat(batch, 1, 1, 1)


def multiplicative(factor: Tensor, negative: Tensor, positive: Tensor) -> Tensor:
    """One majorisation-minimisation step of a non-negative factor."""
    ratio = negative.clamp_min(1e-18) / positive.clamp_min(1e-18)
    return (factor * ratio.sqrt()).clamp_min(_FLOOR)


def update_factors(bases: Tensor, activations: Tensor, gradient: Gradient) -> tuple[Tensor, Tensor]:
    """Update the bases, then the activations."""
    bases = multiplicative(bases, *gradient(bases @ activations, lambda x: x @ activations.mT))
    activations = multiplicative(activations, *gradient(bases @ activations, bases.mT.matmul))
    size = activations.mean(-1, keepdim=True)
    return bases * size.mT, activations / size


def itakura_saito(powers: Tensor, model: Tensor, chain: Chain) -> tuple[Tensor, Tensor]:
    """The `Gradient` of the Itakura-Saito divergence from `powers`; overwrites `model`."""
    precision = model.reciprocal_()
    positive = chain(precision)
    square = precision.square_() if untracked(precision, positive) else precision.square()
    return chain(square.mul_(powers)), positive
