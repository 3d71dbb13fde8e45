"""Recordings of any length, in overlapping chunks, so that memory does not grow with them."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsep.errors import InputError
from torchsep.jobs.anchor import gather_anchor, match
from torchsep.methods import inputs
from torchsep.methods.base import Progress, Separator
from torchsep.methods.inputs import ArrayLike
from torchsep.methods.registry import create_for
from torchsep.methods.result import Separation

#: Opens a recording at its start, and gives a function that reads its next (mic, count) samples.
Opener = Callable[[], AbstractContextManager[Callable[[int], Tensor]]]

_WORKING_BYTES = 700 << 20
_SECONDS = (10, 40)  # least and most that are separated at once
_CONTEXT_SECONDS = 0.25  # at each end of a chunk, besides the filters' length
_FADE_SECONDS = 0.1
_ANCHOR_SHARE = 0.3


@dataclass(frozen=True)
class Chunking:
    """How a recording is cut up, in samples.

    Attributes:
        size: Of a chunk.
        lead: At its start, dropped for want of context.
        fade: Then faded in, as the chunk before fades out.
        trail: At its end, dropped: a source there has not yet rung out in the chunk.
        anchor: Separated along with each chunk, if the filters are not known.
    """

    size: int
    lead: int = 0
    fade: int = 0
    trail: int = 0
    anchor: int = 0

    @property
    def overlap(self) -> int:
        """Samples that two chunks share."""
        return self.lead + self.fade + self.trail


def plan_chunks(
    method: Separator, n_mics: int, length: int, filters: Tensor | None, seconds: float | None
) -> Chunking:
    """Chunks of equal size, `seconds` or less; by default what fits in a fixed working memory."""
    rate, taps = method.sample_rate, 0 if filters is None else filters.shape[-1]
    memory = method.memory(torch.empty(n_mics, length, device="meta"), filters)
    if seconds is None:
        fits = _WORKING_BYTES / (memory * rate)
        seconds = min(max(fits, _SECONDS[0]), _SECONDS[1])
    elif not 2 <= seconds < math.inf:
        raise InputError(f"chunk_seconds is {seconds}; it must be at least 2")
    context = round(_CONTEXT_SECONDS * rate)
    plan = Chunking(0, context, round(_FADE_SECONDS * rate), context + taps)
    most = max(round(seconds * rate), 3 * plan.overlap)
    if length <= most:
        return Chunking(length)
    anchor = round(_ANCHOR_SHARE * most) if filters is None else 0
    count = math.ceil((length - plan.overlap) / (most - anchor - plan.overlap))
    size = math.ceil((length - plan.overlap) / count) + plan.overlap
    return replace(plan, size=size, anchor=anchor)


def stream(
    method: Separator,
    open_: Opener,
    length: int,
    filters: Tensor | None,
    plan: Chunking,
    progress: Progress,
) -> Iterator[Separation]:
    """Consecutive blocks of the separation of one recording."""
    hop = plan.size - plan.overlap
    count = math.ceil((length - plan.overlap) / hop)
    separate = method.forward if not plan.anchor else _Anchored(method, open_, length, plan.anchor)
    tail = None
    with open_() as read:
        chunk = read(plan.overlap)
        for index in range(count):
            chunk = torch.cat([chunk[:, chunk.shape[-1] - plan.overlap :], read(hop)], -1)

            def report(share: float, index: int = index) -> None:
                progress((index + share) / count)

            result = separate(chunk, filters, progress=report)
            if count == 1:
                yield result
                return
            both = torch.cat([result.sources.unsqueeze(1), result.images], 1)
            if tail is not None:
                both = both[..., plan.lead :]
                ramp = torch.linspace(0, math.pi / 2, plan.fade).sin().square().to(both)
                both[..., : plan.fade] = torch.lerp(tail, both[..., : plan.fade], ramp)
            if index + 1 < count:
                kept = both.shape[-1] - plan.fade - plan.trail
                both, tail = both[..., :kept], both[..., kept : kept + plan.fade]
            yield replace(result, sources=both[:, 0], images=both[:, 1:], layers=None)


class _Anchored:
    """Separates each chunk after the anchor, and puts the sources in the order of the first."""

    def __init__(self, method: Separator, open_: Opener, length: int, size: int) -> None:
        self.method = method
        self.reference: Tensor | None = None
        with open_() as read:
            self.anchor = gather_anchor(read, length, method.sample_rate, size)

    def __call__(self, chunk: Tensor, filters: Tensor | None, *, progress: Progress) -> Separation:
        width = self.anchor.shape[-1]
        result = self.method.forward(torch.cat([self.anchor, chunk], -1), progress=progress)
        heard = result.images[..., :width]
        if self.reference is None:
            self.reference = torch.zeros_like(heard)
            order = torch.arange(len(heard), device=heard.device)
            if self.method.options["n_sources"] is None:  # estimate it once
                self.method = type(self.method)(**self.method.options | {"n_sources": len(heard)})
        else:
            order = match(self.reference, heard)
        self.reference += heard[order]
        sources, images = result.sources[order, width:], result.images[order, :, width:]
        return replace(result, sources=sources, images=images)


@torch.no_grad()
def separate_in_chunks(
    mixture: ArrayLike,
    filters: ArrayLike | None = None,
    *,
    sample_rate: int,
    method: str = "auto",
    n_sources: int | None = None,
    chunk_seconds: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Separation:
    """`separate` for one recording of any length, without gradients.

    Args:
        mixture: (mic, time).
        filters: (mic, source, tap), if known.
        sample_rate: Of both, in Hz.
        method: A name from `torchsep methods`.
        n_sources: How many sources there are, when the filters are not known.
        chunk_seconds: The most to separate at once; by default 10 to 40, by the memory needed.
        progress: Called with the share of the work done, from 0 to 1.
        **options: For the method's constructor.
    """
    x = inputs.as_mixture(mixture)
    known = None if filters is None else inputs.as_filters(filters, x)
    if inputs.batch_shape(x, known):
        raise InputError(f"mixture has shape {tuple(x.shape)}; pass one recording, in one room")
    n_filtered = None if known is None else known.shape[1]
    layer = create_for(method, n_sources, n_filtered, {"sample_rate": sample_rate} | options)

    def open_() -> AbstractContextManager[Callable[[int], Tensor]]:
        rest = x

        def read(count: int) -> Tensor:
            nonlocal rest
            block, rest = rest[:, :count], rest[:, count:]
            return block

        return nullcontext(read)

    plan = plan_chunks(layer, len(x), x.shape[-1], known, chunk_seconds)
    blocks = list(stream(layer.to(x.device), open_, x.shape[-1], known, plan, progress or _ignore))
    sources, images = ([getattr(block, name) for block in blocks] for name in ("sources", "images"))
    return Separation(
        torch.cat(sources, -1), torch.cat(images, -1), pans=blocks[0].pans, delays=blocks[0].delays
    )


def _ignore(share: float) -> None:
    pass
