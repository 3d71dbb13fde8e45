"""The decomposition of BSS Eval for images (Vincent et al. 2007), which fast_bss_eval lacks."""

import torch
from torch import Tensor

from torchsep.operators import Convolution, fast_length


def project(basis: Tensor, signals: Tensor, taps: int) -> Tensor:
    """The closest that filtering and summing `basis` comes to each of `signals`.

    Shapes: (channel, time) and (count, time) to (count, time + taps - 1).
    """
    n = fast_length(basis.shape[-1] + taps)
    spectra = torch.fft.rfft(basis, n)
    lags = torch.arange(taps, device=basis.device)
    auto = torch.stack(
        [torch.fft.irfft(row.conj() * spectra, n)[:, lags[:, None] - lags] for row in spectra]
    )
    system = auto.transpose(1, 2).reshape(len(basis) * taps, -1)
    targets = torch.fft.rfft(signals, n)
    cross = torch.stack([torch.fft.irfft(row.conj() * targets, n)[:, :taps] for row in spectra])
    # The channels of a panned source are copies of one another, so the system may be singular.
    system.diagonal().add_(1e-11 * system.diagonal().mean())
    filters = torch.linalg.solve(system, cross.transpose(1, 2).flatten(0, 1))
    return Convolution(filters.T.unflatten(1, (-1, taps)), basis.shape[-1]).forward(basis)
