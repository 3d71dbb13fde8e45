"""The default method."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import torch
from torch import Tensor

from torchsep import hardware
from torchsep.algebra import power
from torchsep.errors import InputError
from torchsep.methods.base import Batch, Separator
from torchsep.methods.blind.base import MAX_SOURCES, RefMic, with_mixture
from torchsep.methods.blind.cascade import Cascade
from torchsep.methods.greedy.directions import directions_of
from torchsep.methods.greedy.stereo_mp import StereoMP
from torchsep.methods.informed.hybrid import HybridWGL
from torchsep.methods.informed.unrolled import Unrolled
from torchsep.methods.options import Checkpoint, Compile, Learnable, Seed, about, with_options
from torchsep.methods.result import Separation, concatenate

_PAN_WINDOW_MS = 64
_PANNED_BELOW = 0.04


@with_options
class Auto(Separator):
    """The best measured method for what was given.

    With filters it is `unrolled`, or `hybrid-wgl` if there are enough microphones to invert them.
    Without, a panned stereo mix gets its pans from a matching pursuit and then goes the same way;
    any other recording goes through a cascade of blind methods.
    """

    name = "auto"
    needs = "filters, or 2+ mics"

    n_sources: Annotated[
        int | None,
        about(
            "Sources, if there are no filters; by default estimated in a panned mix, and else as "
            "many as microphones.", ge=1, le=64,
        ),
    ] = None  # fmt: skip
    ref_mic: RefMic = 0
    seed: Seed = 1
    weights: Annotated[str | Path | None, about("Your own weights for `unrolled`.")] = None
    learnable: Learnable = False
    checkpoint: Checkpoint = False
    compile: Compile = False  # type: ignore[assignment]

    def __post_init__(self) -> None:
        super().__post_init__()
        rate, count = self.sample_rate, self.n_sources and min(self.n_sources, MAX_SOURCES)
        loop: dict[str, Any] = {"checkpoint": self.checkpoint, "compile": self.options["compile"]}
        self.learned = Unrolled(
            sample_rate=rate, weights=self.weights, learnable=self.learnable, **loop
        )
        self.hybrid = HybridWGL(sample_rate=rate, **loop)
        self.cascade = Cascade(
            sample_rate=rate, n_sources=count, ref_mic=self.ref_mic, seed=self.seed
        )
        self.pursuit = StereoMP(sample_rate=rate, n_sources=count, max_delay=0)

    def _choice(self, filters: Tensor | None) -> Separator:
        if filters is None:
            return self.cascade
        n_mics, n_sources = filters.shape[-3:-1]
        wants_network = self.learnable or self.weights is not None
        return self.learned if n_sources > n_mics or wants_network else self.hybrid

    def count_sources(self, mixture: Tensor, filters: Tensor | None) -> int:
        count = self._choice(filters).count_sources(mixture, filters)
        if self.n_sources not in (None, count):
            most = (
                f"blind separation takes {MAX_SOURCES}"
                if filters is None
                else f"the filters have {count}"
            )
            raise InputError(f"n_sources is {self.n_sources}, but {most}")
        return count

    def working_length(self, length: int, filters: Tensor | None) -> int:
        return self._choice(filters).working_length(length, filters)

    def memory(self, mixture: Tensor, filters: Tensor | None) -> int:
        return self._choice(filters).memory(mixture, filters)

    def separate(self, batch: Batch) -> Separation:
        if batch.filters is not None:
            return self._choice(batch.filters).separate(batch)
        if batch.mixture.shape[1] != 2 or not hardware.has_values(batch.mixture):
            return self.cascade.separate(batch)
        panned = self.is_panned(batch.mixture).tolist()
        if not any(panned):
            return self.cascade.separate(batch)
        # The number of sources may differ between panned items, so they go one at a time.
        routes = (self._separate_panned if flag else self.cascade.separate for flag in panned)
        return concatenate([route(batch.item(index)) for index, route in enumerate(routes)])

    @torch.no_grad()
    def is_panned(self, mixture: Tensor) -> Tensor:
        """(batch,): whether the channels of (batch, 2, time) differ in level, but not in phase."""
        left, right = self.frame(mixture, _PAN_WINDOW_MS)(mixture).flatten(2).unbind(1)
        total = power(left) + power(right)
        strong = total.topk(max(2, total.shape[1] // 10)).indices
        phase, balance = (
            (x / (total + 1e-12)).gather(1, strong)
            for x in (2 * (left * right.conj()).imag, power(left) - power(right))
        )
        quartile = phase.abs().kthvalue(max(1, phase.shape[1] // 4)).values
        return quartile + 1e-4 < _PANNED_BELOW * balance.std(1)

    def _separate_panned(self, batch: Batch) -> Separation:
        with torch.no_grad():
            found, atoms = self.pursuit.locate(batch)
        gains = torch.stack([found.pans.cos(), found.pans.sin()], 1).unsqueeze(-1)
        images = self._choice(gains).separate(replace(batch, filters=gains)).images
        return self.cascade.result(
            with_mixture(images, batch.mixture),
            pans=found.pans,
            delays=found.delays,
            directions=directions_of(atoms),
        )
