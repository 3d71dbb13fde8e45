"""What to separate, and how."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsep import errors, hardware
from torchsep.errors import InputError
from torchsep.files import results
from torchsep.files.audio import Recording, load
from torchsep.files.corpora import Entry
from torchsep.files.filters import load_filters
from torchsep.files.paths import existing_files
from torchsep.files.positions import read_positions
from torchsep.files.transforms import DescribedRecording
from torchsep.identity.directions import as_positions
from torchsep.identity.selection import Wanted, check_wanted
from torchsep.identity.voices import Clip
from torchsep.jobs.scheduler import Scheduler
from torchsep.methods import inputs
from torchsep.methods.base import Separator
from torchsep.methods.options import Count
from torchsep.registry import create_for, source_of

# This many rooms, methods and digests are cached.
_CACHE_SIZE = 32


@dataclass(frozen=True)
class Job:
    """One recording, and the folder for its result.

    Attributes:
        shares_turns: Other recordings have the same file of turns.
        entry: What a Lhotse corpus says of it.
        part: Tells it from other jobs on the same recording: a shard's, or another row's.
        shared: The files of voices and positions, which all jobs read.
        n_references: In a test set. It is the number of sources, unless something else says it.
    """

    mixture: tuple[Path, ...]
    filters: tuple[Path, ...]
    n_sources: Count
    out: Path
    turns: Path | None = None
    channels: tuple[int, ...] | None = None
    shares_turns: bool = False
    entry: Entry | None = None
    part: str | None = None
    shared: tuple[Path, ...] = ()
    n_references: int = 0

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What makes a result this job's, whatever its settings and the files' contents are."""
        recording = self.entry.id if self.entry is not None and self.entry.files else None
        return {"mixture": _absolute(self.mixture), "recording": recording, "part": self.part}

    @property
    def description(self) -> dict[str, Any]:
        """The `input` of result.json."""
        others = {"filters": self.filters, "turns": [self.turns] if self.turns else []}
        facts = self.identity | {name: _absolute(paths) for name, paths in others.items()}
        return {name: value for name, value in facts.items() if value}

    @property
    def name(self) -> str:
        """What turns and segments call the recording."""
        return self.mixture[0].stem if self.entry is None else self.entry.id

    @property
    def count(self) -> Count:
        """The number of sources to ask for."""
        told = self.n_sources is not None or self.filters or self.turns
        return self.n_sources if told else self.n_references or None

    @property
    def inputs(self) -> tuple[Path, ...]:
        """Every file that it reads."""
        return (*self.mixture, *self.filters, *filter(None, [self.turns]), *self.shared)

    def recording(self) -> Recording:
        """Its mixture, open at the start."""
        if self.entry is not None and self.entry.files:
            return DescribedRecording(self.entry, self.channels)
        return Recording(self.mixture, "mixture", self.channels)


@dataclass(frozen=True)
class Settings:
    """What all jobs of one command share.

    Attributes:
        method: Its name.
        options: For its constructor.
        filter_options: For `load_filters`.
        images: Whether to write images as well as sources.
        chunk_seconds: The most to separate at once, if not the default.
        format: Of the audio files, if not float.
        segments: Whether to write a file for each turn, in place of the tracks.
        voices: A file of each person's voice, by name. With `only`, no others are written.
        array: A file of the microphones' positions. With `toward`, one source is written.
    """

    method: str = "auto"
    options: dict[str, Any] = field(default_factory=dict)
    filter_options: dict[str, Any] = field(default_factory=dict)
    images: bool = False
    chunk_seconds: float | None = None
    format: str | None = None
    segments: bool = False
    voices: dict[str, Path] = field(default_factory=dict)
    only: bool = False
    array: Path | None = None
    toward: float | None = None


