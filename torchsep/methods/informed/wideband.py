"""Wideband methods: the data term is the true convolution, in the time domain."""

from abc import abstractmethod
from typing import Annotated

import torch
from torch import Tensor, nn

from torchsep.algebra import floor_of
from torchsep.errors import InputError
from torchsep.methods.base import Batch
from torchsep.methods.informed.room import Room, RoomMethod
from torchsep.methods.informed.sparse import NORM_MARGIN, LamStart, LamStop, Sparse
from torchsep.methods.options import Iterations, Overlap, Window, WindowMs, about, with_options
from torchsep.methods.result import Separation
from torchsep.operators import FrameUnion, GaborFrame, squared_norm
from torchsep.shrinkage import L1, L12, WindowedGroup
from torchsep.solvers import LeastSquares

Extent = Annotated[int, about("", ge=1, le=255)]
Neighbourhood = Annotated[tuple[Extent, Extent], about("Frames and bins of a neighbourhood.")]

# The preconditioned Lipschitz constant is 1, and FISTA stays stable up to a step of 4/3.
_LONG_STEP = 1.3
_NOISE_THRESHOLD = 1.0  # least threshold, in standard deviations of the noise


@with_options
class Wideband(Sparse, RoomMethod):
    """Minimises `|x - A Φ* α|² / 2 + λ P(α)` over the coefficients α of the dry sources."""

    precondition: Annotated[
        bool, about("Step along A*(AA* + εI)⁻¹; false gives the papers' plain iteration.")
    ] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.precondition and self.lam is not None:
            raise InputError(
                f"lam is {self.lam}, but a stated λ belongs to the papers' plain iteration; "
                "set precondition to false as well, or use lam_stop"
            )

    @abstractmethod
    def prior(self, like: Tensor) -> tuple[GaborFrame | FrameUnion, nn.Module | None]:
        """The frame for signals such as `like`, and its shrinkage if not `self.shrinkage`."""

    def separate(self, batch: Batch) -> Separation:
        room = Room(batch, self.cut, equalise=self.lam is None)
        frame, shrinkage = self.prior(room.target)
        n_layers = len(frame.frames) if isinstance(frame, FrameUnion) else 1
        model = room.mixing @ frame.H
        if self.precondition:
            inverse, noise = self.inverse(batch, room)
            fit = LeastSquares(model, room.target, room.mask, back=frame @ inverse)
            first = fit.back(room.target)
            stride = _LONG_STEP if self.solver == "fista" else 1
            step = room.target.new_full((), stride / n_layers)
            n_sources = first.shape[1]
            lam_floor = _NOISE_THRESHOLD * (noise / n_sources).clamp_min(floor_of(noise)).sqrt()
        else:
            fit = LeastSquares(model, room.target, room.mask)
            first = fit.back(room.target)
            step, lam_floor = 1 / (NORM_MARGIN * squared_norm(model, first, n_iter=50)), None

        start = None if batch.init is None else frame(room.place(batch.init)) / n_layers
        solution = self.solve(batch, fit, first, step, start, shrinkage, lam_floor)
        if isinstance(frame, FrameUnion):
            layers = torch.stack(frame.synthesise_layers(solution.estimate))
        else:
            layers = frame.adjoint(solution.estimate).unsqueeze(0)
        if self.precondition:  # one last step gives back what the threshold took from the fit
            residual = (room.target - room.mixing(layers.sum(0))) * room.mask
            layers = layers + inverse(residual) / n_layers
        return room.result(
            layers.sum(0),
            layers=room.dry(layers).transpose(0, 1) if n_layers > 1 else None,
            objective=solution.history,
        )


@with_options
class SingleFrame(Wideband):
    """A wideband method with one Gabor frame."""

    window_ms: WindowMs = 46.0

    def prior(self, like: Tensor) -> tuple[GaborFrame, None]:
        return self.frame(like, self.window_ms, self.overlap, self.window), None


@with_options
class WidebandLasso(SingleFrame):
    """Wideband Lasso: an l1 penalty (Kowalski, Vincent and Gribonval 2010)."""

    name = "wideband-lasso"

    n_iter: Iterations = 28
    window_ms: WindowMs = 58.0

    def own_shrinkage(self) -> nn.Module:
        return L1()


@with_options
class WidebandELasso(SingleFrame):
    """Wideband E-Lasso: an l1,2 penalty across sources (Kowalski, Vincent and Gribonval 2010)."""

    name = "wideband-elasso"

    n_iter: Iterations = 24
    window_ms: WindowMs = 64.0
    overlap: Overlap = 0.75
    window: Window = "hann"
    lam_start: LamStart = 0.3
    lam_stop: LamStop = 0.01

    def own_shrinkage(self) -> nn.Module:
        return L12()


@with_options
class WidebandWGL(SingleFrame):
    """Wideband windowed group Lasso (Feng and Kowalski 2014)."""

    name = "wideband-wgl"

    neighbourhood: Neighbourhood = (3, 1)

    def own_shrinkage(self) -> nn.Module:
        return WindowedGroup(self.neighbourhood, self.learnable)
