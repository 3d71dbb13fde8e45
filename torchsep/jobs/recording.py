"""One recording, from its files to its result folder."""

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

from torchsep import errors, hardware
from torchsep.errors import Doubt, InputError
from torchsep.files import results, segments
from torchsep.files.audio import Recording
from torchsep.files.paths import make_folder
from torchsep.files.rttm import as_rttm, turns_of, warn_if_past_the_end
from torchsep.frontend.lazy_audio import LazyAudio, Read, reader
from torchsep.frontend.turns import Turns
from torchsep.jobs.chunks import cut, plan_chunks
from torchsep.jobs.joining import Findings
from torchsep.jobs.scheduler import Lane
from torchsep.jobs.settings import Job, Resources, Settings
from torchsep.jobs.threads import read_ahead, written_behind
from torchsep.methods import inputs
from torchsep.methods.base import Progress, Separator
from torchsep.methods.pieces import Chunking
from torchsep.methods.result import Separation

# A long recording is read in blocks of this duration.
_READ_SECONDS = 4


@dataclass(frozen=True)
class Task:
    """A job whose files have been opened and found to fit its method."""

    job: Job
    fingerprint: str
    method: Separator
    filters: Tensor | None
    turns: Turns | None
    n_mics: int
    length: int
    plan: Chunking
    doubts: tuple[Doubt, ...]

    @property
    def counts(self) -> bool:
        """Whether it finds out who speaks when."""
        found = self.filters is None and self.turns is None
        return found and getattr(self.method, "n_sources", None) == "auto"


@dataclass(frozen=True)
class Written:
    """The content of a result.json, the first block of its result, and any turns in all of it."""

    record: dict[str, Any]
    first: Separation
    turns: Turns | None


def prepare(job: Job, resources: Resources, fingerprint: str, overwrite: bool) -> Task:
    """Check all that can be checked before separating."""
    settings, filters, turns = resources.settings, None, None
    with errors.collecting() as doubts:
        with job.recording() as recording:
            rate, n_mics, length = recording.rate, recording.channels, recording.length
        if job.entry is not None and len(job.entry.channels) not in (0, recording.all_channels):
            raise InputError(
                f"the manifest gives {job.name} {len(job.entry.channels)} channels, but its files "
                f"have {recording.all_channels}"
            )
        if job.filters:
            filters = resources.filters(job.filters, rate, n_mics)
        if (turns := _given_turns(job)) is not None:
            warn_if_past_the_end(turns, length / rate)
            if not turns.speakers:
                errors.warn(f"{job.turns} has no turns, so there are no sources")
    method = resources.method(rate, job.n_sources, None if filters is None else filters.shape[1])
    if filters is None:
        _check_blind(job, method, n_mics, turns is not None)
    if turns is not None:
        with errors.collecting():  # its warnings come again when the turns are used
            method.check_turns([turns], filters)
    results.check_format(settings.format or "float", n_mics if settings.images else 1)
    plan = plan_chunks(method, n_mics, length, filters, settings.chunk_seconds, turns)
    task = Task(job, fingerprint, method, filters, turns, n_mics, length, plan, tuple(doubts))
    if settings.segments and turns is None and not task.counts:
        raise InputError("--segments needs to know the turns; pass --turns, or --sources auto")
    results.guard_folder(job.out, job.inputs, overwrite, _known_files(task, settings))
    return task


def _given_turns(job: Job) -> Turns | None:
    if job.entry is not None and job.entry.utterances is not None:
        return Turns.of(x[:3] for x in job.entry.utterances)
    known_as = job.mixture[0] if job.entry is None else job.name
    return None if job.turns is None else turns_of(job.turns, known_as, job.shares_turns)


@dataclass(eq=False, kw_only=True)
class TaskLane(Lane):
    """A task in the scheduler."""

    task: Task


