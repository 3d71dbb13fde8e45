"""Blind sparse methods on a convolutive transfer function (Feng and Kowalski)."""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Any, Literal

import torch
from torch import Tensor, nn

from torchsep.dsp.stft import WhitenedSTFT
from torchsep.errors import InputError
from torchsep.methods.base import Batch
from torchsep.methods.blind.base import (
    Blind,
    Statistical,
)
from torchsep.methods.blind.statistical import ILRMA, AuxIVA, Binwise, FastMNMF, FullRank
from torchsep.methods.learning import LearnableSeparator
from torchsep.methods.options import (
    Checkpoint,
    Compile,
    History,
    Iterations,
    Overlap,
    Shrinkage,
    Tolerance,
    Window,
    WindowMs,
)
from torchsep.methods.result import Separation
from torchsep.models import ctf
from torchsep.options import about, options_of, with_options
from torchsep.shrinkage import L1, Group, WindowedGroup
from torchsep.shrinkage.base import SoftShrinkage, taking_threshold
from torchsep.shrinkage.composite import Sparsest
from torchsep.solvers import PALM, geometric
from torchsep.solvers.palm import unit_kernels

STARTS = {method.name: method for method in (AuxIVA, ILRMA, FastMNMF, Binwise, FullRank)}

LamStart = Annotated[float, about("First λ; each bin of the mixture has unit power.", gt=0)]
LamStop = Annotated[float, about("Last λ.", gt=0)]


