"""One recording, from its files to its result folder."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchsep.files import results
from torchsep.files.audio import Recording
from torchsep.files.paths import make_folder
from torchsep.jobs.chunks import Chunking, plan_chunks, stream
from torchsep.jobs.settings import Job, Workshop
from torchsep.methods.base import Progress, Separator
from torchsep.methods.result import Separation


@dataclass(frozen=True)
class Task:
    """A job whose files have been opened and found to fit its method."""

    job: Job
    fingerprint: str
    method: Separator
    filters: Tensor | None
    n_mics: int
    length: int
    plan: Chunking


def prepare(job: Job, shop: Workshop, fingerprint: str) -> Task:
    """Check all that can be checked before separating."""
    with Recording(job.mixture, "mixture") as recording:
        rate, n_mics, length = recording.rate, recording.channels, recording.length
    filters = shop.filters(job.filters, rate, n_mics) if job.filters else None
    method = shop.method(rate, job.n_sources, None if filters is None else filters.shape[1])
    plan = plan_chunks(method, n_mics, length, filters, shop.settings.chunk_seconds)
    return Task(job, fingerprint, method, filters, n_mics, length, plan)


def run_job(
    job: Job, shop: Workshop, overwrite: bool, progress: Progress
) -> tuple[dict[str, Any], Separation]:
    """Separate and write; returns the content of result.json, and the result's first block."""
    results.guard_folder(job.out, job.mixture + job.filters, overwrite)
    return run_task(prepare(job, shop, shop.fingerprint(job)), shop, progress)


@torch.inference_mode()
def run_task(task: Task, shop: Workshop, progress: Progress) -> tuple[dict[str, Any], Separation]:
    """`run_job`, for a job that is prepared and may write."""

    @contextmanager
    def open_() -> Iterator[Callable[[int], Tensor]]:
        with Recording(task.job.mixture, "mixture") as recording:
            yield lambda count: recording.read(count).to(shop.device)

    make_folder(task.job.out)
    started = time.perf_counter()
    blocks = stream(task.method, open_, task.length, task.filters, task.plan, progress)
    first = next(blocks)
    return write(task, shop, chain([first], blocks), lambda: time.perf_counter() - started), first


def write(
    task: Task, shop: Workshop, blocks: Iterable[Separation], seconds: Callable[[], float]
) -> dict[str, Any]:
    """Write a result's consecutive blocks, then its result.json, whose content it returns."""
    blocks = iter(blocks)
    first, method = next(blocks), task.method
    names = results.write_audio(
        task.job.out, chain([first], blocks), method.sample_rate, task.length, shop.settings.images
    )
    directions = {
        name: x.tolist() for name in ("pans", "delays") if (x := getattr(first, name)) is not None
    }
    return results.write_record(
        task.job.out,
        {
            "method": method.name,
            "options": method.options,
            "sample_rate": method.sample_rate,
            "length": task.length,
            "n_sources": len(first.sources),
            **directions,
            "files": names,
            "chunked": task.plan.size < task.length,
            "fingerprint": task.fingerprint,
            "timing": {"seconds": seconds(), "device": str(shop.device)},
        },
    )


def one_of(result: Separation, index: int, task: Task) -> Separation:
    """One item of a padded batch, as it would be alone."""
    item = result.map(lambda x: x[index])
    item = replace(
        item, sources=item.sources[:, : task.length], images=item.images[..., : task.length]
    )
    if item.pans is None:
        return item
    if found := int(item.pans.isfinite().sum()):
        return item.map(lambda x: x[:found])
    count = task.method.options["n_sources"] or task.n_mics
    return Separation(item.sources[:count], item.images[:count])
