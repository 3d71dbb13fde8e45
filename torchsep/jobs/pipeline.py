"""Many recordings through one device: threads read and write while it separates groups of them."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Literal

import torch

from torchsep import errors
from torchsep.errors import InputError
from torchsep.files import results
from torchsep.jobs import single
from torchsep.jobs.calls import Done, Piece
from torchsep.jobs.lanes import Queue
from torchsep.jobs.listing import Item
from torchsep.jobs.settings import Resources
from torchsep.methods import inputs

Status = Literal["done", "kept", "failed"]

_THREADS = 2  # for reading, and as many for writing
_LOOK_AHEAD = 8  # items, at least
_CALLS_IN_A_QUEUE = 8  # of long recordings; only its last calls may be short of chunks
_MAX_HELD_SAMPLES = 1 << 26  # in groups that are still filling


@dataclass(frozen=True)
class Outcome:
    """What became of one item: done now, kept from an earlier run, or failed."""

    index: int
    status: Status
    detail: str = ""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Loaded:
    index: int
    task: single.Task
    piece: Piece | None  # None for a recording that is streamed in chunks


class Pipeline:
    """Runs items, and tells `report` each outcome. A failure never stops the rest."""

    def __init__(
        self,
        resources: Resources,
        overwrite: bool,
        report: Callable[[Outcome], None],
    ) -> None:
        self.resources, self.overwrite, self.report = resources, overwrite, report
        self._ahead = _LOOK_AHEAD
        self._writes: deque[tuple[_Loaded, Future[single.Written]]] = deque()

    def run(self, items: Sequence[tuple[int, Item]]) -> None:
        """Run (index, item) pairs."""
        self._readers, self._writers = (ThreadPoolExecutor(_THREADS) for _ in "rw")
        groups: dict[Hashable, list[_Loaded]] = {}
        try:
            for loaded in self._read_ahead(items):
                key = loaded.piece and loaded.piece.kind
                groups.setdefault(key, []).append(loaded)
                if self._is_full(groups[key]):
                    self._separate(groups.pop(key))
                while len(groups) > 1 and sum(map(_samples, groups.values())) > _MAX_HELD_SAMPLES:
                    self._separate(groups.pop(max(groups, key=lambda k: _samples(groups[k]))))
            while groups:
                self._separate(groups.popitem()[1])
        finally:
            self._readers.shutdown(cancel_futures=True)
            self._collect_writes(leave=0)
            self._writers.shutdown()

    def _read_ahead(self, items: Sequence[tuple[int, Item]]) -> Iterator[_Loaded]:
        waiting, reads = deque(items), deque[Future[_Loaded | Outcome]]()
        while waiting or reads:
            while waiting and len(reads) < self._ahead:
                reads.append(self._readers.submit(self._read, *waiting.popleft()))
            read = reads.popleft().result()
            if isinstance(read, Outcome):
                self.report(read)
            else:
                yield read

    def _read(self, index: int, item: Item) -> _Loaded | Outcome:
        try:
            if item.fault:
                raise InputError(item.fault)
            job, fingerprint = item.job, self.resources.fingerprint(item.job)
            record = results.read_record(job.out)
            current = record is not None and record.get("fingerprint") == fingerprint
            if record is not None and current and results.is_whole(job.out, record):
                return Outcome(index, "kept", warnings=tuple(record.get("warnings", ())))
            if record is not None and not (current or self.overwrite):
                raise InputError(
                    f"{job.out} holds the result of another input or other options; "
                    "pass --overwrite to replace it"
                )
            task = single.prepare(job, self.resources, fingerprint, self.overwrite or current)
            if not task.plan.is_one_call(task.length):
                return _Loaded(index, task, None)
            with errors.collecting(), job.recording() as recording:
                audio = recording.read(task.length)
            inputs.check_finite("mixture", audio)
            return _Loaded(index, task, Piece(task.method, audio, task.filters, task.turns))
        except Exception as error:
            return _failure(index, error)

    def _is_full(self, group: list[_Loaded]) -> bool:
        caller, task, piece = self.resources.caller, group[-1].task, group[-1].piece
        if piece is None:
            size = caller.fitting(task.method, task.n_mics, task.plan.size, task.filters)
            chunks = sum(x.task.plan.count(x.task.length) for x in group)
            return chunks > _CALLS_IN_A_QUEUE * (size - 1)
        self._ahead = max(_LOOK_AHEAD, size := caller.capacity(piece))
        return len(group) >= size

    def _separate(self, group: list[_Loaded]) -> None:
        pieces = [loaded.piece for loaded in group if loaded.piece is not None]
        if not pieces:
            self._stream(group)
            return
        with torch.inference_mode():
            outcomes = self.resources.caller.run(pieces)
        self._collect_writes(leave=self._ahead)
        for loaded, outcome in zip(group, outcomes, strict=True):
            if isinstance(outcome, Exception):
                self.report(_failure(loaded.index, outcome))
            else:
                self._writes.append((loaded, self._writers.submit(self._write, loaded, outcome)))

    def _write(self, loaded: _Loaded, done: Done) -> single.Written:
        return single.write(
            loaded.task, self.resources, [done.result], lambda: done.seconds, done.doubts
        )

    def _stream(self, group: list[_Loaded]) -> None:
        queue = Queue(self.resources.caller)
        lanes = [single.enqueue(x.task, self.resources, queue, lambda share: None) for x in group]
        for loaded, lane in zip(group, lanes, strict=True):
            try:
                written = single.write_lane(loaded.task, self.resources, queue, lane)
            except Exception as error:
                self.report(_failure(loaded.index, error))
            else:
                self.report(_done(loaded.index, written))

    def _collect_writes(self, leave: int) -> None:
        while self._writes and (len(self._writes) > leave or self._writes[0][1].done()):
            loaded, future = self._writes.popleft()
            error = future.exception()
            index = loaded.index
            self.report(_done(index, future.result()) if error is None else _failure(index, error))


def _samples(group: list[_Loaded]) -> int:
    return sum(loaded.piece.audio.numel() for loaded in group if loaded.piece is not None)


def _done(index: int, written: single.Written) -> Outcome:
    warnings = tuple(written.record["warnings"])
    return Outcome(index, "done", inputs.ONE_CHANNEL * (inputs.ONE_CHANNEL in warnings), warnings)


def _failure(index: int, error: BaseException) -> Outcome:
    expected = isinstance(error, InputError | OSError)
    cause = str(error) if expected else f"{type(error).__name__}: {error}"
    return Outcome(index, "failed", " ".join(cause.split()))
