"""Many recordings through one device: threads read and write while it separates groups of them."""

import time
import warnings
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from torchsep import hardware
from torchsep.errors import InputError, SeparationWarning
from torchsep.files import results
from torchsep.files.audio import Recording
from torchsep.jobs import single
from torchsep.jobs.listing import Item
from torchsep.jobs.settings import Workshop
from torchsep.methods import inputs
from torchsep.methods.levels import unit_power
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


@dataclass(frozen=True)
class _Loaded:
    index: int
    task: single.Task
    audio: Tensor | None  # None for a recording that is streamed in chunks
    note: str = ""


class Pipeline:
    """Runs items, and tells `report` each outcome. A failure never stops the rest."""

    def __init__(
        self,
        shop: Workshop,
        overwrite: bool,
        batch_size: int | None,
        report: Callable[[Outcome], None],
    ) -> None:
        self.shop, self.overwrite, self.report = shop, overwrite, report
        self.batch_size = batch_size
        self._survived: dict[Hashable, int] = {}  # group sizes after running out of memory
        self._ahead = _LOOK_AHEAD
        self._writes: deque[tuple[_Loaded, Future[object]]] = deque()

    def run(self, items: Sequence[tuple[int, Item]]) -> None:
        """Run (index, item) pairs."""
        self._readers, self._writers = (ThreadPoolExecutor(_THREADS) for _ in "rw")
        groups: dict[Hashable, list[_Loaded]] = {}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SeparationWarning)  # noted for each item instead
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
            job, fingerprint = item.job, self.shop.fingerprint(item.job)
            record = results.read_record(job.out)
            current = record is not None and record.get("fingerprint") == fingerprint
            if record is not None and current and results.is_whole(job.out, record):
                return Outcome(index, "kept")
            if record is not None and not (current or self.overwrite):
                raise InputError(
                    f"{job.out} holds the result of another input or other options; "
                    "pass --overwrite to replace it"
                )
            results.guard_folder(job.out, job.mixture + job.filters, self.overwrite or current)
            task = single.prepare(job, self.shop, fingerprint)
            if task.plan.size < task.length:
                return _Loaded(index, task, None)
            with Recording(job.mixture, "mixture") as recording:
                audio = recording.read(task.length)
            inputs.check_finite("mixture", audio)
            flat = inputs.one_channel_rows(unit_power(audio[None], (1, 2), audio.numel())[0])
            return _Loaded(index, task, audio, inputs.ONE_CHANNEL if flat else "")
        except Exception as error:
            return _failure(index, error)

    def _group_size(self, loaded: _Loaded) -> int:
        task = loaded.task
        if loaded.audio is None:
            return 1
        like = torch.empty(task.n_mics, 0, device=self.shop.device)
        fits = task.method.items_at_once(like, task.filters, task.length)
        size = self._survived.get(_group_key(task), self.batch_size or min(fits, _MAX_GROUP))
        self._ahead = max(_LOOK_AHEAD, size)
        return size

    def _separate(self, group: list[_Loaded]) -> None:
        try:
            if group[0].audio is None:
                single.run_task(group[0].task, self.shop, lambda share: None)
                self.report(Outcome(group[0].index, "done"))
                return
            started = time.perf_counter()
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
                write = partial(single.write, loaded.task, self.shop, blocks, lambda: seconds)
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
            mixtures.to(self.shop.device),
            rooms[0] if shared else rooms,
            lengths=[loaded.task.length for loaded in group],
        )
        kept = Separation(result.sources, result.images, pans=result.pans, delays=result.delays)
        return kept.map(Tensor.cpu)

    def _collect_writes(self, leave: int) -> None:
        while self._writes and (len(self._writes) > leave or self._writes[0][1].done()):
            loaded, future = self._writes.popleft()
            error = future.exception()
            done = Outcome(loaded.index, "done", loaded.note)
            self.report(done if error is None else _failure(loaded.index, error))


def _group_key(task: single.Task) -> Hashable:
    """Recordings that share it can be separated in one call."""
    method, shape = task.method, None if task.filters is None else task.filters.shape
    length = method.working_length(task.length, task.filters)
    return method.sample_rate, task.job.n_sources, task.n_mics, shape, length, task.plan.overlap


def _samples(group: list[_Loaded]) -> int:
    return len(group) * group[0].task.length * group[0].task.n_mics


def _failure(index: int, error: BaseException) -> Outcome:
    expected = isinstance(error, InputError | OSError)
    cause = str(error) if expected else f"{type(error).__name__}: {error}"
    return Outcome(index, "failed", " ".join(cause.split()))
