"""The full-rank model and multichannel NMF: `x` has the covariance `Σ powers[n] * spatial[n]`.

Powers are (batch, source, bin, frame), and spatial covariances (batch, source, mic, mic, bin).
"""

import torch
from torch import Tensor

from torchsep.algebra import matvec
from torchsep.dsp import matrices as mx
from torchsep.dsp.stft import WhitenedSTFT
from torchsep.models.nmf import Chain, update_factors
from torchsep.solvers.loop import State

# This is the smallest eigenvalue of a spatial covariance, as a share of its trace.
RIDGE = 1e-4
POWER_FLOOR = 1e-6


def start_from_masks(data: WhitenedSTFT, masks: Tensor) -> tuple[Tensor, Tensor]:
    """Powers and spatial covariances from (batch, source, bin, frame) masks."""
    spatial = mx.conditioned(data.covariances(masks), RIDGE)
    total = data.quadratic(mx.identity(spatial).expand_as(spatial))
    return (masks + 0.01) * total + POWER_FLOOR, spatial


def _covariance(powers: Tensor, spatial: Tensor) -> Tensor:
    return mx.pack(spatial).permute(0, 3, 2, 1).contiguous() @ powers.transpose(1, 2)


def likelihood_gradient(
    data: WhitenedSTFT, powers: Tensor, spatial: Tensor
) -> tuple[Tensor, Tensor]:
    """`P x x* P` and the precision `P`, both packed as (batch, bin, entry, frame)."""
    covariance = _covariance(powers, spatial)
    if data.n_mics > 2:
        precision = mx.inverse(mx.unpack(covariance))
        score = mx.matmul(mx.matmul(precision, mx.unpack(data.products)), precision)
        return mx.pack(score), mx.pack(precision)
    # For 2×2 matrices, P X P = tr(P X) P - det(P) adj(X).
    a, b, c, d = covariance.split(1, 2)
    inverse_det = (a * d).addcmul_(b, b, value=-0.5).addcmul_(c, c, value=-0.5).reciprocal()
    precision = _adjugate(covariance) * inverse_det
    fit = (precision * data.products).sum(2, keepdim=True)
    return (precision * fit).addcmul_(_adjugate(data.products), inverse_det, value=-1), precision


def _adjugate(packed: Tensor) -> Tensor:
    a, between, d = packed.split([1, 2, 1], 2)
    return torch.cat([d, -between, a], 2)


def wiener_images(data: WhitenedSTFT, powers: Tensor, spatial: Tensor) -> Tensor:
    """The expected (batch, source, mic, bin, frame) images, which sum to the mixture."""
    precision = mx.inverse(mx.unpack(_covariance(powers, spatial)))
    explained = matvec(precision, data.x.transpose(1, 2)).transpose(1, 2).unsqueeze(1)
    return matvec(spatial.unsqueeze(-1), explained, axes=2) * powers.unsqueeze(2)


def expectation_maximisation(data: WhitenedSTFT, state: State) -> State:
    """One iteration of Duong's algorithm on (powers, spatial covariances)."""
    powers, spatial = state
    score, precision = likelihood_gradient(data, powers, spatial)
    slope = score - precision
    growth = (1 + powers * data.quadratic(spatial / data.n_mics, slope)).clamp_min(1e-2)
    pull = mx.matmul(mx.matmul(spatial, data.covariances(powers / growth, slope)), spatial)
    spatial = spatial * growth.reciprocal().mean(-1).unflatten(1, (-1, 1, 1)) + pull
    size = mx.trace(spatial).abs().flatten(2).unsqueeze(-1)
    powers = (powers * growth * size).clamp_min(POWER_FLOOR)
    return powers, mx.conditioned(spatial, RIDGE)


def update_spatial(data: WhitenedSTFT, powers: Tensor, spatial: Tensor) -> Tensor:
    """Sawada's step: the solution of a Riccati equation, with the old covariances' scale."""
    parts = likelihood_gradient(data, powers, spatial)
    score, precision = (mx.conditioned(data.covariances(powers, x), 1e-6) for x in parts)
    target = mx.conditioned(mx.matmul(mx.matmul(spatial, score), spatial), 1e-6)
    return mx.conditioned(mx.geometric_mean(mx.inverse(precision), target), RIDGE)


def mnmf_step(data: WhitenedSTFT, state: State, long: bool = False) -> State:
    """One iteration of multichannel NMF on (bases, activations, spatial covariances)."""
    bases, activations, spatial = state

    def gradient(powers: Tensor, chain: Chain) -> tuple[Tensor, Tensor]:
        score, precision = likelihood_gradient(data, powers + POWER_FLOOR, spatial)
        return chain(data.quadratic(spatial, score)), chain(data.quadratic(spatial, precision))

    bases, activations = update_factors(bases, activations, gradient, long)
    powers = bases @ activations + POWER_FLOOR
    return bases, activations, update_spatial(data, powers, spatial)


def mnmf_images(data: WhitenedSTFT, state: State) -> Tensor:
    """`wiener_images` for a state of `mnmf_step`."""
    bases, activations, spatial = state
    return wiener_images(data, bases @ activations + POWER_FLOOR, spatial)
