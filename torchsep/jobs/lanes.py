"""The chunks of several long recordings, in shared calls.

Recordings are written one after another. When one needs a chunk that has not run, the call is
filled with the chunks that come next, its own or those of later recordings. So only a few calls'
worth of audio is ever held, and only one result is ever unfinished.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from torchsep import errors
from torchsep.errors import Doubt
from torchsep.jobs.calls import Caller, Done, Piece
from torchsep.methods.base import Progress
from torchsep.methods.result import Separation

LOOK_AHEAD = 4  # calls' worth of chunks, among which a call finds those of its kind


@dataclass(frozen=True)
class Route:
    """How one recording is separated.

    Attributes:
        pieces: Its chunks, read as they are asked for.
        count: How many there are.
        join: From their results, in order, to consecutive blocks of the whole result.
        done: The share of the work that it took to find this route.
    """

    pieces: Iterator[Piece]
    count: int
    join: Callable[[Iterator[Separation]], Iterator[Separation]]
    done: float = 0.0


@dataclass
class _Slot:
    piece: Piece
    outcome: Done | Exception | None = None


class Lane:
    """One recording's place in the queue.

    Attributes:
        doubts: Its warnings so far.
    """

    def __init__(self, find_route: Callable[[Progress], Route], progress: Progress) -> None:
        self._find_route, self._progress = find_route, progress
        self.route: Route | None = None
        self.slots: deque[_Slot] = deque()
        self.doubts: list[Doubt] = []
        self.failure: Exception | None = None
        self.finished = 0

    def read_on(self) -> _Slot | None:
        """Its next chunk. A fault waits for this recording's turn, and so stops no other."""
        if self.failure is not None:
            return None
        try:
            with errors.collecting() as doubts:
                self.route = self.route or self._find_route(self._progress)
                piece = next(self.route.pieces, None)
        except Exception as error:
            self.failure, piece = error, None
        self.doubts += doubts
        if piece is None:
            return None
        self.slots.append(_Slot(piece))
        return self.slots[-1]

    def report(self, running: int, share: float) -> None:
        """Tell of a call that holds `running` of its chunks."""
        assert self.route is not None
        part = (self.finished + running * share) / self.route.count
        self._progress(self.route.done + (1 - self.route.done) * part)


class Queue:
    """Lanes, in the order in which their results will be taken."""

    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        self._lanes: deque[Lane] = deque()

    def add(self, find_route: Callable[[Progress], Route], progress: Progress) -> Lane:
        """A lane at the end. Nothing is read until it is needed."""
        self._lanes.append(Lane(find_route, progress))
        return self._lanes[-1]

    @contextmanager
    def blocks(self, lane: Lane) -> Iterator[Iterator[Separation]]:
        """The first lane's consecutive blocks. Afterwards it is gone, whatever became of it."""

        def joined() -> Iterator[Separation]:
            if lane.route is None:
                lane.read_on()
            if lane.failure is not None:
                raise lane.failure
            assert lane.route is not None
            yield from lane.route.join(self._results(lane))

        try:
            yield joined()
        finally:
            self._lanes.remove(lane)
            lane.route = None
            lane.slots.clear()

    def _results(self, lane: Lane) -> Iterator[Separation]:
        while lane.slots or lane.read_on():
            if lane.slots[0].outcome is None:
                self._run(lane.slots[0].piece)
            yield self._take(lane)
        if lane.failure is not None:
            raise lane.failure

    def _take(self, lane: Lane) -> Separation:
        outcome = lane.slots.popleft().outcome
        if isinstance(outcome, Exception):
            raise outcome
        assert outcome is not None
        lane.doubts += outcome.doubts
        return outcome.result

    def _run(self, first: Piece) -> None:
        """One call, for the first chunk that waits and the next ones of its kind."""
        size, kind, chosen = self._caller.capacity(first), first.kind, []
        for seen, (lane, slot) in enumerate(self._ahead(), 1):
            if slot.outcome is None and slot.piece.kind == kind:
                chosen.append((lane, slot))
            if len(chosen) == size or seen == LOOK_AHEAD * size:
                break
        front = self._lanes[0]
        report = partial(front.report, sum(lane is front for lane, _ in chosen))
        outcomes = self._caller.run([slot.piece for _, slot in chosen], report)
        for (lane, slot), outcome in zip(chosen, outcomes, strict=True):
            slot.outcome, lane.finished = outcome, lane.finished + 1

    def _ahead(self) -> Iterator[tuple[Lane, _Slot]]:
        for lane in self._lanes:
            for slot in (*lane.slots,):
                yield lane, slot
            while (more := lane.read_on()) is not None:
                yield lane, more