@with_options
class BlindSparse(Blind, LearnableSeparator):
    """Minimises `|X - H ⋆ S|² / 2 + λ P(S)` over sources and unit-norm kernels, by PALM."""

    bytes_per_sample = 500

    n_iter: Iterations = 40
    n_lags: Annotated[
        int, about("Length of the convolutive transfer function, in frames.", ge=1, le=64)
    ] = 3
    lam_start: LamStart = 0.3
    lam_stop: LamStop = 0.1
    sparsity: Annotated[
        float | None,
        about("Choose λ to keep this share of the coefficients.", gt=0, lt=1),
    ] = None
    start: Annotated[
        Literal["auto", "auxiva", "ilrma", "fastmnmf", "binwise", "full-rank", "random"],
        about("The method to start from, or random; auto is ilrma, or full-rank if it must be."),
    ] = "auto"
    start_iter: Annotated[
        int | None, about("Iterations of that method; by default its own.", ge=1, le=10**6)
    ] = None
    start_window_ms: Annotated[
        float | None, about("Window of that method; by default its own.", gt=0, le=10_000)
    ] = None
    inertia: Annotated[
        float, about("Inertia of the source step and of the kernel step.", ge=0, lt=1)
    ] = 0.8
    whiten: Annotated[bool, about("Whiten each bin; false only scales it to unit power.")] = True
    align: Annotated[
        bool | None, about("Align permutations at the end; by default after a random start.")
    ] = None
    window_ms: WindowMs = 256.0
    overlap: Overlap = 0.75
    window: Window = "hann"
    tol: Tolerance = None
    history: History = False
    shrinkage: Shrinkage = None
    checkpoint: Checkpoint = False
    compile: Compile = False  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shrinkage is not None:
            if self.sparsity is not None:
                raise InputError("sparsity needs the method's own shrinkage; leave one of them out")
            self.shrinkage = taking_threshold(self.shrinkage)
        if self.learnable:
            self.log_lam = nn.Parameter(torch.zeros(self.n_iter))
            self.log_step = nn.Parameter(torch.zeros(self.n_iter))

    @abstractmethod
    def own_shrinkage(self, n_bins: int) -> tuple[SoftShrinkage, float]:
        """The shrinkage that the method is named for, and the factor that its λ needs."""

    def count_sources(self, mixture: Tensor, filters: Tensor | None) -> int:
        n_sources = super().count_sources(mixture, filters)
        if self.start in STARTS:
            self._starter(n_sources, mixture.shape[-2]).count_sources(mixture, None)
        return n_sources

    def separate(self, batch: Batch) -> Separation:
        n_sources = self.count_sources(batch.mixture, None)
        frame = self.frame(batch.mixture, self.window_ms, self.overlap, self.window)
        data = WhitenedSTFT(frame(batch.mixture), decorrelate=self.whiten)
        images = None
        if self.start != "random":
            starter = self._starter(n_sources, batch.mixture.shape[1])
            images = frame(starter.separate(replace(batch, callback=None)).images)
        shrinkage, lams, steps = self._schedule(frame.n_bins, batch.level)
        solver = PALM(inertia=self.inertia, tol=self.tol, history=self.history, **self.loop)
        solution = solver(
            data.x.mT.contiguous(),
            shrinkage,
            *ctf.first_guess(data, images, n_sources, self.n_lags, self.seed),
            lams,
            steps=steps,
            callback=batch.callback,
        )
        sources, kernels = solution.state[:2]
        if self.align or (self.align is None and self.start == "random"):
            sources, kernels = ctf.aligned(data, sources, kernels)
        kernels = ctf.unwhitened(data, kernels)
        return self.result(
            frame.adjoint(ctf.images_of(sources, kernels)),
            kernels=unit_kernels(kernels),
            objective=solution.history,
        )

    def _schedule(self, n_bins: int, like: Tensor) -> tuple[nn.Module, Tensor, Tensor | None]:
        """The shrinkage, and each iteration's λ and factor on the sources' step."""
        own, factor = self.own_shrinkage(n_bins)
        shrinkage: nn.Module = own if self.sparsity is None else Sparsest(own, self.sparsity)
        if self.shrinkage is not None:
            shrinkage, factor = self.shrinkage, 1
        first, last = (like.new_full((), factor * lam) for lam in (self.lam_start, self.lam_stop))
        lams = geometric(first, last, self.n_iter, self.n_iter // 2 if self.tol else 0)
        if not self.learnable:
            return shrinkage, lams, None
        return shrinkage, lams * self.log_lam.to(lams).exp(), self.log_step.to(lams).exp()

    def _starter(self, n_sources: int, n_mics: int) -> Statistical:
        automatic = "ilrma" if n_sources <= n_mics else "full-rank"
        method = STARTS[automatic if self.start == "auto" else self.start]
        stated = {"n_iter": self.start_iter, "window_ms": self.start_window_ms}
        given: dict[str, Any] = {name: value for name, value in stated.items() if value}
        if "checkpoint" in options_of(method):
            given["checkpoint"] = self.checkpoint
        return method(sample_rate=self.sample_rate, n_sources=n_sources, seed=self.seed, **given)


@with_options
class CPALM(BlindSparse):
    """Convolutive PALM: an l1 penalty on the sources of a CTF model (Feng and Kowalski)."""

    name = "c-palm"

    def own_shrinkage(self, n_bins: int) -> tuple[SoftShrinkage, float]:
        return L1(), 1


@with_options
class CIVA(BlindSparse):
    """Convolutive IVA: all bins of a frame are one group (Feng and Kowalski)."""

    name = "civa"

    def own_shrinkage(self, n_bins: int) -> tuple[SoftShrinkage, float]:
        return Group(-1), n_bins**0.5


@with_options
class LCIVA(BlindSparse):
    """Local convolutive IVA: a band of neighbouring bins is a group (Feng and Kowalski)."""

    name = "lciva"

    band: Annotated[float, about("Width of the band, as a share of all bins.", gt=0, le=1)] = 0.1

    def own_shrinkage(self, n_bins: int) -> tuple[SoftShrinkage, float]:
        if self.band == 1:
            return Group(-1), n_bins**0.5
        return WindowedGroup((1, 2 * int(self.band * n_bins / 2) + 1)), 1
