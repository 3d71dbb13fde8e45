"""Lhotse manifests in, and a CutSet of segments out.

Lhotse parses the entries, but never loads their audio: it would run commands and fetch URLs.
"""

import gzip
import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from importlib import import_module
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from torchsep import __version__, errors
from torchsep.errors import InputError
from torchsep.files import results
from torchsep.files.paths import atomically, guard_outputs
from torchsep.files.resampling import as_rate
from torchsep.files.segments import Utterance
from torchsep.files.text import read_text
from torchsep.frontend.turns import joined

CUTS = "cuts.jsonl.gz"
MAX_BYTES = 1 << 30

# Cuts that cover a smaller share of a recording have probably been filtered.
_MIN_COVERAGE = 0.8
_TOLERANCE_SECONDS = 1e-3
_MAKER = "separated_by"
_KEPT = ("id", "speaker", "text", "language", "gender", "custom", "alignment")
_REFUSED = {
    "command": "is a command, which is never run",
    "url": "is a URL, which is never fetched",
}


class Cut(NamedTuple):
    """A stretch of a recording in seconds, and the utterances that it stands for."""

    start: float
    end: float
    utterances: tuple[Utterance, ...]


@dataclass(frozen=True)
class Entry:
    """What a corpus says of one recording.

    Attributes:
        id: Its name there.
        files: Its audio.
        channels: The corpus's number for each channel of those files, in their order.
        chosen: Those numbers that its cuts ask for; if none, all.
        utterances: Its supervisions, on the recording's clock, if it was given any.
        fault: Why it cannot be used, if it cannot.
        rates: That of its files, and then each that they are resampled to.
        length: Its samples at the last of those rates.
        cuts: Those that stand for it in a CutSet.
        written: The utterances to write, where those are fewer than guide the separation.
    """

    id: str
    files: tuple[Path, ...] = ()
    channels: tuple[int, ...] = ()
    chosen: tuple[int, ...] = ()
    utterances: tuple[Utterance, ...] | None = None
    fault: str = ""
    rates: tuple[int, ...] = ()
    length: int = 0
    cuts: tuple[Cut, ...] = ()
    written: tuple[Utterance, ...] | None = None

    @property
    def looks_filtered(self) -> bool:
        """Whether its cuts leave so much out that others probably speak there."""
        if not self.utterances or self.fault:
            return False
        covered = sum(end - start for start, end in joined(cut[:2] for cut in self.cuts))
        lone = len({utterance.speaker for utterance in self.utterances}) == 1
        return covered < (0.99 if lone else _MIN_COVERAGE) * self.length / self.rates[-1]

    def guided_by(self, utterances: tuple[Utterance, ...] | None) -> "Entry":
        """With all the recording's utterances. Of those, the ones in its cuts are to be written."""
        everyone, own = utterances or (), dict[Any, Utterance]()
        for cut in self.cuts:
            inside = (
                x for x in everyone if cut.start <= max(0, x.start) + _TOLERANCE_SECONDS < cut.end
            )
            own |= {(_id(x), round(x.start, 3)): x for x in cut.utterances or inside}
        # Turns that lack the cuts' supervisions are another diarisation, and replace them.
        known = {(_id(x), x.speaker) for x in everyone}
        shard = self.cuts and all((_id(x), x.speaker) in known for x in own.values())
        written = tuple(own.values()) if shard and len(own) < len(everyone) else None
        return replace(self, utterances=utterances, written=written)


def _id(utterance: Utterance) -> Any:
    return (utterance.supervision or {}).get("id")


def _lhotse(purpose: str) -> Any:
    try:
        return import_module("lhotse")
    except (ImportError, OSError, RuntimeError) as error:
        raise InputError(
            f"{purpose} needs Lhotse ({error}); install it with pip install lhotse urllib3"
        ) from None


def _entries(path: Path) -> list[Any]:
    """As plain data. Lhotse's own loaders take some paths for commands, and crash on deep YAML."""
    suffix, text = Path(path.name.lower().removesuffix(".gz")).suffix, read_text(path, MAX_BYTES)
    try:
        if suffix == ".jsonl":
            return [json.loads(line) for line in text.split("\n") if line.strip()]
        found = json.loads(text) if suffix == ".json" else yaml.safe_load(text)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{path} is not a manifest of Lhotse's: {reason}") from None
    if not isinstance(found, list):
        raise InputError(f"{path} is not a manifest of Lhotse's: it holds no list of entries")
    return found


