"""RTTM, in which diarisers say who speaks when.

A turn is the line `SPEAKER recording channel start duration <NA> <NA> name <NA> <NA>`. Both names
may hold spaces and digits, and the last two fields may be missing.
"""

import math
import re
import threading
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from torchsep import errors
from torchsep.errors import InputError
from torchsep.files.paths import AUDIO_SUFFIXES, PathLike, existing_files
from torchsep.files.text import read_text
from torchsep.frontend.turns import MAX_SPEAKERS, Turn, Turns

MAX_BYTES = 64 << 20

# This matches a terminal's colour codes, and what is left where files were concatenated.
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\0\ufeff]")
_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_CONFIDENCE = re.compile(r"[01]?[.,][0-9]+|[0-9.]+[eE]-[0-9]+")
_MISSING = ("<NA>", "NA", "N/A")
_LINE_LIMIT = 2000
# Rounding a start and an end can make a duration negative by this much.
_ROUNDING_SECONDS = 0.02
# What diarisers write when they were given no name.
_PLACEHOLDERS = {"<na>", "na", "none", "audio", "waveform", "file", "recording", "uri", "stdin"}
_PLACEHOLDERS |= {"mixture", "input", "sample", "stream", "temp", "tmp", "unknown"}
_parsing = threading.Lock()  # a batch's readers wait for the first, and do not all parse


class _Line(NamedTuple):
    recording: str
    start: float
    duration: float
    words: tuple[str, ...]  # the speaker's name, and perhaps numbers after it
    n_open: int  # how many of the last two fields could be among those words


@dataclass
class _Contents:
    """A file's lines by recording, and the number, text and fault of each bad one."""

    lines: dict[str, list[_Line]] = field(default_factory=lambda: defaultdict(list))
    by_stem: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    faults: list[tuple[int, str, str]] = field(default_factory=list)
    rounded: int = 0
    warnings: list[str] = field(default_factory=list)


def load_turns(path: PathLike, recording: PathLike | None = None) -> Turns:
    """Read who speaks when from an RTTM file, for `turns=`.

    Args:
        path: The file.
        recording: Which to take if it holds several: its name, or the mixture's path.
    """
    return turns_of(existing_files("turns", path)[0], recording, shared=False)


def turns_of(file: Path, recording: PathLike | None, shared: bool) -> Turns:
    """`load_turns`. A file that several recordings have `shared` must name this one."""
    status = file.stat()
    stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    with _parsing:
        contents = _parse(file, stamp)
    for message in contents.warnings:
        errors.warn(message)
    if not contents.lines and not contents.faults:
        return Turns.of([])
    name = _choose(file, contents, recording, shared) if contents.lines else None
    for number, text, fault in contents.faults:
        if name is None or _is_about(text, name, contents):
            raise InputError(f"{file}, line {number} {fault}")
    if skipped := len(contents.faults) + contents.rounded:
        errors.warn(
            f"{file}: skipped {skipped} line{'s' * (skipped > 1)} with a negative duration, or "
            "of other recordings and unreadable"
        )
    assert name is not None
    return Turns.of(_turns(file, contents.lines[name]))


def as_rttm(turns: Turns, recording: str) -> str:
    """The text of an RTTM file."""
    word = partial(re.sub, r"\s+", "_")
    name = word(recording) or "recording"
    return "".join(
        f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> {word(speaker)} <NA> <NA>\n"
        for speaker, start, end in turns
    )


@lru_cache(4)
def _parse(file: Path, stamp: tuple[int, ...]) -> _Contents:
    contents, speakers, crowded = _Contents(), defaultdict(set), "\n"
    with errors.collecting() as doubts:
        text = _INVISIBLE.sub("", read_text(file, MAX_BYTES))
    contents.warnings = [doubt.message for doubt in doubts]
    for number, whole in enumerate(re.split(r"\r\n|[\r\n\x85\u2028]", text), 1):
        if whole.startswith(crowded) and whole.count("SPEAKER ") == 1:
            continue
        for part in _records(whole.strip()):
            if (line := _fields(part)) is None:
                form = "SPEAKER recording 1 start duration <NA> <NA> name"
                contents.faults.append((number, part, f"is not a turn; write it as {form}"))
            elif not (
                line.duration >= -_ROUNDING_SECONDS and math.isfinite(line.start + line.duration)
            ):
                fault = f"has a start of {line.start} s and a duration of {line.duration} s"
                contents.faults.append((number, part, fault))
            else:
                contents.rounded += line.duration < 0
                contents.lines[line.recording] += [line] * (line.duration > 0)
                speakers[line.recording].add(_name(line, scored=False))
                if len(speakers[line.recording]) > 2 * MAX_SPEAKERS:  # it will be refused
                    crowded = " ".join(part.split()[: len(line.recording.split()) + 2]) + " "
    if text.strip() and not (contents.lines or contents.faults):
        raise InputError(f"{file} has no SPEAKER line; pass an RTTM file as a diariser writes it")
    for name in contents.lines:
        contents.by_stem[_parts(name)[-1]].append(name)
    return contents


def _records(line: str) -> Iterator[str]:
    """The SPEAKER records of a line. It has two where files were joined without a line end."""
    held, *rest = re.split(r"(?<=.)(?=SPEAKER[ \t])", line) if "SPEAKER" in line[1:] else [line]
    for piece in rest:
        if _fields(held) and _fields(piece):
            yield held
            held = ""
        held += piece
    if held[:7].upper() == "SPEAKER" and not held[7:8].isalnum():
        yield held


