"""Filters with the errors that a blind start leaves, at a small part of its cost."""

from dataclasses import replace

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import interpolate

from torchsep.algebra import power
from torchsep.methods.blind.cascade import stages
from torchsep.methods.blind.cascade.learned import FILTER_SECONDS
from torchsep.methods.blind.cascade.mixture import Mixture, dereverberated
from torchsep.methods.blind.parts import ctf
from torchsep.methods.blind.parts.whitened import Whitened
from torchsep.methods.levels import unit_power
from torchsep.methods.refitting.circle import Circle
from torchsep.shrinkage import L1
from torchsep.solvers import PALM, geometric

_CONFUSED = 0.25  # the share of starts in which two sources change places in some bins


@torch.no_grad()
def blind_start(band: Circle, images: Tensor, rng: Generator) -> Circle:
    """`band` with filters from blind stages, which begin at poor masks of the true `images`."""
    signal, _ = unit_power(band.target, (1, 2), band.target[0].numel())
    mixture = Mixture(signal, round(band.rate))
    view = mixture.view(128, 0.5, 2)
    powers = power(view.frame(images)).mean(2).mT + 1e-12
    draw = rng.standard_normal((*powers.shape[:2], *(n // 2 + 1 for n in powers.shape[2:])))
    noise = interpolate(torch.from_numpy(draw).to(powers), powers.shape[2:])
    masks = (rng.uniform(0.15, 0.6) * powers.log() + rng.uniform(0.5, 1.5) * noise).softmax(1)
    if rng.random() < _CONFUSED:
        first = int(rng.integers(masks.shape[2]))
        confused = masks[:, :2, first : first + int(masks.shape[2] * rng.uniform(0.05, 0.3))]
        confused.copy_(confused.flip(1))
    table: stages.Table = (stages.Diagonal(128, 5), stages.Diagonal(256, 5))
    if images.shape[1] > images.shape[2]:
        table = (stages.Lines(128, 10), stages.FullRank(192, 5), _sparse)
    guess = stages.run(table[: rng.integers(1, len(table) + 1)], mixture, view.masked(masks))
    band = replace(band, seconds=FILTER_SECONDS)
    return band.explaining(guess, dereverberated(guess, mixture.rate).select(2, 0))


def _sparse(mixture: Mixture, images: Tensor) -> Tensor:
    """A little C-PALM, for starts that are better than most."""
    frame = mixture.frame(256, 0.75)
    data = Whitened(frame(mixture.signal))
    start = ctf.first_guess(data, frame(images), images.shape[1], 3, mixture.seed)
    lams = geometric(images.new_full((), 0.3), images.new_full((), 0.1), 15)
    sources, kernels, *_ = PALM(inertia=0.8)(data.x.mT.contiguous(), L1(), *start, lams).state
    sparse = frame.adjoint(ctf.images_of(sources, ctf.unwhitened(data, kernels)))
    return images + 0.7 * (sparse - images)