def lane_of(task: Task, device: torch.device) -> TaskLane:
    """A short recording is read now, and waits on the host; a long one is read as it runs."""

    def opened() -> Recording:
        with errors.collecting():  # `prepare` has collected the files' warnings
            return task.job.recording()

    @contextmanager
    def open_() -> Iterator[Read]:
        size = _READ_SECONDS * rate
        with (
            opened() as file,
            read_ahead(
                lambda: hardware.pinned(file.read(size), device), -(-task.length // size)
            ) as blocks,
        ):
            yield reader(x.to(device, non_blocking=True) for x in blocks)

    audio = LazyAudio(open_, task.length, rate := task.method.sample_rate)
    if task.plan.is_one_call(task.length):
        with opened() as file:
            whole = file.read(task.length)
        inputs.check_finite("mixture", whole)
        audio = LazyAudio.of(hardware.pinned(whole, device), rate)
    pieces = partial(cut, task.method, audio, task.filters, task.turns, task.plan)
    return TaskLane(pieces, doubts=list(task.doubts), task=task)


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
    kept = blocks if resources.settings.images else map(_without_images, blocks)
    return written_behind(partial(_write, lane, resources=resources), kept, pool)


@torch.inference_mode()
def _write(lane: TaskLane, blocks: Iterator[Separation], resources: Resources) -> Written:
    """Write a result's consecutive blocks, then its result.json."""
    task, settings = lane.task, resources.settings
    method, out = task.method, task.job.out
    first = next(blocks)
    count = len(first.sources) if first.counts is None else int(first.counts)
    findings = Findings(first, count, task.turns)

    def signals(block: Separation) -> dict[str, Tensor]:
        findings.add(block)
        named = {f"source_{n + 1}": block.sources[n : n + 1] for n in range(count)}
        if settings.images:
            named |= {f"image_{n + 1}": block.images[n] for n in range(count)}
        if block.noise is not None:
            mic = 0 if first.ref_mics is None else int(first.ref_mics[0])
            named["noise"] = block.noise if settings.images else block.noise[mic : mic + 1]
        return named

    kind, audio = settings.format or "float", map(signals, chain([first], blocks))
    extra: dict[str, Any] = {}
    with results.replacing(out) as place, _scratch_folder(out, settings.segments) as scratch:
        where = scratch.joinpath if settings.segments else place
        names, gain = results.write_audio(where, audio, method.sample_rate, task.length, kind)
        if settings.segments:
            speakers, spoken = _spoken(task, findings.turns)
            tracks = dict(zip(speakers, map(scratch.joinpath, names), strict=False))
            rows = segments.write_segments(place, task.job.name, tracks, spoken)
            names, extra = [x["file"] for x in rows], {"recording": task.job.name, "segments": rows}
        if (turns := findings.turns if task.counts else None) is not None:
            place(results.TURNS).write_text(as_rttm(turns, task.job.name), "utf-8", "replace")
    written = names + [results.TURNS] * (turns is not None)
    record = {
        "input": task.job.description,
        "method": method.name,
        "options": method.options_used(task.filters),
        "sample_rate": method.sample_rate,
        "length": task.length,
        **({"channels": task.job.channels} if task.job.channels else {}),
        "n_sources": count,
        **findings.fields(),
        "files": names,
        "bytes": {name: (out / name).stat().st_size for name in written},
        **extra,
        "format": kind,
        "gain": gain,
        "chunked": not task.plan.is_one_call(task.length),
        "warnings": list(dict.fromkeys(doubt.message for doubt in lane.doubts)),
        "fingerprint": task.fingerprint,
        "timing": {"seconds": lane.seconds, "device": str(resources.device)},
    }
    return Written(results.write_record(out, record), first, findings.turns)


@contextmanager
def _scratch_folder(out: Path, needed: bool) -> Iterator[Path]:
    """For tracks that are only cut up. What a killed run left there goes too."""
    folder = out / ".tracks.partial"
    if needed:
        make_folder(folder)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _spoken(task: Task, found: Turns | None) -> tuple[Sequence[str], Sequence[segments.Utterance]]:
    """The speakers in the order of the tracks, and their utterances as they were given or found."""
    turns, entry = found if task.turns is None else task.turns, task.job.entry
    assert turns is not None
    if entry is not None and entry.written is not None:
        return turns.speakers, entry.written
    given = None if entry is None else entry.utterances
    return turns.speakers, given or [segments.Utterance(*turn) for turn in turns]


def _without_images(block: Separation) -> Separation:
    """Drop the images, which would otherwise stay in memory while the next block is separated."""
    return replace(block, images=block.images.new_empty(0))


def _check_blind(job: Job, method: Separator, n_mics: int, guided: bool) -> None:
    """Refuse input that a blind method cannot take, with a message about files and not tensors."""
    has = f"{job.mixture[0]} has {n_mics} channel{'s' * (n_mics > 1)}"
    if method.needs == "filters":
        raise InputError(f"{method.name} needs filters; pass --filters, or use --method auto")
    if method.needs.startswith("turns") and not guided:
        raise InputError(f"{method.name} needs to know who speaks when; pass --turns, or use auto")
    if n_mics == 1 and not method.enhances:
        raise InputError(
            f"{has}, and blind separation needs two or more; give a multichannel file, or one "
            "file for each microphone. To clean one voice, pass --sources 1 --denoise"
        )
    if n_mics > (most := 2 if method.needs == "stereo" else method.most_blind_mics):
        raise InputError(f"{has}, and {method.name} takes {most}; choose them with --channels")


def _known_files(task: Task, settings: Settings) -> list[str]:
    """The files that are sure to be written, so that a clash is refused before any work."""
    options, names = task.method.options, [results.TURNS] * task.counts
    if settings.segments:
        return names
    count = options.get("n_sources") if task.filters is None else task.filters.shape[1]
    stems = ["source", *["image"] * settings.images]
    stems = [f"{x}_{n + 1}" for x in stems for n in range(count if isinstance(count, int) else 1)]
    noise = options.get("denoise") or options.get("dereverb") or options.get("keep") == "speech"
    stems += ["noise"] * bool(noise or task.counts or task.turns is not None)
    return names + [f"{stem}.{'flac' if settings.format == 'flac' else 'wav'}" for stem in stems]
