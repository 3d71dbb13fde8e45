"""From a caller's ragged batch to the sub-batches that a method sees, and back."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep import errors
from torchsep.algebra import per_item
from torchsep.dsp.signals import fit_length, unit_power
from torchsep.frontend.turns import Turns, TurnsWithPriors, step_count
from torchsep.hardware import take, upload
from torchsep.methods import inputs
from torchsep.methods.result import Separation, concatenate, map_signals
from torchsep.solvers.loop import Callback

K = TypeVar("K", bound=Hashable)

# This limit applies to blind separation only.
MAX_SOURCES = 16


@dataclass(frozen=True)
class Batch:
    """Items that a method separates together.

    Attributes:
        mixture: (batch, mic, time), at unit power and zero past each item's length.
        level: (batch, 1, 1): what each mixture was divided by.
        observed: (batch, 1, time): 1 up to each item's length, then 0.
        filters: (batch or 1, mic, source, tap), if known.
        init: (batch, source, time): a warm start, divided by the same level.
        callback: To be called with (iterations done, iterations in all).
        turns: (batch, speaker, step): 1 during each speaker's turns, if they are known.
        items: Each row's place in the caller's batch.
        spans: Each row's own working length, and `taps` that of its own filters. Zeros pad both
            to the longest. Empty means that nothing was padded.
        ref_mic: The reference channel, while a blind batch is conditioned.
        mics: The number that each channel had, if some were left out.
        far_end: In a call with an echo, whether each channel is of its far end.
        priors: (batch, speaker, bin, mic, rank), if the turns came with priors.
        speech: (batch, speaker): the probability that each is a voice, which comes with those.
    """

    mixture: Tensor
    level: Tensor
    observed: Tensor
    filters: Tensor | None = None
    init: Tensor | None = None
    callback: Callback | None = None
    turns: Tensor | None = None
    items: Sequence[int] = ()
    spans: Sequence[int] = ()
    taps: Sequence[int] = ()
    ref_mic: int = 0
    mics: Sequence[int] = ()
    far_end: Sequence[bool] = ()
    priors: Tensor | None = None
    speech: Tensor | None = None

    def select(self, rows: list[int]) -> "Batch":
        """A batch of those rows. Only a whole batch reports its progress."""
        if len(rows) == len(self.mixture):
            return self
        own: dict[str, Any] = {
            k: take(x, rows) for k, x in vars(self).items() if isinstance(x, Tensor)
        }
        for name in ("items", "spans", "taps"):
            own[name] = [values[row] for row in rows] if (values := getattr(self, name)) else ()
        return replace(self, callback=None, **own)

    def unit_filters(self, equalise: bool = True) -> tuple[Tensor, Tensor]:
        """(batch, mic, source, tap) filters, and the (batch, source, 1) gains taken out of them.

        Equalising gives every source unit energy at the average microphone, so that the scale of
        its filters does not affect how much of the mixture it gets.
        """
        assert self.filters is not None
        if not equalise:
            return self.filters, torch.ones_like(self.filters[:, 0, :, :1])
        filters, gains = unit_power(self.filters, (1, 3), self.filters.shape[1])
        return filters, gains.squeeze(1)

    def warn(self, row: int, message: str) -> None:
        """Warn about one row."""
        errors.warn(message, self.items[row] if self.items else None)


@dataclass(frozen=True)
class Request:
    """What the caller gave, with one batch axis; `filters` may have one row for all."""

    mixture: Tensor
    filters: Tensor | None
    init: Tensor | None
    turns: list[Turns] | None
    lengths: list[int]
    taps: list[int]
    rate: int

    def filters_like(self, taps: int) -> Tensor | None:
        """Filters with the shape of an item's own."""
        return None if self.filters is None else self.filters.narrow(-1, 0, taps)

    def gather(self, items: list[int], spans: list[int], callback: Callback | None) -> Batch:
        """Those items, padded to the longest of their working lengths."""
        device, working, taps = self.mixture.device, max(spans), [self.taps[i] for i in items]
        ends = upload([self.lengths[item] for item in items], device).view(-1, 1, 1)
        inside = torch.arange(working, device=device) < ends
        x = torch.where(inside, fit_length(take(self.mixture, items), working), 0)
        inputs.check_finite("mixture", x)
        x, level = unit_power(x, (1, 2), ends * x.shape[1])
        init = turns = None
        if self.init is not None:
            init = fit_length(take(self.init, items), working) * inside / level
        if self.turns is not None:
            most, steps = (
                max(1, *(len(one.speakers) for one in self.turns)),
                step_count(working, self.rate),
            )
            rows = (self.turns[i].activity(step_count(self.lengths[i], self.rate)) for i in items)
            padded = [pad(row, (0, steps - row.shape[1], 0, most - len(row))) for row in rows]
            turns = upload(torch.stack(padded), device, x.dtype)
        filters, observed = self.filters_like(max(taps)), inside.to(x.dtype)
        filters = None if filters is None else take(filters, items)
        batch = Batch(x, level, observed, filters, init, callback, turns, items, spans, taps)
        own = [self.turns[item] for item in items] if self.turns else []
        guides = [one for one in own if isinstance(one, TurnsWithPriors)]
        return _guided(batch, guides) if guides else batch

    def restore(self, batch: Batch, result: Separation) -> Separation:
        """A sub-batch's result at the caller's level and length."""
        length = self.mixture.shape[-1]
        gain = fit_length(batch.observed, length) * batch.level

        def restored(signal: Tensor) -> Tensor:
            shape = per_item(batch.level, signal).shape[:-1]
            return fit_length(signal, length) * gain.view(*shape, length)

        result = map_signals(result, restored)
        if result.activity is not None:
            ends = [step_count(self.lengths[item], self.rate) for item in batch.items]
            steps = torch.arange(step_count(length, self.rate), device=gain.device)
            inside = steps < upload(ends, gain.device).view(-1, 1, 1)
            result = replace(result, activity=fit_length(result.activity, len(steps)) * inside)
        if self.turns is not None:
            counts = [len(self.turns[item].speakers) for item in batch.items]
            result = replace(result, counts=upload(counts, gain.device))
        return result


