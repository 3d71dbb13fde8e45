"""One recording, from its files to a lane of the scheduler."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchsep import errors, hardware
from torchsep.errors import Doubt, InputError
from torchsep.files import results
from torchsep.files.audio import Recording
from torchsep.files.rttm import turns_of, warn_if_past_the_end
from torchsep.files.segments import safe_name
from torchsep.frontend.lazy_audio import LazyAudio, Read, reader
from torchsep.frontend.turns import Turns
from torchsep.identity.selection import Wanted
from torchsep.jobs.chunks import cut, plan_chunks
from torchsep.jobs.scheduler import Lane
from torchsep.jobs.settings import Job, Resources, Settings
from torchsep.jobs.threads import read_ahead
from torchsep.methods import inputs
from torchsep.methods.base import Separator
from torchsep.methods.pieces import Chunking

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
    wanted: Wanted | None

    @property
    def counts(self) -> bool:
        """Whether it finds out who speaks when."""
        found = self.filters is None and self.turns is None
        return found and getattr(self.method, "n_sources", None) == "auto"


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
    method = resources.method(rate, job.count, None if filters is None else filters.shape[1])
    if filters is None:
        _check_blind(job, method, n_mics, turns is not None)
    if turns is not None:
        with errors.collecting():  # its warnings come again when the turns are used
            method.check_turns([turns], filters)
    results.check_format(settings.format or "float", n_mics if settings.images else 1)
    plan = plan_chunks(method, n_mics, length, filters, settings.chunk_seconds, turns)
    wanted = resources.wanted(method, recording.all_channels, job.channels)
    given = filters, turns, n_mics, length, plan, tuple(doubts), wanted
    task = Task(job, fingerprint, method, *given)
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
    suffix = ".flac" if settings.format == "flac" else ".wav"
    if settings.segments:
        return names
    names += [safe_name(name) + suffix for name in settings.voices]
    if task.wanted is not None:  # which other files there are is not known yet
        return names
    count = options.get("n_sources") if task.filters is None else task.filters.shape[1]
    stems = ["source", *["image"] * settings.images]
    stems = [f"{x}_{n + 1}" for x in stems for n in range(count if isinstance(count, int) else 1)]
    noise = options.get("denoise") or options.get("dereverb") or options.get("keep") == "speech"
    stems += ["noise"] * bool(noise or task.counts or task.turns is not None)
    return names + [stem + suffix for stem in stems]