def _items(path: Path) -> Iterator[Any]:
    """Lhotse's object for each entry. A recording's transforms are left as plain data."""
    parse = _lhotse(f"reading {path}").serialization.deserialize_item
    for number, fields in enumerate(map(deepcopy, _entries(path)), 1):
        try:
            # One that this version of Lhotse does not know would fail the whole manifest.
            transforms = (fields.get("recording") or fields).pop("transforms", None)
            item = parse(fields)
            if transforms:
                plain = [(str(x["name"]), dict(x.get("kwargs", {}))) for x in transforms]
                getattr(item, "recording", item).transforms = plain
        except Exception as error:
            raise InputError(f"{path}, entry {number} is not Lhotse's: {error}") from None
        yield item


def read_corpus(path: Path) -> list[Entry]:
    """The recordings of a RecordingSet or a CutSet. Cuts of one recording make one entry."""
    lhotse, cuts = _lhotse(f"reading {path}"), defaultdict(list)
    entries: dict[str, Entry] = {}
    for item in _items(path):
        if isinstance(item, lhotse.cut.Cut):
            if not (isinstance(item, lhotse.MonoCut | lhotse.MultiCut) and item.has_recording):
                fault = f"the cut {item.id} is mixed, padded, or has no audio; list its recordings"
                entries[f"cut {item.id}"] = Entry(str(item.id), fault=fault)
                continue
            cuts[str(item.recording.id)].append(item)
            item = item.recording
        if not isinstance(item, lhotse.Recording):
            advice = "; supervisions go to --turns" * isinstance(item, lhotse.SupervisionSegment)
            raise InputError(f"{path} is neither a RecordingSet nor a CutSet{advice}")
        entry = _entry(item, path.parent)
        if entries.setdefault(entry.id, entry) != entry:
            fault = f"{path} has two different recordings called {entry.id}; rename one"
            entries[entry.id] = Entry(entry.id, fault=fault)
    if not entries:
        raise InputError(f"the manifest {path} has no recordings")
    for name, own in cuts.items():
        # A cut of one channel says whose headset it is, and not which microphones to use.
        chosen = {n for cut in own if isinstance(cut.channel, list) for n in cut.channel}
        spoken = _utterances((s, cut.start) for cut in own for s in cut.supervisions)
        several = tuple(sorted(chosen)) * (len(chosen) > 1)
        spans = tuple(Cut(cut.start, cut.end, _stands_for(cut)) for cut in own)
        entries[name] = replace(
            entries[name], chosen=several, utterances=spoken or None, cuts=spans
        )
    return list(entries.values())


def _stands_for(cut: Any) -> tuple[Utterance, ...]:
    """A cut that was trimmed to one supervision also holds those that overlap it."""
    whole = (
        x for x in cut.supervisions if abs(x.start) + abs(x.end - cut.duration) < _TOLERANCE_SECONDS
    )
    own = [x for x in cut.supervisions if x.id == cut.id]
    trimmed = cut.duration < cut.recording.duration - _TOLERANCE_SECONDS
    own = own or (list(whole) if trimmed else []) or cut.supervisions
    return _utterances((x, cut.start) for x in own)


def _entry(recording: Any, folder: Path) -> Entry:
    name = str(recording.id)
    for source in recording.sources:
        if source.type != "file":
            why = _REFUSED.get(source.type, f"is of the type {source.type}")
            return Entry(name, fault=f"a source of {name} {why}; save its audio as a file")
    rates = [recording.sampling_rate]
    for kind, settings in reversed(recording.transforms or ()):
        if kind != "Resample":
            return Entry(name, fault=f"{name} has the transform {kind}; save its audio first")
        if settings.get("target_sampling_rate") != rates[0]:
            return Entry(name, fault=f"the Resample of {name} does not lead to {rates[0]} Hz")
        rates.insert(0, settings.get("source_sampling_rate"))
    try:
        checked = tuple(as_rate(f"a rate of {name}", float(rate)) for rate in rates)
        length = int(recording.num_samples)
    except (TypeError, ValueError) as error:
        return Entry(name, fault=f"the rates or the length of {name} cannot be used: {error}")
    given = [Path(str(source.source)) for source in recording.sources]
    files = tuple(x if x.exists() or not (folder / x).exists() else folder / x for x in given)
    channels = tuple(n for source in recording.sources for n in source.channels)
    return Entry(name, files, channels, rates=checked, length=length)


def read_supervisions(path: Path) -> dict[str, tuple[Utterance, ...]]:
    """The utterances of each recording in a SupervisionSet, or in a CutSet."""
    lhotse, found = _lhotse(f"reading {path}"), defaultdict(list)
    for item in _items(path):
        if isinstance(item, lhotse.SupervisionSegment):
            found[str(item.recording_id)].append((item, 0))
        elif isinstance(item, lhotse.MonoCut | lhotse.MultiCut):
            found[str(item.recording_id)] += [(x, item.start) for x in item.supervisions]
        else:
            raise InputError(f"{path} is no SupervisionSet; --turns takes that, or an RTTM file")
    return {name: _utterances(own) for name, own in found.items()}


