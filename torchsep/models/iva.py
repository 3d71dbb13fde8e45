"""Independent vector analysis: demixing matrices by iterative projection (Ono 2011)."""

import torch
from torch import Tensor

from torchsep.algebra import matvec, power, solve_positive
from torchsep.dsp.matrices import identity, matmul, outer, trace
from torchsep.dsp.stft import WhitenedSTFT
from torchsep.solvers.loop import Callback, State, unroll

POWER_FLOOR = 1e-8


def no_demixing(data: WhitenedSTFT) -> tuple[Tensor, Tensor]:
    """Initial (batch, output, mic, bin) demixing matrices, and their inverses."""
    eye = identity(data.colour).expand_as(data.colour)
    return eye.clone(), eye.clone()


def power_forms(demixing: Tensor) -> Tensor:
    """Matrices whose quadratic forms are the outputs' powers: (batch, output, mic, mic, bin)."""
    return outer(demixing.conj())


def output_powers(data: WhitenedSTFT, demixing: Tensor) -> Tensor:
    """(batch, output, bin, frame), above zero."""
    return data.quadratic(power_forms(demixing)).clamp_min_(POWER_FLOOR)


def precisions(data: WhitenedSTFT, weights: Tensor) -> Tensor:
    """The (batch, output, mic, mic, bin) inverses of the covariances with these weights."""
    covariances = data.covariances(weights)
    return solve_positive(covariances, identity(covariances), 1e-6 * trace(covariances) + 1e-8)


def project(demixing: Tensor, mixing: Tensor, inverses: Tensor) -> tuple[Tensor, Tensor]:
    """Update each row in turn, given the `precisions` of its weighted covariance.

    Rows that get none are steady background, as in Scheibler and Ono (2019). `mixing`, the
    inverse, follows by rank-one updates, so no general matrix is ever inverted.
    """
    rows = []
    for n, unit in enumerate(identity(mixing).unbind(0)):
        column = mixing.select(2, n)
        w = matvec(inverses.select(1, n), column) if n < inverses.shape[1] else column
        w = w.conj().resolve_conj()
        gain = torch.real(w * column).sum(1, keepdim=True).clamp_min(1e-20).rsqrt()
        rows.append(w * gain)
        change = matmul(rows[n].unsqueeze(1), mixing) - unit
        mixing = torch.addcmul(mixing, (column * gain).unsqueeze(2), change, value=-1)
    return torch.stack(rows, 1), mixing


def rescale(demixing: Tensor, mixing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give each output unit mean power; also returns the (batch, output, 1, 1) powers before."""
    powers = power(demixing).sum(2, keepdim=True).mean(3, keepdim=True)
    return demixing * powers.rsqrt(), mixing * powers.sqrt().transpose(1, 2), powers


def demix(data: WhitenedSTFT, demixing: Tensor) -> Tensor:
    """The outputs, complex (batch, output, bin, frame)."""
    return matvec(demixing.unsqueeze(-1), data.x, axes=2)


def images_of(data: WhitenedSTFT, demixing: Tensor, mixing: Tensor, n_sources: int) -> Tensor:
    """The first outputs, projected back: (batch, source, mic, bin, frame)."""
    columns = mixing.transpose(1, 2).narrow(1, 0, n_sources).unsqueeze(-1)
    return columns * demix(data, demixing.narrow(1, 0, n_sources)).unsqueeze(2)


def auxiva(
    data: WhitenedSTFT,
    n_sources: int,
    n_iter: int,
    exponent: float,
    callback: Callback | None = None,
    checkpoint: bool = False,
) -> State:
    """Demixing and mixing matrices. A frame's weight is its power to `-exponent`."""

    def step(state: State) -> State:
        demixing, mixing = state
        powers = data.broadband(power_forms(demixing.narrow(1, 0, n_sources)))
        weights = (powers.abs() + 1e-6).pow(-exponent)
        return rescale(*project(demixing, mixing, precisions(data, weights)))[:2]

    _ = data.products  # made here, as a checkpointed step must do the same work each time
    return unroll(step, no_demixing(data), n_iter, callback=callback, checkpoint=checkpoint).state
