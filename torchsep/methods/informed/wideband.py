"""Wideband methods: `|x - A Φ* α|² / 2 + λ P(α)`, with the true convolution `A`, in time."""

from typing import Annotated

from torch import nn

from torchsep.methods.base import Batch
from torchsep.methods.informed.base import LamStart, LamStop, Sparse
from torchsep.methods.informed.parts.room import (
    Cut,
    Precondition,
    Ridge,
    Room,
    SnrDb,
    circle_length,
    in_time,
    same_circle,
)
from torchsep.methods.options import Iterations, Overlap, Window, WindowMs, about, with_options
from torchsep.methods.result import Separation
from torchsep.shrinkage import L1, L12, WindowedGroup

Extent = Annotated[int, about("", ge=1, le=255)]
Neighbourhood = Annotated[tuple[Extent, Extent], about("Frames and bins of a neighbourhood.")]


@with_options
class WidebandLasso(Sparse):
    """Wideband Lasso: an l1 penalty (Kowalski, Vincent and Gribonval 2010)."""

    name = "wideband-lasso"
    working_length, call_shape = circle_length, same_circle

    n_iter: Iterations = 28
    window_ms: WindowMs = 58.0
    cut: Cut = True
    ridge: Ridge = 3e-4
    snr_db: SnrDb = None
    precondition: Precondition = True

    def own_shrinkage(self) -> nn.Module:
        return L1()

    def separate(self, batch: Batch) -> Separation:
        room = Room(batch, self.cut, equalise=self.lam is None)
        frame = self.frame(room.target, self.window_ms, self.overlap, self.window)
        return self.solve(in_time(room, frame, self), self.shrinkage)


@with_options
class WidebandELasso(Sparse):
    """Wideband E-Lasso: an l1,2 penalty across sources (Kowalski, Vincent and Gribonval 2010)."""

    name = "wideband-elasso"
    working_length, call_shape = circle_length, same_circle

    n_iter: Iterations = 24
    window_ms: WindowMs = 64.0
    overlap: Overlap = 0.75
    window: Window = "hann"
    lam_start: LamStart = 0.3
    lam_stop: LamStop = 0.01
    cut: Cut = True
    ridge: Ridge = 3e-4
    snr_db: SnrDb = None
    precondition: Precondition = True

    def own_shrinkage(self) -> nn.Module:
        return L12()

    def separate(self, batch: Batch) -> Separation:
        room = Room(batch, self.cut, equalise=self.lam is None)
        frame = self.frame(room.target, self.window_ms, self.overlap, self.window)
        return self.solve(in_time(room, frame, self), self.shrinkage)


@with_options
class WidebandWGL(Sparse):
    """Wideband windowed group Lasso (Feng and Kowalski 2014)."""

    name = "wideband-wgl"
    working_length, call_shape = circle_length, same_circle

    window_ms: WindowMs = 46.0
    neighbourhood: Neighbourhood = (3, 1)
    cut: Cut = True
    ridge: Ridge = 3e-4
    snr_db: SnrDb = None
    precondition: Precondition = True

    def own_shrinkage(self) -> nn.Module:
        return WindowedGroup(self.neighbourhood, self.learnable)

    def separate(self, batch: Batch) -> Separation:
        room = Room(batch, self.cut, equalise=self.lam is None)
        frame = self.frame(room.target, self.window_ms, self.overlap, self.window)
        return self.solve(in_time(room, frame, self), self.shrinkage)


@with_options
class SingleFrame(WidebandLasso):
    """A base for your own wideband method: give it a name and `own_shrinkage`."""

    n_iter: Iterations = 40
    window_ms: WindowMs = 46.0
