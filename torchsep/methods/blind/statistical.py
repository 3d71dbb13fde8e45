"""The statistical methods that the papers compare with: IVA, ILRMA, MNMF and their kin."""

from functools import partial
from typing import Annotated, Literal

import torch
from torch import Tensor

from torchsep.dsp.stft import WhitenedSTFT
from torchsep.methods.blind.base import Statistical
from torchsep.methods.options import Checkpoint, Iterations, WindowMs
from torchsep.models import fastmnmf, iva, mnmf
from torchsep.models.binwise import binwise_masks
from torchsep.models.nmf import (
    factorise,
    itakura_saito,
    random_factors,
    update_factors,
)
from torchsep.options import about, with_options
from torchsep.solvers.loop import Callback, State, unroll

WarmUp = Annotated[int, about("Iterations of AuxIVA to start from.", ge=0)]

Bases = Annotated[int, about("Number of NMF bases for each source.", ge=1, le=256)]

Clustering = Annotated[int, about("Iterations of bin-wise clustering to start from.", ge=1)]


@with_options
class AuxIVA(Statistical):
    """Independent vector analysis with auxiliary functions (Ono 2011)."""

    name = "auxiva"
    underdetermined = False
    bytes_per_sample = 250

    model: Annotated[
        Literal["laplace", "gauss"], about("The source prior: laplace, or time-varying gauss.")
    ] = "laplace"
    checkpoint: Checkpoint = False

    def fit(self, data: WhitenedSTFT, n_sources: int, callback: Callback | None) -> Tensor:
        exponent = 0.5 if self.model == "laplace" else 1
        demixing, mixing = iva.auxiva(
            data, n_sources, self.n_iter, exponent, callback, self.checkpoint
        )
        return iva.images_of(data, demixing, mixing, n_sources)


@with_options
class ILRMA(Statistical):
    """Independent low-rank matrix analysis (Kitamura et al. 2016)."""

    name = "ilrma"
    underdetermined = False

    n_bases: Bases = 2
    warm_up: WarmUp = 20
    checkpoint: Checkpoint = False

    def fit(self, data: WhitenedSTFT, n_sources: int, callback: Callback | None) -> Tensor:
        def step(state: State) -> State:
            demixing, mixing, bases, activations = state
            powers = iva.output_powers(data, demixing.narrow(1, 0, n_sources))
            bases, activations = update_factors(bases, activations, partial(itakura_saito, powers))
            inverses = iva.precisions(data, (bases @ activations).reciprocal_())
            demixing, mixing, before = iva.rescale(*iva.project(demixing, mixing, inverses))
            return demixing, mixing, bases / before.narrow(1, 0, n_sources), activations

        start = iva.auxiva(data, n_sources, self.warm_up, 0.5, checkpoint=self.checkpoint)
        start += random_factors(data, n_sources, self.n_bases, self.seed)
        demixing, mixing, *_ = unroll(
            step, start, self.n_iter, callback=callback, checkpoint=self.checkpoint
        ).state
        return iva.images_of(data, demixing, mixing, n_sources)


@with_options
class FastMNMF(Statistical):
    """FastMNMF2: multichannel NMF with jointly diagonal covariances (Sekiguchi et al. 2020)."""

    name = "fastmnmf"

    n_iter: Iterations = 100
    n_bases: Bases = 8
    warm_up: WarmUp = 20
    checkpoint: Checkpoint = False

    def fit(self, data: WhitenedSTFT, n_sources: int, callback: Callback | None) -> Tensor:
        start = (
            *iva.auxiva(
                data, min(n_sources, data.n_mics), self.warm_up, 0.5, checkpoint=self.checkpoint
            ),
            *random_factors(data, n_sources, self.n_bases, self.seed),
            fastmnmf.circular_shares(data, n_sources),
            data.products.new_zeros(*data.x.shape[:3], 0),
        )
        solution = unroll(
            partial(fastmnmf.step, data),
            start,
            self.n_iter,
            callback=callback,
            checkpoint=self.checkpoint,
        )
        return torch.stack(list(fastmnmf.wiener_images(data, solution.state)), 1)


@with_options
class Binwise(Statistical):
    """Bin-wise clustering and permutation alignment (Sawada, Araki and Makino 2011)."""

    name = "binwise"
    differentiable = False

    n_iter: Iterations = 30
    window_ms: WindowMs = 128.0

    def fit(self, data: WhitenedSTFT, n_sources: int, callback: Callback | None) -> Tensor:
        masks = binwise_masks(data, n_sources, self.n_iter, self.seed, callback)
        return masks.unsqueeze(2) * data.x.unsqueeze(1)


@with_options
class FullRank(Statistical):
    """The full-rank spatial covariance model (Duong, Vincent and Gribonval 2010)."""

    name = "full-rank"
    differentiable = False

    n_iter: Iterations = 20
    window_ms: WindowMs = 128.0
    clustering: Clustering = 30

    def fit(self, data: WhitenedSTFT, n_sources: int, callback: Callback | None) -> Tensor:
        masks = binwise_masks(data, n_sources, self.clustering, self.seed)
        step, start = (
            partial(mnmf.expectation_maximisation, data),
            mnmf.start_from_masks(data, masks),
        )
        return mnmf.wiener_images(data, *unroll(step, start, self.n_iter, callback=callback).state)


@with_options
class MNMF(Statistical):
    """Multichannel NMF with the Itakura-Saito divergence (Sawada et al. 2013)."""

    name = "mnmf"
    differentiable = False

    n_iter: Iterations = 30
    window_ms: WindowMs = 128.0
    n_bases: Bases = 48
    clustering: Clustering = 30

    def fit(self, data: WhitenedSTFT, n_sources: int, callback: Callback | None) -> Tensor:
        masks = binwise_masks(data, n_sources, self.clustering, self.seed)
        powers, spatial = mnmf.start_from_masks(data, masks)
        start = (*factorise(data, powers, self.n_bases, self.seed), spatial)
        solution = unroll(partial(mnmf.mnmf_step, data), start, self.n_iter, callback=callback)
        return mnmf.mnmf_images(data, solution.state)
