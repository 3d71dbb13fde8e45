"""A resumable batch. All of its state is in the result folders, so any process can carry it on."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Literal

import torch

from torchsep.errors import InputError, cause
from torchsep.files import results
from torchsep.files.corpora import write_cuts
from torchsep.files.paths import locked, make_folder
from torchsep.files.results import may_be_replaced
from torchsep.jobs import recording
from torchsep.jobs.listing import LOCK, Item
from torchsep.jobs.naming import folder_names
from torchsep.jobs.recording import TaskLane
from torchsep.jobs.settings import Resources
from torchsep.jobs.sharding import Ranks
from torchsep.jobs.summary import STALE, Row, write_summary
from torchsep.jobs.writing import Written, start_writing
from torchsep.methods.base import Progress
from torchsep.methods.inputs import ONE_CHANNEL

# This many threads read, and as many write.
_THREADS = 2
_MIN_ITEMS_READ_AHEAD = 8


@dataclass(frozen=True)
class Outcome:
    """What became of one item: done now, kept from an earlier run, or failed."""

    index: int
    status: Literal["done", "kept", "failed"]
    detail: str = ""
    warnings: tuple[str, ...] = ()


@contextmanager
def running_batch(
    items: Sequence[Item],
    out: Path,
    resources: Resources,
    ranks: Ranks,
    overwrite: bool,
    progress: Progress,
    doubts: Sequence[str],
) -> Iterator[list[Row]]:
    """Run this process's share of the items, and yield the rows of all, in order.

    The first process then describes the folder, which a full disk may prevent.
    `doubts` concern every item.
    """
    outcomes: list[Outcome] = []
    with _sole_writer(out, ranks):
        names = ranks.gather([] if ranks.rank else folder_names(items, out, resources.fingerprint))[
            0
        ]
        items = [
            Item(name, replace(item.job, out=out / name), item.fault)
            for item, name in zip(items, names, strict=True)
        ]
        share = list(enumerate(_spare_inputs(items)))[ranks.rank :: ranks.size]

        def report(outcome: Outcome) -> None:
            outcomes.append(outcome)
            progress(len(outcomes) / len(share))

        _run_share(share, resources, overwrite, report)
        merged = sorted(chain(*ranks.gather(outcomes)), key=lambda outcome: outcome.index)
        rows = [_row(item, outcome, doubts) for item, outcome in zip(items, merged, strict=True)]
        yield rows
        if ranks.rank == 0:
            write_cuts(out, resources.settings.segments)
            write_summary(out, rows)


def _row(item: Item, outcome: Outcome, doubts: Sequence[str]) -> Row:
    mixture, warnings = (
        " | ".join(map(str, x)) for x in (item.job.mixture, [*doubts, *outcome.warnings])
    )
    return Row(item.name, mixture, outcome.status, outcome.detail, warnings)


@torch.inference_mode()
def _run_share(
    items: Sequence[tuple[int, Item]],
    resources: Resources,
    overwrite: bool,
    report: Callable[[Outcome], None],
) -> None:
    """Threads read and write while the device separates. A failure never stops the rest."""
    readers, writers = ThreadPoolExecutor(_THREADS), ThreadPoolExecutor(_THREADS)
    indices: dict[TaskLane, int] = {}
    writes: deque[tuple[int, Future[Written]]] = deque()

    def ahead() -> int:
        return max(_MIN_ITEMS_READ_AHEAD, resources.scheduler.largest_call)

    def lanes() -> Iterator[TaskLane]:
        waiting, reads = deque(items), deque[tuple[int, Future[TaskLane | Outcome]]]()
        while waiting or reads:
            while waiting and len(reads) < ahead():
                index, item = waiting.popleft()
                reads.append((index, readers.submit(_read, index, item, resources, overwrite)))
            index, future = reads.popleft()
            if isinstance(read := future.result(), Outcome):
                report(read)
            else:
                indices[read] = index
                yield read

    def written(index: int, future: Future[Written]) -> Outcome:
        try:
            warnings = tuple(future.result().record["warnings"])
        except Exception as error:
            return Outcome(index, "failed", cause(error))
        return Outcome(index, "done", ONE_CHANNEL * (ONE_CHANNEL in warnings), warnings)

    try:
        for lane, blocks in resources.scheduler.run(lanes()):
            future = start_writing(lane, blocks, resources, writers)
            writes.append((indices.pop(lane), future))
            while writes and (len(writes) > ahead() or writes[0][1].done()):
                report(written(*writes.popleft()))
    finally:
        readers.shutdown(cancel_futures=True)
        for write in writes:
            report(written(*write))
        writers.shutdown()


def _read(index: int, item: Item, resources: Resources, overwrite: bool) -> TaskLane | Outcome:
    try:
        if item.fault:
            raise InputError(item.fault)
        job, fingerprint = item.job, resources.fingerprint(item.job)
        record = results.read_record(job.out)
        current = record is not None and record.get("fingerprint") == fingerprint
        if record is not None and current and results.is_whole(job.out, record):
            return Outcome(index, "kept", warnings=tuple(record.get("warnings", ())))
        if record is not None and not (current or overwrite):
            raise InputError(f"{job.out} {STALE}; pass --overwrite to replace it")
        task = recording.prepare(job, resources, fingerprint, overwrite or current)
        return recording.lane_of(task, resources.device)
    except Exception as error:
        return Outcome(index, "failed", cause(error))


def _spare_inputs(items: Sequence[Item]) -> list[Item]:
    """Fail each item whose result would replace the input of any."""
    endangered = {
        path.resolve().parent: path
        for item in items
        for path in item.job.inputs
        if "\0" not in str(path) and may_be_replaced(path)
    }
    spared = []
    for item in items:
        victim = None if item.fault or not endangered else endangered.get(item.job.out.resolve())
        fault = f"{victim} is an input and would be overwritten; choose another --out"
        spared.append(item if victim is None else replace(item, fault=fault))
    return spared


@contextmanager
def _sole_writer(out: Path, ranks: Ranks) -> Iterator[None]:
    """Keep a second command out of the folder. The system lifts the lock if this one is killed."""
    make_folder(out)
    with locked(out / LOCK) if ranks.rank == 0 else nullcontext(True) as free:
        if not ranks.gather(free)[0]:
            raise InputError(f"another batch is writing to {out}; wait for it, or stop it")
        yield