def _fields(text: str) -> _Line | None:
    """The times are found first, as the two numbers before the two fields that are missing."""
    if len(text) > _LINE_LIMIT or text[:7].upper() != "SPEAKER":
        return None
    words = text.split()
    places = [
        i
        for i in range(3, len(words) - 4)
        if _NUMBER.fullmatch(words[i]) and _NUMBER.fullmatch(words[i + 1])
        if not _NUMBER.fullmatch(words[i + 2])
    ]
    for count in (2, 1):  # some tools fill in the second of those fields, or both
        marked = [i for i in places if all(x.upper() in _MISSING for x in words[i + 2 :][:count])]
        if marked:
            break
    if not marked and len(places) != 1:
        return None
    place = (marked or places)[0]
    start, duration = (float(word.replace(",", ".")) for word in words[place : place + 2])
    first, *rest = words[place + 4 :]
    missing = {"<NA>", words[place + 2].upper()} & set(_MISSING)
    name = (first, *takewhile(lambda word: word.upper() not in missing, rest))
    n_open = max(0, 2 - (len(rest) + 1 - len(name)))
    return _Line(" ".join(words[1 : place - 1]), start, duration, name, n_open)


def _name(line: _Line, scored: bool) -> str:
    """A fraction at the end is a confidence, and in a `scored` recording so is any number."""
    words, pattern = line.words, _NUMBER if scored else _CONFIDENCE
    for place in range(max(1, len(words) - line.n_open), len(words)):
        if pattern.fullmatch(words[place]) and _NUMBER.fullmatch(words[-1]):
            whole = not _CONFIDENCE.fullmatch(words[place])
            if not (whole and place + 1 < len(words) and _CONFIDENCE.fullmatch(words[-1])):
                words = words[:place]
                break
    return unicodedata.normalize("NFC", " ".join(words))


def _turns(file: Path, lines: list[_Line]) -> list[Turn]:
    ends = {line.words[-1] for line in lines if line.n_open and len(line.words) > 1}
    scored = any(_CONFIDENCE.fullmatch(word) for word in ends)
    if ends == {"0", "1"}:
        errors.warn(
            f"{file} has speakers whose names end in 0 and 1; if those are confidences, write "
            "them as 0.0 and 1.0"
        )
    names = [_name(line, scored) for line in lines]
    if len(set(names)) > MAX_SPEAKERS:
        raise InputError(
            f"{file} has more speakers in one recording than the limit, {MAX_SPEAKERS}"
        )
    pairs = zip(names, lines, strict=True)
    return [Turn(name, x.start, round(x.start + x.duration, 9)) for name, x in pairs]


def _is_about(text: str, name: str, contents: _Contents) -> bool:
    """Whether a bad line is this recording's: it starts with its name, and with no longer one."""
    words = text[:_LINE_LIMIT].split()[1:]
    named = [x for n in range(len(words)) if (x := " ".join(words[: n + 1])) in contents.lines]
    return named[-1:] == [name] or not words


def _parts(name: str) -> list[str]:
    """The folders and the stem that are left of a name when it is typed, or its file converted."""
    name = name.rpartition(".")[0] if Path(name).suffix.lower() in AUDIO_SUFFIXES else name
    return re.split(r"[/\\]", re.sub(r"\s+", "_", unicodedata.normalize("NFC", name)).casefold())


def _choose(file: Path, contents: _Contents, recording: PathLike | None, shared: bool) -> str:
    names = list(contents.lines)
    if len(found := [] if recording is None else _matches(contents, str(recording))) == 1:
        return found[0]
    listed, stem = ", ".join(names[:8]) + ", ..." * (len(names) > 8), Path(recording or "").stem
    if len(names) > 1:
        advice = f"{len(found)} could be {stem}" if found else f"none is {stem}"
        advice = "pass recording=" if recording is None else advice
        raise InputError(f"{file} has the turns of {len(names)} recordings ({listed}); {advice}")
    if shared:
        raise InputError(f"{file} has the turns of {listed} alone, and none for {recording}")
    if recording is not None and stem != "stdin" and _parts(listed)[-1] not in _PLACEHOLDERS:
        errors.warn(f"{file} has the turns of {listed}, and not of {stem}; they were used anyway")
    return names[0]


def _matches(contents: _Contents, recording: str) -> list[str]:
    """The names that fit a recording best."""
    if recording in contents.lines:
        return [recording]
    path = Path(recording).absolute()
    *folders, stem = _parts(str(path))

    def merit(name: str) -> tuple[int, bool]:
        own = _parts(name)[-2::-1]
        agreed = sum(
            1 for _ in takewhile(lambda x: x[0] == x[1], zip(own, folders[::-1], strict=False))
        )
        # A folder that lies beside the recording's own is another recording's.
        beside = own and not agreed and (path.parent.parent / Path(name).parent.name).is_dir()
        return -1 if beside else agreed, name == path.stem

    alike = [name for name in contents.by_stem.get(stem, ()) if merit(name)[0] >= 0]
    if alike:
        return [name for name in alike if merit(name) == max(map(merit, alike))]
    # A corpus names a file by its meeting and then its microphone, as in ES2004a.Array1-01.wav.
    for cut in reversed(list(re.finditer(r"[._-]", stem))):
        meeting, rest = stem[: cut.start()], stem[cut.end() :]
        if meeting in contents.by_stem:
            series = any(other.startswith(meeting + cut[0]) for other in contents.by_stem)
            return [] if series or rest[:1].isdigit() else contents.by_stem[meeting]
    return []


def warn_if_past_the_end(turns: Turns, seconds: float) -> None:
    """Turns that start after the end suggest another recording's, or times in samples."""
    if late := sum(turn.start >= seconds for turn in turns):
        errors.warn(
            f"{late} of {len(turns)} turns start after the recording ends, at {seconds:.1f} s; "
            "check that they are its own, and in seconds"
        )
