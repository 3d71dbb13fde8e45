"""Non-negative factorisation of each source's power: (..., bin, basis) @ (..., basis, frame)."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchsep.algebra import alike, product, seeded_noise, untracked
from torchsep.dsp.stft import WhitenedSTFT
from torchsep.solvers.loop import State, unroll

#: Takes a gradient in the modelled powers to one in a factor.
Chain = Callable[[Tensor], Tensor]
#: From the modelled powers to the negative and positive parts of the cost's gradient, chained.
Gradient = Callable[[Tensor, Chain], tuple[Tensor, Tensor]]

_FLOOR = 1e-7


def random_factors(
    data: WhitenedSTFT, n_sources: int, n_bases: int, seed: int
) -> tuple[Tensor, Tensor]:
    """Bases and activations whose product is about 1, the same for every item."""
    shapes = (n_sources, data.n_bins, n_bases), (n_sources, n_bases, data.n_frames)
    bases, activations = (
        0.1 + 0.9 * seeded_noise(shape, data.products, seed + index, uniform=True)
        for index, shape in enumerate(shapes)
    )
    batch = len(data.x)
    return (3 * bases / n_bases).repeat(batch, 1, 1, 1), activations.repeat(batch, 1, 1, 1)


def factorise(data: WhitenedSTFT, powers: Tensor, n_bases: int, seed: int) -> State:
    """Bases and activations that fit (batch, source, bin, frame) powers, from random ones."""
    return fit(powers, random_factors(data, powers.shape[1], n_bases, seed), 20, long=False)


def banded_factors(data: WhitenedSTFT, powers: Tensor, n_bases: int, seed: int) -> State:
    """Factors fitted to (batch, source, bin, frame) powers, from one band for each basis.

    Random bases all start alike, and take many iterations to span the range of speech.
    """
    bases, activations = random_factors(data, powers.shape[1], n_bases, seed)
    bands = band_shapes(data.n_bins, n_bases, powers)
    return fit(powers, (bases * bands, activations), 8, long=True)


def band_shapes(n_bins: int, n_bands: int, like: Tensor) -> Tensor:
    """(bin, band) bell curves, which are narrower at low frequencies."""
    places = torch.linspace(0, 1, n_bins, **alike(like)).unsqueeze(1) ** 0.6 * n_bands
    return (-(places - 0.5 - torch.arange(n_bands, **alike(like))).square() / 2).exp() + 0.01


def fit(powers: Tensor, start: State, n_iter: int, long: bool) -> State:
    """Bases and activations that fit (batch, source, bin, frame) powers, from those of `start`."""
    gradient = partial(itakura_saito, powers)
    return unroll(lambda x: update_factors(x[0], x[1], gradient, long), start, n_iter).state


def multiplicative(factor: Tensor, negative: Tensor, positive: Tensor, long: bool) -> Tensor:
    """One majorisation-minimisation step of a non-negative factor.

    A `long` one goes twice as far, to where the majoriser is as high as before (Févotte and
    Idier 2011). The cost still cannot rise, and it falls about twice as fast.
    """
    positive = positive.clamp_min(1e-18)
    ratio = negative / positive if long else (negative.clamp_min(1e-18) / positive).sqrt()
    return (factor * ratio).clamp_min(_FLOOR)


def update_factors(
    bases: Tensor, activations: Tensor, gradient: Gradient, long: bool = False
) -> tuple[Tensor, Tensor]:
    """Update the bases, then the activations."""
    parts = gradient(product(bases, activations), lambda x: product(x, activations.mT))
    bases = multiplicative(bases, *parts, long)
    parts = gradient(product(bases, activations), partial(product, bases.mT))
    activations = multiplicative(activations, *parts, long)
    size = activations.mean(-1, keepdim=True)
    return bases * size.mT, activations / size


def itakura_saito(powers: Tensor, model: Tensor, chain: Chain) -> tuple[Tensor, Tensor]:
    """The `Gradient` of the Itakura-Saito divergence from `powers`; overwrites `model`."""
    precision = model.reciprocal_()
    positive = chain(precision)
    square = precision.square_() if untracked(precision, positive) else precision.square()
    return chain(square.mul_(powers)), positive
