"""Wideband methods: `|x - A Φ* α|² / 2 + λ P(α)`, with the true convolution `A`, in time."""

from typing import Annotated, Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from torchsep.algebra import per_item
from torchsep.errors import InputError
from torchsep.methods.base import Batch
from torchsep.methods.informed.base import LamStart, LamStop
from torchsep.methods.informed.parts import Problem
from torchsep.methods.informed.parts.room import (
    Room,
    Wideband,
    in_time,
)
from torchsep.methods.options import Iterations, Overlap, Window, WindowMs
from torchsep.methods.result import Separation
from torchsep.options import about, options_of, with_options
from torchsep.shrinkage import L1, L12, WindowedGroup
from torchsep.solvers.proximal import scheduled

Extent = Annotated[int, about("", ge=1, le=255)]
Neighbourhood = Annotated[tuple[Extent, Extent], about("Frames and bins of a neighbourhood.")]

# The options that leave the conditions as the table was fitted in.
_BESIDE_THE_TABLE = {
    "sample_rate",
    "cut",
    "snr_db",
    "history",
    "learnable",
    "weights",
    "checkpoint",
    "compile",
}

#: Sources for each microphone. With fewer, steps this long would overshoot.
RATIOS = (1.5, 3)
#: `python -m benchmarks.schedule` fits this table.
#: log λ as a share of the largest coefficient, the step, its growth with the ratio over 2, the
#: momentum, and the memory of the last residual.
TABLE = (
    (-2.09, 1.41, 0.1, 0.52, 0.0),
    (-2.21, 2.29, -0.15, 0.51, 0.42),
    (-2.82, 2.63, 0.19, 0.13, 0.41),
    (-3.2, 2.03, 0.14, 0.74, 0.57),
    (-2.87, 2.43, 0.19, 0.99, 0.82),
    (-2.86, 2.01, 0.7, 1.29, 0.65),
    (-3.25, 1.76, 0.12, 1.16, 0.49),
    (-3.37, 1.78, 0.11, 0.85, 0.4),
    (-4.24, 2.26, 0.08, 0.65, 0.37),
    (-4.11, 2.06, 0.44, 1.01, 0.71),
    (-4.85, 2.42, 0.03, 0.5, 0.5),
)


@with_options
class SingleFrame(Wideband):
    """A wideband method over one frame. For your own, give it a name and `own_shrinkage`."""

    name = "single-frame"

    window_ms: WindowMs = 46.0

    def own_shrinkage(self) -> nn.Module:
        return L1()

    def problem(self, batch: Batch) -> Problem:
        """The data term."""
        room = Room(batch, self, equalise=self.lam is None)
        frame = self.frame(room.target, self.window_ms, self.overlap, self.window)
        return in_time(room, frame, self)

    def separate(self, batch: Batch) -> Separation:
        return self.solve(self.problem(batch), self.shrinkage)


@with_options
class WidebandLasso(SingleFrame):
    """Wideband Lasso: an l1 penalty (Kowalski, Vincent and Gribonval 2010)."""

    name = "wideband-lasso"
    unstated: ClassVar[dict[str, Any]] = {"n_iter": 28, "solver": "fista"}

    n_iter: Annotated[
        int | None, about("Iterations; by default 11 if fitted, and else 28.", ge=1, le=10**6)
    ] = None  # type: ignore[assignment]
    solver: Annotated[
        Literal["fitted", "ista", "fista", "nesterov"] | None,
        about("fitted, ista, fista or nesterov; by default fitted where it was, and else fista."),
    ] = None  # type: ignore[assignment]
    window_ms: WindowMs = 58.0
    fitted: Annotated[bool, about("Whether the default solver may be the fitted one.")] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        usual = options_of(WidebandLasso)
        changed = {name for name, x in usual.items() if self.options[name] != x.default}
        changed -= _BESIDE_THE_TABLE
        if self.solver == "fitted":
            changed -= {"solver", "n_iter"} if self.n_iter == len(TABLE) else {"solver"}
            if changed:
                raise InputError(
                    f"the fitted solver has its own {len(TABLE)} steps for the default settings; "
                    f"leave out {', '.join(sorted(changed))}, or choose fista"
                )
        # A subclass may shrink in another way.
        fits = not changed and (type(self) is WidebandLasso or self.solver == "fitted")
        self.table: Tensor | None
        self.register_buffer("table", torch.tensor(TABLE) if fits else None, self.learnable)
        self.register_load_state_dict_pre_hook(_keep_the_trained_solver)

    def options_used(self, filters: Tensor | None) -> dict[str, Any]:
        assert filters is not None
        usual = RATIOS[0] <= filters.shape[-2] / filters.shape[-3] <= RATIOS[1]
        if self.table is not None and (usual or self.solver == "fitted"):
            return self.options | {"solver": "fitted", "n_iter": len(TABLE)}
        return self.options | {"solver": self.solver, "n_iter": self.n_iter}

    def separate(self, batch: Batch) -> Separation:
        if batch.init is not None and self.solver == "fitted":
            raise InputError("init was given, but the fitted solver starts from zero; choose fista")
        if batch.init is not None or self.options_used(batch.filters)["solver"] != "fitted":
            return super().separate(batch)
        assert self.table is not None
        problem = self.problem(batch)
        fit, (largest, least) = problem.fit, problem.lam_range(1, 1, 0, None)
        logs, sizes, growths, momenta, memories = self.table.to(largest).unbind(1)
        sizes = sizes + growths * (problem.first.shape[1] / fit.target.shape[1] - 2)
        if self.learnable:
            log_lam, log_step = (x[: len(logs)].to(logs) for x in (self.log_lam, self.log_step))
            logs, sizes = logs + log_lam, sizes * log_step.exp()
        lams = torch.maximum(per_item(logs.exp(), largest.unsqueeze(0)) * largest, least)
        rows, start = (lams, sizes, momenta, memories), torch.zeros_like(problem.first)
        loop = {"callback": batch.callback, **self.loop}
        return problem.result(scheduled(fit, L1(), start, rows, self.history, **loop))


def _keep_the_trained_solver(
    layer: WidebandLasso, state: dict[str, Any], prefix: str, *_: object
) -> None:
    """Steps that were learned without a table belong to FISTA."""
    if layer.learnable and layer.solver != "fitted" and f"{prefix}table" not in state:
        layer.table = None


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
