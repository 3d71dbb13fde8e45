"""The greedy orthogonal dictionary of ASSD: Gram-Schmidt with pivoting on a signal's frames."""

import math

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchsep.algebra import matvec
from torchsep.solvers.loop import Callback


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
