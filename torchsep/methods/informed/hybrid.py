"""Hybrid methods: each source is a tonal layer plus a transient one (Feng and Kowalski 2014)."""

import math
from typing import Annotated, ClassVar, Literal

import torch
from torch import Tensor, nn

from torchsep.methods.informed.sparse import LamStop
from torchsep.methods.informed.wideband import Neighbourhood, Wideband
from torchsep.methods.options import Iterations, about, with_options
from torchsep.operators import FrameUnion
from torchsep.shrinkage import L1, Layered, WindowedGroup

Balance = Annotated[
    float, about("The tonal layer's share μ of the penalty; the rest is transient.", gt=0, lt=1)
]

MUSIC_MS = (186.0, 23.0)


@with_options
class Hybrid(Wideband):
    """A wideband method over the union of a long and a short Gabor frame."""

    bytes_per_sample = 250
    speech_ms: ClassVar[tuple[float, float]]

    n_iter: Iterations = 60
    preset: Annotated[
        Literal["speech", "music"], about("Windows for speech, or longer ones for music.")
    ] = "speech"
    tonal_ms: Annotated[
        float | None, about("The tonal window, in place of the preset's.", gt=0, le=10_000)
    ] = None
    transient_ms: Annotated[
        float | None, about("The transient window, in place of the preset's.", gt=0, le=10_000)
    ] = None
    mu: Balance = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        self.transient_shrinkage = self.own_transient_shrinkage()
        if self.learnable:
            self.balance = nn.Parameter(torch.tensor(math.log(self.mu / (1 - self.mu))))

    def own_transient_shrinkage(self) -> nn.Module | None:
        """The transient layer's shrinkage, if it is not the tonal layer's."""
        return None

    def prior(self, like: Tensor) -> tuple[FrameUnion, Layered]:
        tonal, transient = MUSIC_MS if self.preset == "music" else self.speech_ms
        windows = self.tonal_ms or tonal, self.transient_ms or transient
        union = FrameUnion([self.frame(like, ms, self.overlap, self.window) for ms in windows])
        mu = self.balance.to(like).sigmoid() if self.learnable else self.mu
        # A stated λ is the paper's; a relative one is the threshold of both layers at μ = 1/2.
        total = 2 if self.lam is None else 1
        assert self.shrinkage is not None
        second = self.shrinkage if self.transient_shrinkage is None else self.transient_shrinkage
        return union, Layered(union, (self.shrinkage, second), (total * mu, total * (1 - mu)))


@with_options
class HybridLasso(Hybrid):
    """Lasso over a tonal and a transient frame (Feng and Kowalski 2014)."""

    name = "hybrid-lasso"
    speech_ms = (58.0, 3.0)

    def own_shrinkage(self) -> nn.Module:
        return L1()


@with_options
class HybridWGL(Hybrid):
    """Windowed group Lasso over a tonal and a transient frame (Feng and Kowalski 2014)."""

    name = "hybrid-wgl"
    speech_ms = (46.0, 3.0)

    lam_stop: LamStop = 0.001
    mu: Balance = 0.55
    neighbourhood: Neighbourhood = (3, 1)
    transient_neighbourhood: Neighbourhood = (1, 5)

    def own_shrinkage(self) -> nn.Module:
        return WindowedGroup(self.neighbourhood, self.learnable)

    def own_transient_shrinkage(self) -> nn.Module | None:
        if self.options["shrinkage"] is not None:
            return None
        return WindowedGroup(self.transient_neighbourhood, self.learnable)