class Resources:
    """Settings and a device, with the methods and filters that jobs have in common loaded once.

    The device, `batch_size` and `compile` change no result, and so are no part of a fingerprint.
    """

    def __init__(
        self,
        settings: Settings,
        device: torch.device,
        batch_size: int | None = None,
        compile: bool = False,
    ) -> None:
        self.settings, self.device, self.compile = settings, device, compile
        self.scheduler = Scheduler(device, batch_size)
        self._created, self._creating = lru_cache(_CACHE_SIZE)(self._method), Lock()
        self._loaded = lru_cache(_CACHE_SIZE)(self._filters)
        self._shared_digest = lru_cache(_CACHE_SIZE)(_digest)
        if "sample_rate" in settings.options:
            raise InputError("sample_rate comes from the mixture's file; leave it out of --set")
        self.method(16000, None, None)  # a bad option fails now, not once for each job
        check_wanted(bool(settings.voices), settings.only, bool(settings.array), settings.toward)
        results.check_names(settings.voices)
        self._clips = {name: Clip(*load(path)) for name, path in settings.voices.items()}
        self._positions = None if settings.array is None else read_positions(settings.array)
        self.wanted = lru_cache(_CACHE_SIZE)(self._wanted)
        self.wanted(self.method(16000, None, None), len(self._positions or ()), None)

    def fingerprint(self, job: Job) -> str:
        """A digest of the content of a job's files, and of every setting that shapes its result."""
        weights, settings = self.settings.options.get("weights"), asdict(self.settings)
        voices, array, toward = map(settings.pop, ("voices", "array", "toward"))
        facts: list[Any] = [
            # Defaults are left out, so that a setting added later leaves old results current.
            {name: value for name, value in settings.items() if value},
            job.n_sources,
            _digest("mixture", job.mixture),
            job.filters and self._shared_digest("filters", job.filters),
            weights and self._shared_digest("weights", (Path(weights),)),
        ]
        if job.entry is not None and job.entry.utterances is not None:
            facts += [["utterances", job.entry.utterances]]
        elif job.turns:
            facts += [["turns", self._shared_digest("turns", (job.turns,))]]
        facts += [["name", job.name]] if self.settings.segments else []
        facts += [["channels", job.channels]] if job.channels else []
        files = [*voices.items(), ("array", array), ("method", source_of(self.settings.method))]
        facts += [[name, self._shared_digest(name, (path,))] for name, path in files if path]
        facts += [["toward", toward]] * (toward is not None)
        if job.entry is not None:
            facts += [["rates", job.entry.rates]] * (len(job.entry.rates) > 1)
            shard = self.settings.segments and job.entry.written is not None
            facts += [["written", job.entry.written]] * shard
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()

    def method(self, rate: int, n_sources: Count, n_filtered: int | None) -> Separator:
        """One instance for all jobs of that kind, whichever thread reads them."""
        with self._creating:
            return self._created(rate, n_sources, n_filtered)

    def _method(self, rate: int, n_sources: Count, n_filtered: int | None) -> Separator:
        options = {"sample_rate": rate} | self.settings.options
        options |= {"compile": True} if self.compile else {}
        method = create_for(self.settings.method, n_sources, n_filtered, options)
        return hardware.moved(method, self.device)

    def _wanted(
        self, method: Separator, n_channels: int, channels: tuple[int, ...] | None
    ) -> Wanted | None:
        """For a recording of so many channels, of which those are used."""
        positions = None
        if self._positions is not None:
            positions = as_positions(np.array(self._positions), n_channels)
            positions = positions if channels is None else positions[[*channels]]
        return Wanted.of(method, self._clips, self.settings.only, positions, self.settings.toward)

    def filters(self, paths: tuple[Path, ...], rate: int, n_mics: int) -> Tensor:
        """(mic, source, tap) for a mixture with that rate and number of channels."""
        filters, warnings = self._loaded(paths, rate)
        n_filtered, n_sources, _ = filters.shape
        if n_sources > inputs.MAX_CHANNELS:  # the warning says what there is to choose from
            raise InputError(warnings[0] if warnings else f"--positions names {n_sources} sources")
        if n_filtered != n_mics:
            advice = "choose them with --channels" if n_mics > n_filtered else "check both files"
            if n_filtered == 1 and len(paths) % n_mics == 0:
                advice = f"if each file is one microphone's, pass --filter-mics {n_mics}"
            raise InputError(
                f"the mixture has {n_mics} channel{'s' * (n_mics > 1)}, but the filters in "
                f"{paths[0]} are for {n_filtered}; {advice}"
            )
        for message in warnings:
            errors.warn(message)
        return filters

    def _filters(self, paths: tuple[Path, ...], rate: int) -> tuple[Tensor, list[str]]:
        with errors.collecting() as doubts:
            filters = load_filters(paths, rate, **self.settings.filter_options)
        return filters, [doubt.message for doubt in doubts]


def short_digest(facts: object) -> str:
    """Eight hexadecimal digits."""
    return hashlib.sha256(json.dumps(facts, default=str).encode()).hexdigest()[:8]


def _absolute(paths: Iterable[Path]) -> list[str]:
    """A link to a file counts as a file of its own, since it has its own name."""
    return [str(x if "\0" in str(x) else Path(os.path.realpath(x.parent), x.name)) for x in paths]


def _digest(name: str, paths: Iterable[Path]) -> list[str]:
    digests = []
    for path in existing_files(name, list(paths)):
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return digests
