"""Manifests, as spreadsheets save them."""

import csv
import difflib
import io
import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from torchsep import errors
from torchsep.errors import InputError
from torchsep.files.text import parse_channels, read_text

COLUMNS = ("mixture", "filters", "sources", "name", "turns", "channels", "references")
MAX_BYTES = 64 << 20

_ALIASES = {"mixtures": "mixture", "filter": "filters", "n_sources": "sources", "names": "name"}
# LibriMix has these, and a column for each reference.
_ALIASES |= {"mixture_path": "mixture", "mixture_id": "name"}
_REFERENCE = re.compile(r"source_\d+_path")
_NEAR_MISSES = {
    "sources": r"(n|num|number|no)?_?(of)?_?(source|speaker|talker|voice|spk|src)s?(_count)?",
    "turns": r"turn|rttm(_file|_path)?|diari[sz]ation",
    "channels": r"channel|mics?|microphones?",
    "filters": r"rirs?|irs?|room|impulse_responses?|filters?_(file|path)",
}
# R and other programs write an empty cell as one of these.
_MISSING = ("na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-")
# A corpus may list how many channels or turns a recording has, which chooses none.
_NOTES = {"channels": r"[0-9]+([.,]0*)?|[^0-9]+", "turns": r"[0-9]+([.,]0*)?"}
_COUNT = r"(\d{1,6})([.,]0*)?([eE]\+?0+)?"
_HEADER_WITHIN_ROWS = 50


@dataclass(frozen=True)
class Row:
    """One recording of a manifest; `fault` says why the row cannot be used, if it cannot."""

    line: int
    mixture: tuple[Path, ...]
    filters: tuple[Path, ...]
    n_sources: int | Literal["auto"] | None
    name: str
    fault: str = ""
    turns: Path | None = None
    channels: tuple[int, ...] | None = None
    references: tuple[Path, ...] = ()


def read_manifest(path: Path) -> list[Row]:
    """The rows of a CSV or TSV file. Its paths are relative to it; `|` parts several in a cell."""
    text = read_text(path, MAX_BYTES)
    for stated, column in _near_misses(_find_header(text, path)[2]):
        errors.warn(f"{path} has a column {stated!r}, which is ignored; call it {column} to use it")
    with errors.collecting() as doubts:
        rows = list(_rows(text, path))
    for message in list(dict.fromkeys(doubt.message for doubt in doubts))[:3]:
        errors.warn(message)
    if not rows:
        raise InputError(f"the manifest {path} has a header but no recordings; add a row for each")
    return rows


def _rows(text: str, path: Path) -> Iterator[Row]:
    delimiter, skipped, header = _find_header(text, path)
    stream = io.StringIO(text, newline="")
    for _ in range(skipped):
        stream.readline()
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    line = skipped + 1
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if _is_recording(cells, header, path):
                yield _row(line, cells, header, path)
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; look for an unclosed quote") from None


def _find_header(text: str, path: Path) -> tuple[str, int, list[str]]:
    """The delimiter, the lines up to and with the header, and the header's columns."""
    lines = re.split(r"\r\n|\r|\n", text, maxsplit=_HEADER_WITHIN_ROWS)[:_HEADER_WITHIN_ROWS]
    # A title may hold the word too, but the header has the most names of columns.
    named = [{_column(x.strip('" ')) for x in re.split(r"[\t,;|]", line)} for line in lines]
    index = max(
        range(len(lines)), key=lambda n: ("mixture" in named[n]) * len(named[n] & {*COLUMNS})
    )
    delimiter = max("\t,;|", key=lines[index].count)  # a lone column's names may hold commas
    cells = next(
        csv.reader([lines[index][:10_000]], delimiter=delimiter, skipinitialspace=True), []
    )
    if "mixture" not in (header := [_column(cell) for cell in cells]):
        raise InputError(
            f"{path} has no header row with a column called mixture; a manifest is a CSV file "
            f"with the columns {', '.join(COLUMNS)}, of which only the first is needed"
        )
    for column in COLUMNS:
        if header.count(column) > 1:
            raise InputError(f"{path} has two columns called {column}; keep one")
    return delimiter, index + 1, header


def _near_misses(header: list[str]) -> Iterator[tuple[str, str]]:
    """Other columns, each with the missing one that it resembles.

    They are named and not taken: a `speaker` or a `room` may well be a note on the recording.
    """
    missing = [column for column in COLUMNS[:-1] if column not in header]  # only test sets need it
    for stated in dict.fromkeys(header[:200]).keys() - COLUMNS:
        plain = re.sub(r"[\W_]+", "_", stated[:100]).strip("_")
        alike = [x for x in missing if x in _NEAR_MISSES and re.fullmatch(_NEAR_MISSES[x], plain)]
        for column in alike or difflib.get_close_matches(plain, missing, 1, 0.8):
            yield stated, column


