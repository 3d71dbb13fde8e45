"""The one scheduler: pieces of any recordings share calls. A short recording is one piece.

Recordings are finished one after another. When one needs a piece that has not run, the call is
filled with the next pieces of that kind, its own or those of later recordings. So only a few calls'
worth of audio is ever held.
"""

import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from threading import Lock
from typing import Any, TypeVar, cast

import torch

from torchsep import errors, hardware
from torchsep.errors import Doubt, InputError
from torchsep.frontend.turns import step_count
from torchsep.methods import inputs
from torchsep.methods.base import Progress
from torchsep.methods.pieces import Piece
from torchsep.methods.result import Separation, map_signals, map_sources

_MAX_AT_ONCE = 512
# A call looks this many calls ahead for chunks of its kind.
_LOOK_AHEAD_CALLS = 4
# Short recordings are of far more kinds, so their look-ahead is bounded in samples.
_MAX_HELD_SAMPLES = 1 << 26
_UNUSED = ("layers", "objective", "kernels", "atoms", "dictionary")


@dataclass(frozen=True)
class Pieces:
    """How one recording is separated.

    Attributes:
        each: Its pieces, read as they are asked for.
        count: How many there are.
        join: From their results, in order, to consecutive blocks of the whole result.
        then: Makes them a first pass: from their results to the pieces of the next one.
        shares: Of the recording's work, before them and after them.
    """

    each: Iterator[Piece]
    count: int
    join: Callable[[Iterator[Separation]], Iterator[Separation]] = iter
    then: Callable[[Iterator[Separation]], "Pieces"] | None = None
    shares: tuple[float, float] = (0, 1)


@dataclass(eq=False)
class _Slot:
    lane: "Lane"
    piece: Piece
    outcome: Separation | Exception | None = None


@dataclass(eq=False)
class Lane:
    """One recording in the scheduler. Nothing of it is read until it is needed.

    Attributes:
        cut: Finds its pieces.
        progress: Is called with the share of its work that is done.
        doubts: Its warnings so far.
        seconds: Its share of the time so far.
    """

    cut: Callable[[], Pieces]
    progress: Progress = lambda share: None
    doubts: list[Doubt] = field(default_factory=list)
    seconds: float = 0.0
    pieces: Pieces | None = None
    slots: deque[_Slot] = field(default_factory=deque)
    finished: int = 0
    failure: Exception | None = None

    def read_on(self) -> _Slot | None:
        """Its next piece. A fault waits for this recording's turn, and so stops no other."""
        piece, started = None, time.perf_counter()
        with errors.collecting() as doubts:
            try:
                if self.failure is None:
                    self.pieces = self.pieces or self.cut()
                    piece = next(self.pieces.each, None)
            except Exception as error:
                self.failure = error
        self.doubts += doubts
        self.seconds += time.perf_counter() - started
        if piece is None:
            return None
        self.slots.append(_Slot(self, piece))
        return self.slots[-1]

    def report(self, running: int, share: float) -> None:
        """Tell of a call that holds `running` of its pieces."""
        assert self.pieces is not None
        part = (self.finished + running * share) / self.pieces.count
        before, after = self.pieces.shares
        self.progress(before + (after - before) * part)

    def end_first_pass(self, results: Iterator[Separation]) -> None:
        """If its pieces are a first pass, take their results and go on to the next pieces."""
        if self.pieces is None or (then := self.pieces.then) is None:
            return
        self.pieces = replace(self.pieces, then=None)
        with errors.collecting() as doubts:
            try:
                self.pieces, self.finished = then(results), 0
            except Exception as error:
                self.pieces, self.failure = None, error
                self.slots.clear()
        self.doubts += doubts


L = TypeVar("L", bound=Lane)


