"""Sparse methods whose mixing model acts within each frequency bin of a Gabor frame."""

import math
from typing import Annotated

from torch import nn

from torchsep.errors import InputError
from torchsep.methods.base import Batch
from torchsep.methods.frames import window_size
from torchsep.methods.informed.base import LamStart, LamStop, Sparse
from torchsep.methods.informed.parts.gabor_domain import GaborDomain, same_length
from torchsep.methods.informed.parts.problem import Problem
from torchsep.methods.informed.parts.room import Ridge
from torchsep.methods.options import Iterations, WindowMs, about, with_options
from torchsep.methods.result import Separation
from torchsep.shrinkage import L1, L12

Whiten = Annotated[
    bool, about("Precondition each bin; false, or a stated lam, gives the paper's plain iteration.")
]


@with_options
class NarrowbandLasso(Sparse):
    """Narrowband Lasso (Kowalski, Vincent and Gribonval 2010)."""

    name = "narrowband-lasso"
    call_shape = same_length

    n_iter: Iterations = 30
    window_ms: WindowMs = 93.0
    whiten: Whiten = True
    ridge: Ridge = 1e-3

    def own_shrinkage(self) -> nn.Module:
        return L1()

    def separate(self, batch: Batch) -> Separation:
        return self.solve(_in_each_bin(self, batch), self.shrinkage)


@with_options
class NarrowbandELasso(Sparse):
    """Narrowband E-Lasso: an l1,2 penalty across sources (Kowalski, Vincent and Gribonval 2010)."""

    name = "narrowband-elasso"
    call_shape = same_length

    n_iter: Iterations = 30
    window_ms: WindowMs = 93.0
    lam_start: LamStart = 1.0
    lam_stop: LamStop = 0.3
    whiten: Whiten = True
    ridge: Ridge = 1e-3

    def own_shrinkage(self) -> nn.Module:
        return L12()

    def separate(self, batch: Batch) -> Separation:
        return self.solve(_in_each_bin(self, batch), self.shrinkage)


@with_options
class CTFLasso(Sparse):
    """Lasso with a convolutive transfer function derived from the filters (Feng and Kowalski)."""

    name = "ctf-lasso"
    bytes_per_sample = 250

    n_iter: Iterations = 40
    window_ms: WindowMs = 58.0

    def call_shape(self, working: int, taps: int) -> tuple[int, int]:
        """Filters that span equally many frames have kernels of one shape."""
        hop = window_size(self.window_ms, self.sample_rate) * (1 - self.overlap)
        return working, math.ceil(taps / hop)

    def own_shrinkage(self) -> nn.Module:
        return L1()

    def separate(self, batch: Batch) -> Separation:
        frame = self.frame(batch.mixture, self.window_ms, self.overlap, self.window)
        domain = GaborDomain(batch, frame, convolutive=True, equalise=self.lam is None)
        return self.solve(domain.least_squares(), self.shrinkage)


@with_options
class NarrowbandL1(Sparse):
    """The least l1 norm that fits the narrowband model exactly (Winter et al. 2007)."""

    name = "narrowband-l1"
    call_shape = same_length

    n_iter: Iterations = 60
    window_ms: WindowMs = 93.0
    lam_stop: LamStop = 3e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lam is not None:
            raise InputError(f"lam is {self.lam}, but narrowband-l1 has no λ; use narrowband-lasso")

    def own_shrinkage(self) -> nn.Module:
        return L1()

    def separate(self, batch: Batch) -> Separation:
        frame = self.frame(batch.mixture, self.window_ms, self.overlap, self.window)
        domain = GaborDomain(batch, frame)
        return self.solve(domain.exact_fit(), self.shrinkage)


def _in_each_bin(method: NarrowbandLasso | NarrowbandELasso, batch: Batch) -> Problem:
    frame = method.frame(batch.mixture, method.window_ms, method.overlap, method.window)
    domain = GaborDomain(batch, frame, equalise=method.lam is None)
    whitened = method.whiten and method.lam is None
    return domain.preconditioned(method.ridge) if whitened else domain.least_squares()


#: A base for your own narrowband method: give it a name and `own_shrinkage`.
Subband = NarrowbandLasso
