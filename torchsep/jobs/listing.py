"""The items of a batch: from a folder, a manifest, a corpus or a test set, each with a name."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from itertools import zip_longest
from pathlib import Path, PureWindowsPath

from torchsep import errors
from torchsep.errors import InputError
from torchsep.files.audio import files_below
from torchsep.files.corpora import CUTS, Entry, read_corpus, read_supervisions
from torchsep.files.datasets import in_folder
from torchsep.files.manifest import Row, name_of, read_manifest
from torchsep.files.paths import AUDIO_SUFFIXES, existing_files, is_lhotse_manifest
from torchsep.files.results import files_of
from torchsep.files.segments import Utterance, safe_name
from torchsep.jobs.settings import Job, short_digest

SUMMARY = "summary.csv"
LOCK = ".lock"


@dataclass(frozen=True)
class Item:
    """A job and its name; `fault` says why it cannot be run, if it cannot."""

    name: str
    job: Job
    fault: str = ""


def list_items(source: Path, defaults: Job) -> tuple[list[Item], list[Path]]:
    """The items of a folder or manifest, and the files of a folder that are not audio.

    `defaults` holds what a row does not state, and the folder for all the results.
    """
    given = existing_files("filters, turns or voices", defaults.inputs) if defaults.inputs else []
    shared, out, skipped = {path.resolve() for path in given}, defaults.out, []
    entries: list[Entry] = []
    if source.is_dir() and (dataset := in_folder(source)) is not None:
        rows = dataset
    elif source.is_dir():
        shared |= {(out / name).resolve() for name in (SUMMARY, CUTS)}
        ours = cache(files_of)
        found = [p for p in files_below(source) if p.name not in ours(p.parent)]
        found = [path for path in found if path.resolve() not in shared]
        rows = [Row(0, (p,), (), None, "") for p in found if p.suffix.lower() in AUDIO_SUFFIXES]
        skipped = [path for path in found if path.suffix.lower() not in AUDIO_SUFFIXES]
        if not rows:
            raise InputError(
                f"{source} holds no audio files but results and filters; check the path"
            )
    elif source.suffix.lower() in AUDIO_SUFFIXES:
        raise InputError(f"{source} is one recording; use `torchsep separate`, or pass its folder")
    elif is_lhotse_manifest(source):
        entries = read_corpus(existing_files("manifest", source)[0])
        rows = [_row_of(entry, defaults.channels) for entry in entries]
        if defaults.turns is None and (few := [x.id for x in entries if x.looks_filtered]):
            errors.warn(
                f"{source} looks like a shard or a filtered CutSet, as its cuts leave out much of "
                f"{few[0]}; speech that has no supervision leaks into the others, so pass all the "
                "supervisions with --turns"
            )
    else:
        rows = read_manifest(existing_files("manifest", source)[0])

    items, root = [], source if source.is_dir() else source.parent
    for row, entry in zip_longest(rows, entries):
        name = name_of(row, root)
        own = bool(row.filters or row.turns) or row.n_sources is not None
        job = Job(
            row.mixture,
            row.filters or (() if row.turns else defaults.filters),
            row.n_sources if own else defaults.n_sources,
            out / name,
            row.turns or (None if row.filters else defaults.turns),
            row.channels if entry else row.channels or defaults.channels,
            entry=entry,
            shared=defaults.shared,
            n_references=len(row.references),
        )
        items.append(Item(name, job, row.fault or _escape(name, out)))
    users = Counter(turns for turns, _ in {(x.job.turns, x.job.mixture) for x in items} if turns)
    shared_turns = {turns for turns, number in users.items() if number > 1}
    jobs = (replace(x.job, shares_turns=x.job.turns in shared_turns) for x in items)
    items = [replace(item, job=job) for item, job in zip(items, jobs, strict=True)]
    return _told_apart(list(map(_as_a_part, with_supervisions(items)))), skipped


def _as_a_part(item: Item) -> Item:
    """The cuts of one recording may lie in several shards, and each has a result of its own."""
    entry = item.job.entry
    if entry is None or not entry.cuts or (entry.written is None and item.job.turns):
        return item
    ids = (
        str(x.supervision["id"]) for x in entry.written or entry.utterances or () if x.supervision
    )
    job = replace(item.job, part=short_digest(sorted(ids)))
    return replace(item, job=job, name=f"{item.name}-{job.part}" if entry.written else item.name)


def _told_apart(items: list[Item]) -> list[Item]:
    """Rows with one name and one mixture differ in their other cells, or else in their order."""
    keys = [(item.name.casefold(), short_digest(item.job.identity)) for item in items]
    counts, seen, told = Counter(keys), Counter[str](), []
    for item, key in zip(items, keys, strict=True):
        job = item.job
        if counts[key] > 1:
            given = [job.description, job.n_sources, job.channels, item.name]
            seen[cells := short_digest(given)] += 1
            job = replace(job, part=short_digest([cells, seen[cells]]))
        told.append(replace(item, job=job))
    return told


def _row_of(entry: Entry, asked: tuple[int, ...] | None) -> Row:
    """Channels go by the corpus's own numbers, whichever files hold them."""
    wanted, fault = asked or entry.chosen or sorted(entry.channels), entry.fault
    if missing := set(wanted) - set(entry.channels):
        fault = fault or f"{entry.id} has no channel {min(missing)}"
    places = () if fault else tuple(map(entry.channels.index, wanted))
    every = places == tuple(range(len(entry.channels)))
    return Row(
        0, entry.files, (), None, safe_name(entry.id), fault, None, None if every else places
    )


def with_supervisions(items: list[Item]) -> list[Item]:
    """Give each item its utterances, where its turns are a Lhotse manifest."""
    sets: dict[Path, dict[str, tuple[Utterance, ...]]] = {}
    unused: dict[Path, set[str]] = {}
    done = []
    for item in items:
        job, path = item.job, item.job.turns
        if path is not None and job.entry is not None:  # they replace those of a cut
            job = replace(job, entry=replace(job.entry, utterances=None))
        if path is None or not (is_lhotse_manifest(path) and path.is_file()):
            done.append(replace(item, job=job))
            continue
        if path not in sets:
            sets[path] = read_supervisions(path)
            unused[path] = set(sets[path])
        name = job.name if job.entry or (job.mixture and item.name not in sets[path]) else item.name
        unused[path].discard(name)
        entry = (job.entry or Entry(name)).guided_by(sets[path].get(name))
        fault = "" if entry.utterances else f"{path} has no supervision of the recording {name}"
        done.append(Item(item.name, replace(job, entry=entry), item.fault or fault))
    for path, names in unused.items():
        if names and len(items) > 1:
            errors.warn(f"{path} has {len(names)} recordings that are not here, as {min(names)}")
    return done


def _escape(name: str, out: Path) -> str:
    """Why `name` is no folder inside `out`, if it is not."""
    parts = Path(name).parts
    try:
        inside = out.resolve() in (out / name).resolve().parents
    except (OSError, ValueError, RuntimeError):
        inside = False
    absolute = Path(name).is_absolute() or PureWindowsPath(name).is_absolute()
    below_a_file = len(parts) > 1 and parts[0].casefold() in (SUMMARY, LOCK, CUTS)
    if absolute or not inside or ".." in parts or below_a_file:
        return f"the name {name!r} is not a folder inside {out}; choose another"
    return ""
