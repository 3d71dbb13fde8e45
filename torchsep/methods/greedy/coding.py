"""Orthogonal matching pursuit and K-SVD (Aharon, Elad and Bruckstein 2006), over a batch."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize, pad

from torchsep.solvers.loop import Callback, State, unroll

_DEPENDENT = 1e-5  # an atom with less of its energy outside the chosen ones adds nothing
_TWINS = 0.99  # correlation above which an atom repeats another


class Codes(NamedTuple):
    """(batch, signal, term): which atoms make each signal, and their coefficients."""

    atoms: Tensor
    values: Tensor


def combine(codes: Codes, rows: Tensor) -> Tensor:
    """Weighted sums of (batch, atom, feature) rows: (batch, signal, feature)."""
    batch, n_atoms, _ = rows.shape
    offsets = torch.arange(batch, device=rows.device).view(-1, 1, 1) * n_atoms
    sums = embedding_bag(
        (codes.atoms + offsets).flatten(0, 1),
        rows.flatten(0, 1),
        per_sample_weights=codes.values.flatten(0, 1),
        mode="sum",
    )
    return sums.unflatten(0, (batch, -1))


def orthogonal_pursuit(gram: Tensor, products: Tensor, n_terms: int) -> Codes:
    """Code each signal with `n_terms` atoms of unit norm.

    Args:
        gram: (batch, atom, atom) products of the atoms.
        products: (batch, signal, atom) products of the signals with them.
        n_terms: Atoms for each signal.
    """
    n_atoms = gram.shape[-1]
    atoms, values = products.new_zeros(*products.shape[:2], 0).long(), products.narrow(-1, 0, 0)
    # Row t holds the t-th orthonormalised atom as a combination of those chosen.
    factor = products.new_zeros(*products.shape[:2], n_terms, n_terms)
    left = products
    for term in range(n_terms):
        best = left.abs().max(-1, keepdim=True).indices
        overlaps = gram.flatten(1).gather(1, (best * n_atoms + atoms).flatten(1)).view_as(atoms)
        earlier = factor.narrow(2, 0, term).narrow(3, 0, term)
        inside = (earlier * overlaps.unsqueeze(-2)).sum(-1)
        outside = 1 - inside.square().sum(-1, keepdim=True)
        gain = torch.where(outside > _DEPENDENT, outside.abs().rsqrt(), 0)
        row = pad(-(earlier * inside.unsqueeze(-1)).sum(-2), (0, 1), value=1.0) * gain
        factor.select(2, term).narrow(-1, 0, term + 1).copy_(row)
        atoms = torch.cat([atoms, best], -1)
        values = torch.addcmul(pad(values, (0, 1)), row, gain * left.gather(-1, best))
        if term + 1 < n_terms:
            left = combine(Codes(atoms, -values), gram).add_(products)
    return Codes(atoms, values)


def encode(signals: Tensor, dictionary: Tensor, n_terms: int) -> Codes:
    """Code (batch, signal, sample) in a (batch, atom, sample) dictionary."""
    return orthogonal_pursuit(dictionary @ dictionary.mT, signals @ dictionary.mT, n_terms)


def ksvd(
    signals: Tensor, start: Tensor, n_terms: int, n_iter: int, callback: Callback | None = None
) -> Tensor:
    """Improve a (batch, atom, sample) dictionary for (batch, signal, sample) signals."""

    def step(state: State) -> State:
        codes = encode(signals, state[0], n_terms)
        return (_replace_idle(signals, *_update_atoms(signals, state[0].clone(), codes)),)

    return unroll(step, (normalize(start, dim=-1),), n_iter, callback=callback).estimate


def _update_atoms(signals: Tensor, dictionary: Tensor, codes: Codes) -> tuple[Tensor, Codes]:
    """Refit each atom in turn, with its coefficients, to the error of the signals that use it.

    The leading singular pair of that error comes from one step of power iteration, started at
    the present pair (Rubinstein, Zibulevsky and Elad 2008). The error is never formed.
    """
    atoms, values = codes.atoms, codes.values
    dense = signals.new_zeros(*signals.shape[:2], dictionary.shape[1]).scatter_add_(
        2, atoms, values
    )
    columns, flat = dense.mT.contiguous(), atoms.flatten(1)
    pulls = columns @ signals  # an atom's coefficients stay as they are until its own turn
    for k in range(dictionary.shape[1]):
        atom, own = dictionary.narrow(1, k, 1), columns.narrow(1, k, 1)
        mine = (atoms == k) & (values != 0)
        others = values.masked_fill(mine, 0)
        shared = torch.zeros_like(dictionary.select(2, 0)).scatter_add_(
            1, flat, (others * own.mT).flatten(1)
        )
        pull = pulls.narrow(1, k, 1) - shared.unsqueeze(1) @ dictionary
        atom.copy_(normalize(pull + 1e-6 * atom, dim=-1))
        overlaps = (atom @ dictionary.mT).squeeze(1).gather(1, flat).view_as(values)
        fitted = (atom @ signals.mT).mT - (others * overlaps).sum(-1, keepdim=True)
        values = torch.where(mine, fitted, values)
    return dictionary, Codes(atoms, values)


def _replace_idle(signals: Tensor, dictionary: Tensor, codes: Codes) -> Tensor:
    """Put the worst coded signals in place of atoms that are barely used, or repeat another."""
    energy = torch.zeros_like(dictionary.select(2, 0))
    energy.scatter_add_(1, codes.atoms.flatten(1), codes.values.square().flatten(1))
    idle = (dictionary @ dictionary.mT).tril(-1).abs().amax(-1) > _TWINS
    idle |= energy < 1e-3 * energy.mean(1, keepdim=True)
    errors = signals - combine(codes, dictionary)
    worst = errors.square().sum(-1).argsort(dim=1, descending=True, stable=True)
    picks = worst.gather(1, (idle.cumsum(1) - 1) % signals.shape[1])
    fresh = normalize(signals.take_along_dim(picks.unsqueeze(-1), 1) + 1e-6 * dictionary, dim=-1)
    return torch.where(idle.unsqueeze(-1), fresh, dictionary)
