"""Naming the sources of a result, and keeping those that were asked for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsep.config import Config
from torchsep.errors import InputError, spelled
from torchsep.identity.directions import Array
from torchsep.identity.voices import Clip, Voices
from torchsep.methods.base import Separator
from torchsep.methods.result import Separation, map_sources
from torchsep.pipeline.auto import Auto


@dataclass(frozen=True)
class Wanted:
    """The people and the microphones that are known, and whether they limit what is kept."""

    voices: Voices | None = None
    only: bool = False
    array: Array | None = None
    toward: float | None = None

    @classmethod
    def of(
        cls,
        method: Separator,
        clips: Mapping[str, Clip],
        only: bool,
        positions: Tensor | None,
        toward: float | None,
    ) -> "Wanted | None":
        """For the results of that method, or None if nothing is known."""
        rate = method.sample_rate
        given = (method.weights, method.config) if isinstance(method, Auto) else (None, Config())
        voices = Voices(clips, rate, *given) if clips else None
        array = None if positions is None else Array(positions, rate)
        return cls(voices, only, array, toward) if voices or array else None

    @property
    def selects(self) -> bool:
        """Whether sources may be left out."""
        return self.only or self.toward is not None


def check_wanted(voices: bool, only: bool, array: bool, toward: float | None) -> None:
    """Refuse a choice by something that was not given."""
    if only and not voices:
        raise InputError(f"{spelled('only')} keeps the people of {spelled('voices')}; give those")
    if toward is not None and not (array and math.isfinite(toward)):
        raise InputError(
            f"{spelled('toward')} needs a number of degrees, and the microphones' positions in "
            f"{spelled('array')}"
        )


@dataclass(frozen=True)
class Choice:
    """What became of a recording's sources.

    Attributes:
        rows: Those that are kept, in order.
        names: Each source's person, or None.
        azimuths: (source,) degrees, if the array is known.
        absent: The people who have no source.
    """

    rows: list[int]
    names: list[str | None]
    azimuths: Tensor | None
    absent: list[str]

    @property
    def warnings(self) -> list[str]:
        """One for each person who was not found."""
        return [f"{name} is absent: no source has that voice" for name in self.absent]


class Identification:
    """Listens to the sources in consecutive blocks of one recording's result."""

    def __init__(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self._embeddings: Tensor | int = 0
        self._statistics: Tensor | int = 0

    def add(self, block: Separation) -> Separation:
        """Take in the next block, and pass it on."""
        voices, array = self._wanted.voices, self._wanted.array
        if voices is not None:
            self._embeddings = self._embeddings + voices.heard(block.sources, voices.rate)
        if array is not None:
            images = block.images
            if block.roles is not None:  # a loudspeaker's channel has no position
                images = images * (block.roles == 0).unsqueeze(-1)
            self._statistics = self._statistics + array.heard(images)
        return block

    def choice(self, count: int) -> Choice:
        """Among the first so many sources. With `only`, people keep the order of their voices."""
        voices, only, array, toward = vars(self._wanted).values()
        rows, names, azimuths, absent = list(range(count)), [None] * count, None, []
        if isinstance(self._embeddings, Tensor):
            names = voices.match(self._embeddings[:count])
            absent = [name for name in voices.names if name not in names]
            rows = [names.index(name) for name in voices.names if name in names] if only else rows
        if isinstance(self._statistics, Tensor):
            azimuths = array.azimuths(self._statistics[:count])
            if toward is not None:
                gaps = array.distances(azimuths, toward).tolist()
                rows = sorted((k for k in rows if not math.isnan(gaps[k])), key=gaps.__getitem__)[
                    :1
                ]
        return Choice(rows, [*names], azimuths, absent)


def chosen(result: Separation, choices: Sequence[Choice], selects: bool) -> Separation:
    """A batch with each item's choice. Sources that are left out become noise."""
    width = max(len(x.rows) for x in choices) if selects else result.sources.shape[1]
    rows = [[*x.rows, *[-1] * (width - len(x.rows))] for x in choices]
    if any(x.absent or any(x.names) for x in choices):
        names = [[[*x.names, None][k] for k in own] for x, own in zip(choices, rows, strict=True)]
        result = replace(result, speakers=names)
    if choices[0].azimuths is not None:
        azimuths = torch.full(result.sources.shape[:2], math.nan)
        for own, choice in zip(azimuths, choices, strict=True):
            own[: len(choice.names)] = torch.as_tensor(choice.azimuths)
        result = replace(result, azimuths=azimuths.to(result.sources))
    if not selects:
        return result
    order = torch.tensor(rows, dtype=torch.long, device=result.sources.device)
    items = torch.arange(len(order), device=order.device).unsqueeze(1)

    def taken(x: Tensor) -> Tensor:
        unknown = any(x is y for y in (result.azimuths, result.tdoas, result.pans, result.delays))
        empty = (order < 0).view(*order.shape, *[1] * (x.ndim - 2))
        return x[items, order].masked_fill(empty, math.nan if unknown else 0)

    kept = map_sources(result, taken)
    rest = result.images.sum(1) - kept.images.sum(1)
    noise = rest if result.noise is None else rest + result.noise
    return replace(kept, noise=noise, counts=(order >= 0).sum(1), layers=None)