def _utterances(supervisions: Iterable[tuple[Any, float]]) -> tuple[Utterance, ...]:
    """From supervisions and their cuts' starts. One that several cuts hold counts once."""
    found = {}
    for supervision, offset in supervisions:
        fields, speaker = supervision.to_dict(), supervision.speaker
        if speaker is None:
            speaker = f"channel {supervision.channel}"
            errors.warn("some supervisions name no speaker; each channel's were taken for one")
        try:
            start, end = (round(offset + x, 8) for x in (supervision.start, supervision.end))
        except TypeError:
            raise InputError(f"the times of supervision {supervision.id} are no numbers") from None
        # Arrays and recordings among the custom fields are on the old clock.
        plain = {k: x for k, x in fields.pop("custom", {}).items() if not isinstance(x, dict)}
        kept = {k: x for k, x in (fields | {"custom": plain or None}).items() if k in _KEPT}
        own = {key: x for key, x in kept.items() if x is not None}
        found[own["id"], round(start, 3)] = Utterance(str(speaker), start, end, own)
    return tuple(found.values())


def guard_cuts(out: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    """Refuse to replace an input, or without `overwrite` any CutSet but one that we wrote."""
    guard_outputs([out / CUTS], list(inputs), overwrite or _is_ours(out / CUTS))


def _is_ours(path: Path) -> bool:
    with suppress(OSError, EOFError, ValueError, KeyError, TypeError), gzip.open(path) as file:
        return not (line := file.readline(1 << 24)) or _MAKER in json.loads(line)["custom"]
    return False


def write_cuts(out: Path, wanted: bool) -> None:
    """A cut for each segment of every whole result in `out`, if Lhotse is installed.

    If none is `wanted`, only a CutSet that we wrote before is brought up to date.
    """
    if not (wanted or _is_ours(out / CUTS)):
        return
    try:
        lhotse, taken = _lhotse(CUTS), set[str]()
    except InputError:
        if _is_ours(out / CUTS):  # it would describe an earlier run
            (out / CUTS).unlink()
        return
    with atomically(out / CUTS) as scratch, gzip.open(scratch, "wt", encoding="ascii") as file:
        for folder, record, row in _segments_in(out):
            name = str(row.get("supervision", {}).get("id", Path(row["file"]).stem))
            taken.add(name := _unused(name, record["recording"], taken))
            print(json.dumps(_cut(lhotse, name, folder, record, row).to_dict()), file=file)
    if not (wanted or taken):
        (out / CUTS).unlink()


def _segments_in(out: Path) -> Iterator[tuple[Path, dict[str, Any], dict[str, Any]]]:
    """Each with its folder and record. Of a supervision that several shards had, the newest."""
    found = {}
    whole = [(out / name, x) for name, x in results.records_below(out) if "segments" in x]
    for folder, record in sorted(whole, key=lambda x: (x[0] / results.RECORD).stat().st_mtime_ns):
        for place, row in enumerate(record["segments"] * results.is_whole(folder, record)):
            given, mixture = row.get("supervision"), record.get("input", {}).get("mixture")
            origin = (
                (str(mixture), record["recording"], str(given["id"]))
                if given and mixture
                else folder
            )
            found[origin, row["file"]] = str(folder), place, folder, record, row
    return (x[2:] for x in sorted(found.values(), key=lambda x: x[:2]))


def _unused(name: str, recording: str, taken: set[str]) -> str:
    """Ids may repeat between the recordings of a corpus, but must not in a CutSet."""
    numbered = (f"{recording}-{name}-{number}" for number in count(2))
    return next(x for x in chain([name, f"{recording}-{name}"], numbered) if x not in taken)


def _cut(lhotse: Any, name: str, folder: Path, record: dict[str, Any], row: dict[str, Any]) -> Any:
    rate, length = record["sample_rate"], row["length"]
    source = lhotse.AudioSource("file", [0], str((folder / row["file"]).resolve()))
    fields = row.get("supervision", {"id": name, "speaker": row["speaker"]})
    place = {"id": name, "recording_id": name, "start": 0, "duration": length / rate, "channel": 0}
    supervision = lhotse.SupervisionSegment.from_dict(fields | place)
    if aligned := supervision.alignment:
        supervision.alignment = {
            kind: [x.with_offset(-row["start"]) for x in items] for kind, items in aligned.items()
        }
    origin = {"origin_recording": record["recording"], "origin_start": row["start"]}
    return lhotse.MonoCut(
        id=name,
        start=0,
        duration=length / rate,
        channel=0,
        supervisions=[supervision],
        recording=lhotse.Recording(name, [source], rate, length, length / rate),
        custom=origin | {_MAKER: f"torchsep {__version__}"},
    )
