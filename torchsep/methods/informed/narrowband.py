"""Sparse methods whose mixing model acts within each frequency bin."""

from typing import ClassVar

import torch
from torch import nn

from torchsep.algebra import power
from torchsep.errors import InputError
from torchsep.methods.base import Batch
from torchsep.methods.informed.sparse import NORM_MARGIN, LamStart, LamStop, Sparse
from torchsep.methods.informed.subbands import Subbands
from torchsep.methods.options import Iterations, WindowMs, with_options
from torchsep.methods.result import Separation
from torchsep.operators import NarrowbandMixing, squared_norm
from torchsep.operators.convolution import ridge_inverse
from torchsep.shrinkage import L1, L12
from torchsep.solvers import LeastSquares


@with_options
class Subband(Sparse):
    """Minimises `|x̃ - Ã α|² / 2 + λ P(α)` in the Gabor domain, with a step for each frequency."""

    convolutive: ClassVar[bool] = False

    n_iter: Iterations = 30
    window_ms: WindowMs = 93.0

    def own_shrinkage(self) -> nn.Module:
        return L1()

    def separate(self, batch: Batch) -> Separation:
        frame = self.frame(batch.mixture, self.window_ms, self.overlap, self.window)
        bands = Subbands(batch, frame, convolutive=self.convolutive, equalise=self.lam is None)
        fit = LeastSquares(bands.mixing, bands.target)
        first = fit.back(bands.target)
        probe = first if self.convolutive else first.narrow(2, 0, 1)
        lipschitz = squared_norm(bands.mixing, probe, dims=(1, 2), n_iter=20)
        lipschitz = torch.maximum(lipschitz, 1e-6 * lipschitz.amax(-1, keepdim=True))
        start = None if batch.init is None else bands.place(batch.init)
        solution = self.solve(batch, fit, first, 1 / (NORM_MARGIN * lipschitz), start)
        return bands.result(solution.estimate, solution.history)


@with_options
class NarrowbandLasso(Subband):
    """Narrowband Lasso (Kowalski, Vincent and Gribonval 2010)."""

    name = "narrowband-lasso"


@with_options
class NarrowbandELasso(Subband):
    """Narrowband E-Lasso: an l1,2 penalty across sources (Kowalski, Vincent and Gribonval 2010)."""

    name = "narrowband-elasso"

    lam_start: LamStart = 1.0
    lam_stop: LamStop = 0.3

    def own_shrinkage(self) -> nn.Module:
        return L12()


@with_options
class CTFLasso(Subband):
    """Lasso with a convolutive transfer function derived from the filters (Feng and Kowalski)."""

    name = "ctf-lasso"
    convolutive = True
    bytes_per_sample = 250

    n_iter: Iterations = 40
    window_ms: WindowMs = 58.0


@with_options
class NarrowbandL1(Subband):
    """The least l1 norm that fits the narrowband model exactly (Winter et al. 2007)."""

    name = "narrowband-l1"

    n_iter: Iterations = 60
    lam_stop: LamStop = 3e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lam is not None:
            raise InputError(f"lam is {self.lam}, but narrowband-l1 has no λ; use narrowband-lasso")

    def separate(self, batch: Batch) -> Separation:
        bands = Subbands(
            batch, self.frame(batch.mixture, self.window_ms, self.overlap, self.window)
        )
        assert isinstance(bands.mixing, NarrowbandMixing)
        matrices = bands.mixing.matrices
        ridge = 1e-5 * power(matrices).sum((1, 2), keepdim=True) + 1e-8
        inverse = NarrowbandMixing(ridge_inverse(matrices, ridge))
        fit = LeastSquares(bands.mixing, bands.target, back=inverse)
        start = None if batch.init is None else bands.place(batch.init)
        solution = self.solve(batch, fit, inverse(bands.target), batch.level.new_ones(()), start)
        return bands.result(solution.estimate + fit.descent(solution.estimate), solution.history)