def _guided(batch: Batch, guides: list[TurnsWithPriors]) -> Batch:
    """Add each row's priors from the first pass, padded to one shape."""
    assert batch.turns is not None
    known, device = [guide.priors for guide in guides], batch.mixture.device
    shape = len(known), batch.turns.shape[1], *known[0].shape[1:-1], max(x.shape[-1] for x in known)
    priors = torch.zeros(shape, dtype=known[0].dtype, device=device)
    for place, own in zip(priors, known, strict=True):
        place[: len(own), ..., : own.shape[-1]] = own
    speech = torch.stack([fit_length(guide.speech, shape[1]) for guide in guides])
    return replace(batch, priors=priors, speech=upload(speech, device, batch.mixture.dtype))


def groups(keys: Iterable[K]) -> dict[K, list[int]]:
    """The places at which each key stands."""
    places = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    return places


def by_group(keys: Iterable[K], run: Callable[[K, list[int]], Separation]) -> Separation:
    """Call `run(key, rows)` once for the rows that share each key, and join the results."""
    return in_order([(rows, run(key, rows)) for key, rows in groups(keys).items()])


def in_order(parts: Sequence[tuple[list[int], Separation]]) -> Separation:
    """Join the results for some rows each into one, in the order of the rows."""
    order = [row for rows, _ in parts for row in rows]
    result = concatenate([part for _, part in parts]) if len(parts) > 1 else parts[0][1]
    back = sorted(range(len(order)), key=order.__getitem__)
    stages = result.stages and [result.stages[row] for row in back]
    return replace(result.map(partial(take, rows=back)), stages=stages)


def flatten(x: Tensor, shape: tuple[int, ...], axes: int) -> Tensor:
    """`x`, broadcast to the batch `shape`, with one batch axis ahead of its last `axes`."""
    item = x.shape[-axes:]
    return (x.expand(*shape, *item) if shape else x).reshape(-1, *item)
