"""Which folder holds an input's result.

An input's name follows from the input alone. A folder belongs to the input that its result.json
names, so no other input can shift it or replace it. Where two inputs ask for one name, a digest of
the input is added to it.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torchsep import errors
from torchsep.errors import InputError
from torchsep.files import results
from torchsep.files.corpora import CUTS
from torchsep.jobs.listing import LOCK, SUMMARY, Item
from torchsep.jobs.settings import Job, short_digest
from torchsep.jobs.summary import mixtures_in

_ADDED = re.compile(r"-([0-9a-f]{8}|\d+)$")


class _Held(NamedTuple):
    """A result on disk. Those of earlier releases name no `input`."""

    name: str
    input: dict[str, Any] | None
    fingerprint: str | None
    size: tuple[Any, Any]

    @property
    def is_orphan(self) -> bool:
        """Whether its input is unknown, or no longer there."""
        return self.input is None or not all(Path(x).exists() for x in self.input["mixture"])


def folder_names(items: Sequence[Item], out: Path, fingerprint: Callable[[Job], str]) -> list[str]:
    """The folder in `out` of each item."""
    held = {_key(name): _held(name, record) for name, record in results.records_below(out)}
    names = [_own(item, held) for item in items]
    taken = {_key(name) for name in names if name}
    orphans = defaultdict(list)
    for key, result in held.items():
        for usual in {key, _ADDED.sub("", key)} if key not in taken and result.is_orphan else ():
            orphans[usual].append(result)
    listed = mixtures_in(out) if orphans else {}
    for index, item in enumerate(items):
        if names[index] is None and not item.fault:
            stem = item.job.mixture[0].stem if item.job.mixture else ""
            early = [x for x in orphans.get(_key(stem), ()) if x.input is None]
            free = [
                x for x in orphans.get(_key(item.name), []) + early if _key(x.name) not in taken
            ]
            if found := _recognised(item.job, free, fingerprint, listed):
                if found.input is not None:  # the input has moved
                    results.amend(out / found.name, input=item.job.description)
                names[index] = found.name
                taken.add(_key(found.name))
    wanted = Counter(_key(item.name) for item, name in zip(items, names, strict=True) if not name)
    closed = {*held, SUMMARY, LOCK, CUTS, *(key for key, count in wanted.items() if count > 1)}
    return [
        name or (_with_digest(item) if _key(item.name) in closed else item.name)
        for item, name in zip(items, names, strict=True)
    ]


def beside(job: Job) -> Job:
    """The job with the folder for a recording that was given none: one named after its file."""
    item = Item(job.mixture[0].stem.strip(". ") or "separated", job)
    for name in (_with_digest(item), item.name):
        record = results.read_record(Path(name))
        if record is not None and _is_of(job, _held(name, record)):
            return replace(job, out=Path(name))
    free = not (Path(item.name).is_file() or results.read_record(Path(item.name)))
    return replace(job, out=Path(item.name if free else _with_digest(item)))


def _key(name: str) -> str:
    """Many file systems ignore case, and how accents are composed."""
    return unicodedata.normalize("NFC", name).casefold()


def _with_digest(item: Item) -> str:
    return f"{item.name}-{short_digest(item.job.identity)}"


def _held(name: str, record: dict[str, Any]) -> _Held:
    size = record.get("sample_rate"), record.get("length")
    return _Held(name, record.get("input"), record.get("fingerprint"), size)


def _is_of(job: Job, result: _Held) -> bool:
    known = result.input or {}
    return all(known.get(key) == value for key, value in job.identity.items())


def _own(item: Item, held: dict[str, _Held]) -> str | None:
    candidates = (held.get(_key(name)) for name in (item.name, _with_digest(item)))
    return next((x.name for x in candidates if x and _is_of(item.job, x)), None)


def _recognised(
    job: Job, orphans: list[_Held], fingerprint: Callable[[Job], str], listed: dict[str, str]
) -> _Held | None:
    """The result of the same contents and settings, or one that the summary gives the job."""
    if not orphans:
        return None
    with suppress(InputError, OSError), errors.collecting():  # the job will report its own fault
        own = fingerprint(job)
        if same := [x for x in orphans if x.fingerprint == own]:
            return same[0]
        paths = " | ".join(map(str, job.mixture))
        with job.recording() as recording:
            facts = None, (recording.rate, recording.length), paths
        return next((x for x in orphans if (x.input, x.size, listed.get(x.name)) == facts), None)
    return None