class Scheduler:
    """Runs pieces on a device: `batch_size` at once, or by default as many as its memory holds."""

    def __init__(self, device: torch.device, batch_size: int | None = None) -> None:
        if batch_size is not None and batch_size < 1:
            raise InputError(f"the batch size is {batch_size}; it must be at least 1")
        self.device, self.batch_size, self.largest_call = device, batch_size, 1
        self._survived: dict[Hashable, int] = {}  # sizes after running out of memory
        self._workers = hardware.workers(device) if batch_size is None else 1
        self._counts = Lock()
        self._lanes: list[Any] = []
        self._waiting: Iterator[Lane] = iter(())

    def run(self, lanes: Iterable[L]) -> Iterator[tuple[L, Iterator[Separation]]]:
        """Each lane with its consecutive blocks, which must be taken before the next lane."""
        self._lanes, self._waiting = [], iter(lanes)
        while self._lanes or self._admit():
            whole = (x for x in self._lanes if x.pieces and x.finished == x.pieces.count)
            lane = next(whole, self._lanes[0])
            yield lane, self._blocks(lane)
            self._lanes.remove(lane)
            lane.pieces = None
            lane.slots.clear()

    def _admit(self) -> bool:
        if (lane := next(self._waiting, None)) is not None:
            self._lanes.append(lane)
        return lane is not None

    def _blocks(self, lane: Lane) -> Iterator[Separation]:
        if lane.pieces is None:
            lane.read_on()
        lane.end_first_pass(self._results(lane))
        yield from lane.pieces.join(self._results(lane)) if lane.pieces else self._results(lane)

    def _results(self, lane: Lane) -> Iterator[Separation]:
        while lane.slots or lane.read_on():
            if lane.slots[0].outcome is None:
                slots = self._fill(lane.slots[0].piece)
                self._calls(slots, partial(lane.report, sum(x.lane is lane for x in slots)))
                del slots
            yield _unless_failed(lane.slots.popleft().outcome)
        if lane.failure is not None:
            raise lane.failure

    def _fill(self, first: Piece) -> list[_Slot]:
        """The first piece that waits, and the next ones of its kind."""
        like, kind = torch.empty((), device=self.device).expand(first.audio.shape), first.kind
        speakers = 0 if first.turns is None else len(first.turns.speakers)
        fits = first.method.items_at_once(like, first.filters, like.shape[-1], speakers)
        fits = min(-(-fits // self._workers) * self._workers, _MAX_AT_ONCE)
        size = self._survived.get(kind, self.batch_size or fits)
        self.largest_call = max(self.largest_call, size)
        chosen, chunks, samples = [], 0, 0
        for slot in self._ahead():
            if slot.outcome is None and slot.piece.kind == kind:
                chosen.append(slot)
            chunks += bool(slot.lane.pieces and slot.lane.pieces.count > 1)
            samples += slot.piece.audio.numel() * (slot.piece.kind != kind)
            if (
                len(chosen) == size
                or chunks == _LOOK_AHEAD_CALLS * size
                or samples > _MAX_HELD_SAMPLES
            ):
                break
        return chosen

    def _ahead(self) -> Iterator[_Slot]:
        for index in count():
            if index == len(self._lanes) and not self._admit():
                return
            lane = self._lanes[index]
            if lane.pieces and lane.finished == lane.pieces.count:
                lane.end_first_pass(self._results(lane))
            yield from tuple(lane.slots)
            yield from iter(lane.read_on, None)

    def _calls(self, slots: Sequence[_Slot], progress: Progress) -> None:
        """One call; or on a CPU, whose kernels scale poorly with threads, a few side by side."""
        size = -(-len(slots) // self._workers)
        parts = (slots[first : first + size] for first in range(size, len(slots), size))
        own = partial(self._call, slots[:size], progress if size == len(slots) else None)
        started = time.perf_counter()
        hardware.side_by_side([own, *(partial(self._call, part) for part in parts)])
        share = (time.perf_counter() - started) / len(slots)
        for slot in slots:
            slot.lane.seconds += share
        if size < len(slots):
            progress(0)

    def _call(self, slots: Sequence[_Slot], progress: Progress | None = None) -> None:
        """Give each slot its outcome. A piece that fails gets its error, and spoils no other."""
        try:
            with errors.collecting() as doubts:
                result = self._separate([slot.piece for slot in slots], progress)
        except Exception as error:
            if len(slots) == 1:
                slots[0].outcome = error
                return
            if hardware.is_out_of_memory(error):
                self._survived[slots[0].piece.kind] = len(slots) // 2
        else:
            for place, slot in enumerate(slots):
                slot.outcome = _one_of(result, place, slot.piece)
                own = (x for x in doubts if x.item in (None, place))
                expected = slot.piece.expected
                with self._counts:
                    slot.lane.doubts += [
                        x for x in own if not any(e in x.message for e in expected)
                    ]
                    slot.lane.finished += 1
            return
        # Halving finds a size that fits, or the piece at fault. It comes after the `except`
        # block, whose traceback holds on to the memory.
        self._call(slots[: len(slots) // 2])
        self._call(slots[len(slots) // 2 :])

    def _separate(self, pieces: Sequence[Piece], progress: Progress | None) -> Separation:
        first, rooms = pieces[0], [piece.filters for piece in pieces]
        result = first.method.forward(
            inputs.as_real(
                "mixture", [piece.audio.to(self.device, non_blocking=True) for piece in pieces]
            ),
            first.filters if all(room is first.filters for room in rooms) else rooms,
            lengths=[piece.audio.shape[-1] for piece in pieces],
            progress=progress,
            turns=None if first.turns is None else [piece.turns for piece in pieces],
        )
        result = replace(result, **dict.fromkeys(_UNUSED, cast("Any", None)))
        return result.map(lambda x: x.to(first.audio.device))


def _unless_failed(outcome: Separation | Exception | None) -> Separation:
    if isinstance(outcome, Exception):
        raise outcome
    assert outcome is not None
    return outcome


def _one_of(result: Separation, index: int, piece: Piece) -> Separation:
    """One item of a padded batch, as it would be alone."""
    length = piece.audio.shape[-1]
    item = map_signals(result.map(lambda x: x[index]), lambda x: x[..., :length])
    count = len(item.sources)
    if item.counts is not None:
        count = max(1, int(item.counts))
    elif item.tdoas is not None:
        count = int(item.tdoas.isfinite().any(-1).sum())
    elif item.pans is not None:
        count = int(item.pans.isfinite().sum()) or count
    if item.pans is not None and not item.pans.isfinite().any():
        item = replace(item, pans=None, delays=None, directions=None)
    if item.activity is not None:
        item = replace(
            item, activity=item.activity[:, : step_count(length, piece.method.sample_rate)]
        )
    item = replace(item, stages=result.stages and result.stages[index])
    return map_sources(item, lambda x: x[:count])
