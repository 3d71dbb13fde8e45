"""A free full-rank spatial covariance for each source and bin."""

from functools import partial
from typing import Annotated

from torch import Tensor

from torchsep.methods.blind import gaussian
from torchsep.methods.blind import matrices as mx
from torchsep.methods.blind.base import Statistical
from torchsep.methods.blind.binwise import binwise_masks
from torchsep.methods.blind.nmf import Bases, Chain, itakura_saito, random_factors, update_factors
from torchsep.methods.blind.whitened import Whitened
from torchsep.methods.options import Iterations, WindowMs, about, with_options
from torchsep.solvers.loop import Callback, State, unroll

Clustering = Annotated[int, about("Iterations of bin-wise clustering to start from.", ge=1)]

_FACTORING_ITERATIONS = 20


def expectation_maximisation(data: Whitened, state: State) -> State:
    """One iteration of Duong's algorithm on (powers, spatial covariances)."""
    powers, spatial = state
    score, precision = gaussian.likelihood_gradient(data, powers, spatial)
    slope = score - precision
    growth = (1 + powers * data.quadratic(spatial / data.n_mics, slope)).clamp_min(1e-2)
    pull = mx.matmul(mx.matmul(spatial, data.covariances(powers / growth, slope)), spatial)
    spatial = spatial * growth.reciprocal().mean(-1).unflatten(1, (-1, 1, 1)) + pull
    size = mx.trace(spatial).abs().flatten(2).unsqueeze(-1)
    powers = (powers * growth * size).clamp_min(gaussian.POWER_FLOOR)
    return powers, mx.conditioned(spatial, gaussian.RIDGE)


def update_spatial(data: Whitened, powers: Tensor, spatial: Tensor) -> Tensor:
    """Sawada's step: the solution of a Riccati equation, with the old covariances' scale."""
    parts = gaussian.likelihood_gradient(data, powers, spatial)
    score, precision = (mx.conditioned(data.covariances(powers, x), 1e-6) for x in parts)
    target = mx.conditioned(mx.matmul(mx.matmul(spatial, score), spatial), 1e-6)
    return mx.conditioned(mx.geometric_mean(mx.inverse(precision), target), gaussian.RIDGE)


def mnmf_step(data: Whitened, state: State) -> State:
    """One iteration of multichannel NMF on (bases, activations, spatial covariances)."""
    bases, activations, spatial = state

    def gradient(powers: Tensor, chain: Chain) -> tuple[Tensor, Tensor]:
        score, precision = gaussian.likelihood_gradient(
            data, powers + gaussian.POWER_FLOOR, spatial
        )
        return chain(data.quadratic(spatial, score)), chain(data.quadratic(spatial, precision))

    bases, activations = update_factors(bases, activations, gradient)
    powers = bases @ activations + gaussian.POWER_FLOOR
    return bases, activations, update_spatial(data, powers, spatial)


def factorise(data: Whitened, powers: Tensor, n_bases: int, seed: int) -> State:
    """Bases and activations that fit (batch, source, bin, frame) powers."""

    def step(state: State) -> State:
        return update_factors(state[0], state[1], partial(itakura_saito, powers))

    start = random_factors(data, powers.shape[1], n_bases, seed)
    return unroll(step, start, _FACTORING_ITERATIONS).state


def mnmf_images(
    data: Whitened,
    masks: Tensor,
    n_bases: int,
    n_iter: int,
    seed: int,
    callback: Callback | None = None,
) -> Tensor:
    """Whitened images by multichannel NMF, started from (batch, source, bin, frame) masks."""
    powers, spatial = gaussian.start_from_masks(data, masks)
    start = (*factorise(data, powers, n_bases, seed), spatial)
    solution = unroll(partial(mnmf_step, data), start, n_iter, callback=callback)
    bases, activations, spatial = solution.state
    return gaussian.wiener_images(data, bases @ activations + gaussian.POWER_FLOOR, spatial)


@with_options
class FullRank(Statistical):
    """The full-rank spatial covariance model (Duong, Vincent and Gribonval 2010)."""

    name = "full-rank"
    differentiable = False

    n_iter: Iterations = 20
    window_ms: WindowMs = 128.0
    clustering: Clustering = 30

    def fit(self, data: Whitened, n_sources: int, callback: Callback | None) -> Tensor:
        masks = binwise_masks(data, n_sources, self.clustering, self.seed)
        step, start = (
            partial(expectation_maximisation, data),
            gaussian.start_from_masks(data, masks),
        )
        return gaussian.wiener_images(
            data, *unroll(step, start, self.n_iter, callback=callback).state
        )


@with_options
class MNMF(Statistical):
    """Multichannel NMF with the Itakura-Saito divergence (Sawada et al. 2013)."""

    name = "mnmf"
    differentiable = False

    n_iter: Iterations = 30
    window_ms: WindowMs = 128.0
    n_bases: Bases = 16
    clustering: Clustering = 30

    def fit(self, data: Whitened, n_sources: int, callback: Callback | None) -> Tensor:
        masks = binwise_masks(data, n_sources, self.clustering, self.seed)
        return mnmf_images(data, masks, self.n_bases, self.n_iter, self.seed, callback)