def _column(cell: str) -> str:
    name = cell.strip().strip("\ufeff").lower().replace(" ", "_")
    return _ALIASES.get(name, name)


def _value(cell: str) -> str:
    return "" if cell.strip().lower() in _MISSING else cell.strip()


def _is_recording(cells: list[str], header: list[str], path: Path) -> bool:
    """False for an empty row, a code fence, a repeated header, and a spreadsheet's total."""
    filled = list(filter(_value, cells))
    if not filled or filled[0].startswith("```") or [_column(cell) for cell in cells] == header:
        return False
    mixture = dict(zip(header, cells, strict=False)).get("mixture", "")
    named = re.search(r"\.[a-zA-Z]\w*$", mixture) or (mixture and _exists(path.parent / mixture))
    return bool(named) or not re.fullmatch(r"(?i)(grand |sub)?(totals?|sum)\W*", filled[0])


def _row(line: int, cells: list[str], header: list[str], path: Path) -> Row:
    given = dict.fromkeys(COLUMNS, "") | dict(zip(header, cells, strict=False))
    if any("\n" in given[column] or "\r" in given[column] for column in COLUMNS):
        raise csv.Error("a cell runs over several lines")
    values = {column: _value(given[column]) for column in COLUMNS}
    count, counts = re.fullmatch(_COUNT, values["sources"]), values["sources"].lower() == "auto"
    for column, note in _NOTES.items():
        if re.fullmatch(note, values[column]):
            errors.warn(f"{path} has {values[column]!r} for {column}, which is taken for a note")
            values[column] = ""
    fault, channels = "", None
    try:
        channels = parse_channels(values["channels"]) if values["channels"] else None
    except InputError as error:
        fault = str(error)
    if any(cells[len(header) :]):
        fault = "it has more cells than the header; quote any that holds the delimiter"
    elif not values["mixture"]:
        fault = "its mixture is empty"
    elif values["sources"] and not (count or counts):
        fault = f"sources is {values['sources']!r}; give a whole number, or auto"
    numbered = sorted(filter(_REFERENCE.fullmatch, given), key=lambda x: (len(x), x))
    listed = [_value(given[column]) for column in numbered]
    locate = _in_librimix if listed else _locate
    mixture, filters, references = (
        _files(values[column], path.parent, locate)
        for column in ("mixture", "filters", "references")
    )
    references += tuple(locate(x, path.parent) for x in listed if x)
    return Row(
        line,
        mixture,
        filters,
        int(count[1]) if count else "auto" if counts else None,
        values["name"],
        fault and f"line {line} of {path.name}: {fault}",
        _locate(values["turns"], path.parent) if values["turns"] else None,
        channels,
        references,
    )


def name_of(row: Row, root: Path) -> str:
    """The stated name; or the mixture's path below `root`, or else its name, without the suffix."""
    if row.name:
        return Path(row.name.replace("\\", "/")).as_posix()
    if not (row.mixture and row.mixture[0].stem.strip(".")):
        return f"line-{row.line}"
    path, root = (Path(os.path.normpath(x.absolute())) for x in (row.mixture[0], root))
    folders = path.parent.relative_to(root).parts if root in path.parents else ()
    return "/".join([*folders, path.stem])


def _files(cell: str, folder: Path, locate: Callable[[str, Path], Path]) -> tuple[Path, ...]:
    parts = [cell] if "|" not in cell or _exists(folder / cell) else cell.split("|")
    return tuple(locate(part.strip(), folder) for part in parts if part.strip())


def _locate(text: str, folder: Path) -> Path:
    """The file that a cell means, whichever slashes and form of accents it was typed with."""
    slashed = text.replace("\\", "/")
    forms = [slashed, text, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    paths = [folder / os.path.expanduser(form) for form in dict.fromkeys(forms)]  # noqa: PTH111
    return next(filter(_exists, paths), paths[0]) if len(paths) > 1 else paths[0]


def _in_librimix(text: str, folder: Path) -> Path:
    """Its paths are absolute. If the corpus has moved, its splits still lie beside metadata/."""
    stated = _locate(text, folder)
    moved = folder.absolute().parent.joinpath(*stated.parts[-3:])
    return moved if _exists(moved) and not _exists(stated) else stated


def _exists(path: Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110 - unlike Path.exists, it takes any name
