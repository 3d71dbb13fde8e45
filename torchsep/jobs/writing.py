"""One recording, from the blocks of its result to its folder."""

import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsep.files import results, segments
from torchsep.files.paths import make_folder
from torchsep.files.rttm import as_rttm
from torchsep.frontend.turns import Turns
from torchsep.identity.selection import Choice, Identification, Wanted
from torchsep.jobs.joining import Findings
from torchsep.jobs.recording import Task, TaskLane, lane_of, prepare
from torchsep.jobs.settings import Job, Resources
from torchsep.jobs.threads import written_behind
from torchsep.methods.base import Progress
from torchsep.methods.result import Separation


@dataclass(frozen=True)
class Written:
    """The content of a result.json, the first block of its result, and any turns in all of it."""

    record: dict[str, Any]
    first: Separation
    turns: Turns | None


@torch.inference_mode()
def separate_file(job: Job, resources: Resources, overwrite: bool, progress: Progress) -> Written:
    """Separate and write."""
    results.guard_folder(job.out, job.inputs, overwrite)
    lane = lane_of(prepare(job, resources, resources.fingerprint(job), overwrite), resources.device)
    lane.progress = progress
    make_folder(job.out)
    blocks = next(resources.scheduler.run([lane]))[1]
    with ThreadPoolExecutor(1) as writer:
        return start_writing(lane, blocks, resources, writer).result()


def start_writing(
    lane: TaskLane, blocks: Iterable[Separation], resources: Resources, pool: Executor
) -> Future[Written]:
    """Separate on this thread, and write in the pool. Errors of either are the future's."""
    listener = Identification(lane.task.wanted or Wanted())
    blocks = map(listener.add, blocks)
    kept = blocks if resources.settings.images else map(_without_images, blocks)
    return written_behind(partial(_write, lane, listener, resources), kept, pool)


@torch.inference_mode()
def _write(
    lane: TaskLane, listener: Identification, resources: Resources, blocks: Iterator[Separation]
) -> Written:
    """Write a result's consecutive blocks, then its result.json."""
    task, settings = lane.task, resources.settings
    method, out, wanted = task.method, task.job.out, task.wanted
    first = next(blocks)
    count = len(first.sources) if first.counts is None else int(first.counts)
    findings = Findings(first, count, task.turns)

    def signals(block: Separation) -> dict[str, Tensor]:
        findings.add(block)
        named = {f"source_{n + 1}": block.sources[n : n + 1] for n in range(count)}
        if settings.images:
            named |= {f"image_{n + 1}": block.images[n] for n in range(count)}
        if block.noise is not None and not (wanted and wanted.selects):
            mic = 0 if first.ref_mics is None else int(first.ref_mics[0])
            named["noise"] = block.noise if settings.images else block.noise[mic : mic + 1]
        return named

    kind, audio = settings.format or "float", map(signals, chain([first], blocks))
    extra: dict[str, Any] = {}
    # What a track is called, or whether it is kept, is known only at its end.
    waits = settings.segments or wanted is not None
    with results.replacing(out) as place, _scratch_folder(out, waits) as scratch:
        where = scratch.joinpath if waits else place
        names, gain = results.write_audio(where, audio, method.sample_rate, task.length, kind)
        choice = listener.choice(count)
        labels = findings.labels(choice)
        turns = None if findings.turns is None else findings.turns.renamed(labels)
        if settings.segments:
            tracks = {
                x: scratch / names[row] for x, row in zip(labels.values(), choice.rows, strict=True)
            }
            rows = segments.write_segments(
                place, task.job.name, tracks, _spoken(task, turns, labels)
            )
            names, extra = [x["file"] for x in rows], {"recording": task.job.name, "segments": rows}
        elif waits:
            moves = _final_names(names, choice)
            names = list(moves.values())
            for old, new in moves.items():
                (scratch / old).replace(place(new))
        if listed := task.counts and turns is not None:
            assert turns is not None
            place(results.TURNS).write_text(as_rttm(turns, task.job.name), "utf-8", "replace")
    written = names + [results.TURNS] * listed
    record = {
        "input": task.job.description,
        "method": method.name,
        "options": method.options_used(task.filters),
        "sample_rate": method.sample_rate,
        "length": task.length,
        **({"channels": task.job.channels} if task.job.channels else {}),
        "n_sources": len(choice.rows),
        **findings.fields(choice),
        "files": names,
        "bytes": {name: (out / name).stat().st_size for name in written},
        **extra,
        "format": kind,
        "gain": gain,
        "chunked": not task.plan.is_one_call(task.length),
        "warnings": [*dict.fromkeys(doubt.message for doubt in lane.doubts), *choice.warnings],
        "fingerprint": task.fingerprint,
        "timing": {"seconds": lane.seconds, "device": str(resources.device)},
    }
    first = replace(first, sources=first.sources[choice.rows]) if wanted else first
    return Written(results.write_record(out, record), first, turns)


def _final_names(names: Sequence[str], choice: Choice) -> dict[str, str]:
    """Those of the files that are kept, by the names that they were written under."""
    stems = {}
    for kind in ("source", "image"):
        for place, row in enumerate(choice.rows, 1):
            stem = f"{kind}_{place}"
            if (person := choice.names[row]) is not None:
                stem = "image_" * (kind == "image") + segments.safe_name(person)
            stems[f"{kind}_{row + 1}"] = stem
    suffixes = dict(map(os.path.splitext, names))
    stems["noise"] = "noise"
    return {
        old + suffixes[old]: new + suffixes[old] for old, new in stems.items() if old in suffixes
    }


@contextmanager
def _scratch_folder(out: Path, needed: bool) -> Iterator[Path]:
    """For tracks that are yet to be cut up or named. What a killed run left there goes too."""
    folder = out / ".tracks.partial"
    if needed:
        make_folder(folder)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _spoken(task: Task, found: Turns | None, labels: dict[str, str]) -> list[segments.Utterance]:
    """The utterances of the speakers that have `labels`, as they were given or found."""
    if task.turns is None:
        return [segments.Utterance(*turn) for turn in found or ()]
    entry, given = task.job.entry, [segments.Utterance(*turn) for turn in task.turns]
    if entry is not None:
        given = list((entry.utterances or given) if entry.written is None else entry.written)
    return [x._replace(speaker=labels[x.speaker]) for x in given if x.speaker in labels]


def _without_images(block: Separation) -> Separation:
    """Drop the images, which would otherwise stay in memory while the next block is separated."""
    return replace(block, images=block.images.new_empty(0))
