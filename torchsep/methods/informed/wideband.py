"""Wideband methods: `|x - A Φ* α|² / 2 + λ P(α)`, with the true convolution `A`, in time."""

from typing import Annotated, Any

from torch import nn

from torchsep.methods.base import Batch
from torchsep.methods.informed.base import LamStart, LamStop, Sparse
from torchsep.methods.informed.parts.problem import Problem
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
from torchsep.methods.informed.parts.schedule import RATIOS, solve_by_table
from torchsep.methods.options import (
    Iterations,
    Overlap,
    Window,
    WindowMs,
    about,
    options_of,
    with_options,
)
from torchsep.methods.result import Separation
from torchsep.shrinkage import L1, L12, WindowedGroup

Extent = Annotated[int, about("", ge=1, le=255)]
Neighbourhood = Annotated[tuple[Extent, Extent], about("Frames and bins of a neighbourhood.")]

_BESIDE_THE_TABLE = {"sample_rate", "cut", "snr_db", "checkpoint", "compile"}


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
    fitted: Annotated[
        bool, about("If the iteration's options are at their defaults, take fewer, fitted steps.")
    ] = True

    def own_shrinkage(self) -> nn.Module:
        return L1()

    def separate(self, batch: Batch) -> Separation:
        room = Room(batch, self, equalise=self.lam is None)
        frame = self.frame(room.target, self.window_ms, self.overlap, self.window)
        problem = in_time(room, frame, self)
        if self._follows_the_table(problem):
            loop: dict[str, Any] = {
                "checkpoint": self.checkpoint,
                "compile": self.options["compile"],
            }
            return solve_by_table(problem, **loop)
        return self.solve(problem, self.shrinkage)

    def _follows_the_table(self, problem: Problem) -> bool:
        """Only in the conditions that it was fitted in; a subclass may shrink in another way."""
        usual = options_of(WidebandLasso)
        changed = {name for name, x in usual.items() if self.options[name] != x.default}
        ratio = problem.first.shape[1] / problem.fit.target.shape[1]
        plain = type(self) is WidebandLasso and problem.start is None
        return plain and changed <= _BESIDE_THE_TABLE and RATIOS[0] <= ratio <= RATIOS[1]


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
        room = Room(batch, self, equalise=self.lam is None)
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
        room = Room(batch, self, equalise=self.lam is None)
        frame = self.frame(room.target, self.window_ms, self.overlap, self.window)
        return self.solve(in_time(room, frame, self), self.shrinkage)


@with_options
class SingleFrame(WidebandLasso):
    """A base for your own wideband method: give it a name and `own_shrinkage`."""

    n_iter: Iterations = 40
    window_ms: WindowMs = 46.0
