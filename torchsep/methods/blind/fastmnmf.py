"""Full-rank spatial models that one matrix diagonalises together."""

import torch
from torch import Tensor

from torchsep.algebra import matvec
from torchsep.methods.blind import demixing as dm
from torchsep.methods.blind.base import Statistical
from torchsep.methods.blind.determined import WarmUp, auxiva
from torchsep.methods.blind.nmf import (
    Bases,
    Chain,
    itakura_saito,
    multiplicative,
    random_factors,
    update_factors,
)
from torchsep.methods.blind.whitened import Whitened
from torchsep.methods.options import Iterations, with_options
from torchsep.solvers.loop import Callback, State, unroll


def _combine(weights: Tensor, powers: Tensor) -> Tensor:
    """(batch, row, column) times (batch, column, bin, frame)."""
    return (weights @ powers.flatten(2)).unflatten(2, powers.shape[2:])


def fastmnmf(data: Whitened, state: State, n_iter: int, callback: Callback | None = None) -> State:
    """Improve (demixing, mixing, bases, activations, (batch, output, source) shares)."""

    def step(state: State) -> State:
        demixing, mixing, bases, activations, shares = state
        powers = dm.output_powers(data, demixing).contiguous()

        def gradient(sources: Tensor, chain: Chain) -> tuple[Tensor, Tensor]:
            model = _combine(shares, sources)
            return itakura_saito(powers, model, lambda x: chain(_combine(shares.mT, x)))

        bases, activations = update_factors(bases, activations, gradient)
        sources = bases @ activations
        model, columns = _combine(shares, sources), sources.flatten(2).mT
        parts = itakura_saito(powers, model, lambda x: x.flatten(2) @ columns)
        shares = multiplicative(shares, *parts)
        covariances = data.covariances(_combine(shares, sources).reciprocal_())
        demixing, mixing, before = dm.rescale(*dm.project(demixing, mixing, covariances))
        shares = shares / before.squeeze(-1)
        total = shares.sum(1, keepdim=True)
        return demixing, mixing, bases * total.mT.unsqueeze(-1), activations, shares / total

    return unroll(step, state, n_iter, callback=callback).state


def wiener_images(data: Whitened, state: State) -> Tensor:
    """The (batch, source, mic, bin, frame) images under a state of `fastmnmf`."""
    demixing, mixing, bases, activations, shares = state
    parts = shares.mT.unflatten(-1, (-1, 1, 1)) * (bases @ activations).unsqueeze(2)
    outputs = dm.demix(data, demixing).unsqueeze(1) * (parts / parts.sum(1, keepdim=True))
    return matvec(mixing.unsqueeze(1).unsqueeze(-1), outputs, axes=2)


@torch.no_grad()
def cost(data: Whitened, state: State) -> Tensor:
    """The (batch,) negative log-likelihood of a state of `fastmnmf`, for each point."""
    demixing, _, bases, activations, shares = state
    model = _combine(shares, bases @ activations)
    misfit = (dm.output_powers(data, demixing) / model + model.log()).sum(1).mean(-1)
    volume: Tensor = torch.linalg.slogdet(demixing.movedim(-1, 1)).logabsdet
    return ((misfit - 2 * volume) * data.audible.flatten(1)).mean(1)


def circular_shares(data: Whitened, n_sources: int) -> Tensor:
    """Each source mainly on one output, taken in turn: (batch, output, source)."""
    outputs, sources = (torch.arange(n, device=data.x.device) for n in (data.n_mics, n_sources))
    own = outputs.unsqueeze(1) == sources % data.n_mics
    return (0.01 + own.to(data.products)).repeat(len(data.x), 1, 1)


@with_options
class FastMNMF(Statistical):
    """FastMNMF2: multichannel NMF with jointly diagonal covariances (Sekiguchi et al. 2020)."""

    name = "fastmnmf"

    n_iter: Iterations = 100
    n_bases: Bases = 8
    warm_up: WarmUp = 20

    def fit(self, data: Whitened, n_sources: int, callback: Callback | None) -> Tensor:
        start = auxiva(data, min(n_sources, data.n_mics), self.warm_up, 0.5)
        start += (
            *random_factors(data, n_sources, self.n_bases, self.seed),
            circular_shares(data, n_sources),
        )
        return wiener_images(data, fastmnmf(data, start, self.n_iter, callback))
