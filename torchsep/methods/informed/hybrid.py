"""Hybrid methods: each source is a tonal layer plus a transient one (Feng and Kowalski 2014).

They minimise `|x - A (Φ₁* α₁ + Φ₂* α₂)|² / 2 + λ (μ P(α₁) + (1 - μ) P(α₂))`.
"""

import math
from typing import Annotated, Literal

import torch
from torch import Tensor, nn

from torchsep.methods.base import Batch
from torchsep.methods.informed.base import LamStop, Sparse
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
from torchsep.methods.informed.wideband import Neighbourhood
from torchsep.methods.options import Iterations, about, with_options
from torchsep.methods.result import Separation
from torchsep.operators import FrameUnion
from torchsep.shrinkage import L1, Layered, WindowedGroup

Balance = Annotated[
    float, about("The tonal layer's share μ of the penalty; the rest is transient.", gt=0, lt=1)
]
Preset = Annotated[
    Literal["speech", "music"], about("Windows for speech, or longer ones for music.")
]
TonalMs = Annotated[
    float | None, about("The tonal window, in place of the preset's.", gt=0, le=10_000)
]
TransientMs = Annotated[
    float | None, about("The transient window, in place of the preset's.", gt=0, le=10_000)
]

MUSIC_MS = (186.0, 23.0)


@with_options
class HybridLasso(Sparse):
    """Lasso over a tonal and a transient frame (Feng and Kowalski 2014)."""

    name = "hybrid-lasso"
    bytes_per_sample = 250
    speech_ms = (58.0, 3.0)
    working_length, call_shape = circle_length, same_circle

    n_iter: Iterations = 60
    preset: Preset = "speech"
    tonal_ms: TonalMs = None
    transient_ms: TransientMs = None
    mu: Balance = 0.5
    cut: Cut = True
    ridge: Ridge = 3e-4
    snr_db: SnrDb = None
    precondition: Precondition = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.balance = _logit(self.mu) if self.learnable else None
        self.transient_shrinkage = self.own_transient_shrinkage()

    def own_transient_shrinkage(self) -> nn.Module | None:
        """The transient layer's shrinkage, if it is not the tonal layer's."""
        return None

    def own_shrinkage(self) -> nn.Module:
        return L1()

    def separate(self, batch: Batch) -> Separation:
        return _in_two_layers(self, batch)


@with_options
class HybridWGL(Sparse):
    """Windowed group Lasso over a tonal and a transient frame (Feng and Kowalski 2014)."""

    name = "hybrid-wgl"
    bytes_per_sample = 250
    speech_ms = (46.0, 3.0)
    working_length, call_shape = circle_length, same_circle

    n_iter: Iterations = 60
    preset: Preset = "speech"
    tonal_ms: TonalMs = None
    transient_ms: TransientMs = None
    mu: Balance = 0.55
    lam_stop: LamStop = 0.001
    neighbourhood: Neighbourhood = (3, 1)
    transient_neighbourhood: Neighbourhood = (1, 5)
    cut: Cut = True
    ridge: Ridge = 3e-4
    snr_db: SnrDb = None
    precondition: Precondition = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.balance = _logit(self.mu) if self.learnable else None
        self.transient_shrinkage = None
        if self.options["shrinkage"] is None:
            self.transient_shrinkage = WindowedGroup(self.transient_neighbourhood, self.learnable)

    def own_shrinkage(self) -> nn.Module:
        return WindowedGroup(self.neighbourhood, self.learnable)

    def separate(self, batch: Batch) -> Separation:
        return _in_two_layers(self, batch)


#: A base for your own hybrid method: give it a name and `own_shrinkage`.
Hybrid = HybridLasso


def _in_two_layers(method: HybridLasso | HybridWGL, batch: Batch) -> Separation:
    room = Room(batch, method, equalise=method.lam is None)
    union = _two_frames(method, room.target)
    return method.solve(in_time(room, union, method), _layered(method, union))


def _logit(share: float) -> nn.Parameter:
    return nn.Parameter(torch.tensor(math.log(share / (1 - share))))


def _two_frames(method: HybridLasso | HybridWGL, like: Tensor) -> FrameUnion:
    tonal, transient = MUSIC_MS if method.preset == "music" else method.speech_ms
    windows = method.tonal_ms or tonal, method.transient_ms or transient
    return FrameUnion([method.frame(like, ms, method.overlap, method.window) for ms in windows])


def _layered(method: HybridLasso | HybridWGL, union: FrameUnion) -> Layered:
    """The method's shrinkage on the tonal layer, and on the transient one unless it has its own."""
    transient = method.transient_shrinkage
    assert method.shrinkage is not None
    mu = (
        method.mu if method.balance is None else method.balance.to(union.frames[0].window).sigmoid()
    )
    # A stated λ is the paper's; a relative one is the threshold of both layers at μ = 1/2.
    total = 2 if method.lam is None else 1
    parts = method.shrinkage, method.shrinkage if transient is None else transient
    return Layered(union, parts, (total * mu, total * (1 - mu)))
