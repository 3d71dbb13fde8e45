"""Dictionaries learned from a signal's frames: the greedy orthogonal basis of ASSD, and K-SVD."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize, pad

from torchsep import hardware
from torchsep.algebra import matvec
from torchsep.solvers.loop import Callback, State, unroll

# An atom with less of its energy outside the span of the chosen ones adds nothing.
_MIN_NEW_ENERGY = 1e-5
_DUPLICATE_CORRELATION = 0.99


def sample_runs(signal: Tensor, size: int, hop: int, max_frames: int) -> Tensor:
    """Stretches of (batch, 2, time), evenly spread, that hold about `max_frames` frames at most.

    Returns (batch, run, 2, time): all of the signal if that is no more. A run holds a power of
    two of hops.
    """
    hops = math.ceil(size / hop)
    span = 1 << (4 * hops - 1).bit_length()
    stride = (span - hops + 1) * hop
    count = math.ceil(max(1, signal.shape[-1] - size + 1) / stride)
    padded = pad(signal, (0, (count - 1) * stride + span * hop - signal.shape[-1] + stride))
    kept = min(count, math.ceil(max_frames * hop / stride))
    chosen = torch.arange(kept, device=signal.device) * count // kept
    return padded.unfold(-1, span * hop, stride).transpose(1, 2).index_select(1, chosen)


def frames_of(runs: Tensor, size: int, hop: int) -> Tensor:
    """A view of the frames of (batch, run, 2, time): (batch, run, frame, 2, size)."""
    return runs.unfold(-1, size, hop).transpose(2, 3)


def greedy_basis(
    runs: Tensor, size: int, hop: int, floor: float = 0.0, callback: Callback | None = None
) -> Tensor:
    """An orthonormal basis, (batch, 2 size, 2, size), from the frames of (batch, run, 2, time).

    Each atom is what remains of the frame with the most energy left, once frames are divided by
    `floor` plus their l1 norm. The energies are downdated, so an atom costs one product with all
    frames; as frames overlap, that product is a correlation, which the FFT does.
    """
    batch, span = len(runs), runs.shape[-1] // hop
    frames = frames_of(runs, size, hop)
    n_frames, hops = frames.shape[2], math.ceil(size / hop)
    weights = (frames_of(runs.abs(), size, hop).sum((3, 4)).flatten(1) + floor).pow(-2)
    energies = frames_of(runs.square(), size, hop).sum((3, 4)).flatten(1) * weights

    def phases(x: Tensor) -> Tensor:
        """(..., 2, time) to the spectrum of each channel at each offset within a hop."""
        spectra: Tensor = torch.fft.rfft(x.unflatten(-1, (-1, hop)).mT.flatten(-3, -2), span)
        return spectra

    spectra = phases(runs).contiguous()
    items = torch.arange(batch, device=runs.device)
    basis = runs.new_zeros(batch, 2 * size, 2 * size)
    for count in range(2 * size):
        best = energies.argmax(1)
        atom = frames[items, best // n_frames, best % n_frames].reshape(batch, 1, -1)
        earlier = basis.narrow(1, 0, count)
        for _ in range(2):  # the second pass removes what rounding left of the first
            atom = normalize(atom - (atom @ earlier.mT) @ earlier, dim=-1, eps=1e-30)
        basis.narrow(1, count, 1).copy_(atom)
        pair = pad(atom.view(batch, 2, size), (0, hops * hop - size))
        products = torch.fft.irfft(matvec(spectra, phases(pair).conj().resolve_conj()), span)
        energies.addcmul_(products.narrow(-1, 0, n_frames).square().flatten(1), weights, value=-1)
        energies.scatter_(1, best.unsqueeze(1), -torch.inf)
        if callback is not None:
            callback(count + 1, 2 * size)
    return basis.unflatten(-1, (2, size))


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
        gain = torch.where(outside > _MIN_NEW_ENERGY, outside.abs().rsqrt(), 0)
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
        return (_replace_idle(signals, *_update_atoms(signals, state[0], codes)),)

    return unroll(step, (normalize(start, dim=-1),), n_iter, callback=callback).estimate


def _update_atoms(
    signals: Tensor, dictionary: Tensor, codes: Codes
) -> tuple[Tensor, Tensor, Tensor]:
    """Refit each atom in turn, with its coefficients, to the error of the signals that use it.

    The leading singular pair of that error comes from one step of power iteration, started at
    the present pair (Rubinstein, Zibulevsky and Elad 2008). Returns the atoms, their (batch, atom)
    energies, and the (batch, signal, sample) errors.
    """
    errors = signals - combine(codes, dictionary)
    rows = signals.new_zeros(len(signals) * signals.shape[1], dictionary.shape[1])
    rows = hardware.add_at(rows, codes.atoms.flatten(0, 1), codes.values.flatten(0, 1))
    values = rows.unflatten(0, (len(signals), -1)).mT.contiguous()
    users, atoms, fitted = (values != 0).to(values), [], []
    # An atom's coefficients stay as they are until its own turn.
    anchors = dictionary * (values.square().sum(-1, keepdim=True) + 1e-6)
    columns = (x.split(1, 1) for x in (dictionary, anchors, values, users))
    for old, anchor, own, used in zip(*columns, strict=True):
        pull = torch.baddbmm(anchor, own, errors)
        atom = pull / torch.linalg.vector_norm(pull, dim=-1, keepdim=True)
        new = torch.baddbmm(own * (old @ atom.mT), atom, errors.mT).mul_(used)
        errors.addcmul_(own.mT, old).addcmul_(new.mT, atom, value=-1)
        atoms.append(atom)
        fitted.append(new)
    return torch.cat(atoms, 1), torch.cat(fitted, 1).square().sum(-1), errors


def _replace_idle(signals: Tensor, dictionary: Tensor, energy: Tensor, errors: Tensor) -> Tensor:
    """Put the worst coded signals in place of atoms that are barely used, or repeat another."""
    idle = (dictionary @ dictionary.mT).tril(-1).abs().amax(-1) > _DUPLICATE_CORRELATION
    idle |= energy < 1e-3 * energy.mean(1, keepdim=True)
    worst = errors.square().sum(-1).argsort(dim=1, descending=True, stable=True)
    picks = worst.gather(1, (idle.cumsum(1) - 1) % signals.shape[1])
    fresh = normalize(signals.take_along_dim(picks.unsqueeze(-1), 1) + 1e-6 * dictionary, dim=-1)
    return torch.where(idle.unsqueeze(-1), fresh, dictionary)
