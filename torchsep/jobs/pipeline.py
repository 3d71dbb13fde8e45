"""Many recordings through one device: threads read and write while it separates groups of them."""

import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, cast

import torch
from torch import Tensor

from torchsep import errors, hardware
from torchsep.errors import InputError
from torchsep.files import results
from torchsep.jobs import single
from torchsep.jobs.listing import Item
from torchsep.jobs.settings import Resources
from torchsep.methods import inputs
from torchsep.methods.result import Separation

Status = Literal["done", "kept", "failed"]

_THREADS = 2  # for reading, and as many for writing
_LOOK_AHEAD = 8  # items, at least
_MAX_GROUP = 512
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
    audio: Tensor | None  # None for a recording that is streamed in chunks


class Pipeline:
    """Runs items, and tells `report` each outcome. A failure never stops the rest."""

    def __init__(
        self,
        resources: Resources,
        overwrite: bool,
        batch_size: int | None,
        report: Callable[[Outcome], None],
    ) -> None:
        self.resources, self.overwrite, self.report = resources, overwrite, report
        self.batch_size = batch_size
        self._survived: dict[Hashable, int] = {}  # group sizes after running out of memory
        self._ahead = _LOOK_AHEAD
        self._writes: deque[tuple[_Loaded, Future[single.Written]]] = deque()

    def run(self, items: Sequence[tuple[int, Item]]) -> None:
        """Run (index, item) pairs."""
        self._readers, self._writers = (ThreadPoolExecutor(_THREADS) for _ in "rw")
        groups: dict[Hashable, list[_Loaded]] = {}
        try:
            for loaded in self._read_ahead(items):
                key = _group_key(loaded.task)
                groups.setdefault(key, []).append(loaded)
                if len(groups[key]) >= self._group_size(loaded):
                    self._separate(groups.pop(key))
                while sum(map(_samples, groups.values())) > _MAX_HELD_SAMPLES:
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
            return _Loaded(index, task, audio)
        except Exception as error:
            return _failure(index, error)

    def _group_size(self, loaded: _Loaded) -> int:
        task = loaded.task
        if loaded.audio is None:
            return 1
        like = torch.empty(task.n_mics, 0, device=self.resources.device)
        fits = task.method.items_at_once(like, task.filters, task.length)
        size = self._survived.get(_group_key(task), self.batch_size or min(fits, _MAX_GROUP))
        self._ahead = max(_LOOK_AHEAD, size)
        return size

    def _separate(self, group: list[_Loaded]) -> None:
        try:
            if group[0].audio is None:
                written = single.run_task(group[0].task, self.resources, lambda share: None)
                self.report(_done(group[0].index, written))
                return
            started = time.perf_counter()
            with errors.collecting() as doubts:
                result = self._forward(group)
            seconds = (time.perf_counter() - started) / len(group)
        except Exception as error:
            if len(group) == 1:
                self.report(_failure(group[0].index, error))
                return
            if hardware.is_out_of_memory(error):
                self._survived[_group_key(group[0].task)] = len(group) // 2
        else:
            self._collect_writes(leave=self._ahead)
            for place, loaded in enumerate(group):
                blocks = [single.one_of(result, place, loaded.task)]
                own = [doubt for doubt in doubts if doubt.item in (None, place)]
                write = partial(
                    single.write, loaded.task, self.resources, blocks, lambda: seconds, own
                )
                self._writes.append((loaded, self._writers.submit(write)))
            return
        # Halving finds a size that fits, or the item at fault. It comes after the `except`
        # block, whose traceback holds on to the memory.
        self._separate(group[: len(group) // 2])
        self._separate(group[len(group) // 2 :])

    @torch.inference_mode()
    def _forward(self, group: list[_Loaded]) -> Separation:
        mixtures = inputs.as_real("mixture", [loaded.audio for loaded in group])
        rooms = [loaded.task.filters for loaded in group]
        shared = all(room is rooms[0] for room in rooms)
        result = group[0].task.method.forward(
            mixtures.to(self.resources.device),
            rooms[0] if shared else rooms,
            lengths=[loaded.task.length for loaded in group],
            turns=None if group[0].task.turns is None else [x.task.turns for x in group],
        )
        unused = ("layers", "objective", "kernels", "directions", "atoms", "dictionary")
        return replace(result, **dict.fromkeys(unused, cast("Any", None))).map(Tensor.cpu)

    def _collect_writes(self, leave: int) -> None:
        while self._writes and (len(self._writes) > leave or self._writes[0][1].done()):
            loaded, future = self._writes.popleft()
            error = future.exception()
            index = loaded.index
            self.report(_done(index, future.result()) if error is None else _failure(index, error))


def _group_key(task: single.Task) -> Hashable:
    """Recordings that share it can be separated in one call."""
    method, shape = task.method, None if task.filters is None else task.filters.shape
    length = method.working_length(task.length, task.filters)
    given = task.job.n_sources, shape, task.turns is None
    return method.sample_rate, task.n_mics, *given, length, task.plan.overlap


def _samples(group: list[_Loaded]) -> int:
    return len(group) * group[0].task.length * group[0].task.n_mics


def _done(index: int, written: single.Written) -> Outcome:
    warnings = tuple(written.record["warnings"])
    return Outcome(index, "done", inputs.ONE_CHANNEL * (inputs.ONE_CHANNEL in warnings), warnings)


def _failure(index: int, error: BaseException) -> Outcome:
    expected = isinstance(error, InputError | OSError)
    cause = str(error) if expected else f"{type(error).__name__}: {error}"
    return Outcome(index, "failed", " ".join(cause.split()))
