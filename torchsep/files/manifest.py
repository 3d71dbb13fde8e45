"""Manifests, as spreadsheets save them."""

import codecs
import csv
import io
import os
import re
import unicodedata
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from torchsep.errors import InputError, SeparationWarning

COLUMNS = ("mixture", "filters", "sources", "name")
MAX_BYTES = 64 << 20

_ALIASES = {"mixtures": "mixture", "filter": "filters", "n_sources": "sources", "names": "name"}
_HEADER_WITHIN = 50  # rows
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257",
               "cp932", "gbk", "cp949", "cp950", "cp874", "mac_roman", "cp850")  # fmt: skip
_PROBED_ROWS = 200


@dataclass(frozen=True)
class Row:
    """One recording of a manifest; `fault` says why the row cannot be used, if it cannot."""

    line: int
    mixture: tuple[Path, ...]
    filters: tuple[Path, ...]
    n_sources: int | None
    name: str
    fault: str = ""


def read_manifest(path: Path) -> list[Row]:
    """The rows of a CSV or TSV file. Its paths are relative to it; `|` parts several in a cell."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"the manifest {path} is over {MAX_BYTES >> 20} MiB; split it")
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook; save it as CSV")
    rows = list(_rows(_decode(raw, path), path))
    if not rows:
        raise InputError(f"the manifest {path} has a header but no recordings; add a row for each")
    return rows


def _decode(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    if raw.rstrip(b"\0").count(0) > len(raw) // 8:
        big_endian = raw[::2].count(0) > raw[1::2].count(0)
        return raw.decode("utf-16-be" if big_endian else "utf-16-le", "replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return _guess(raw, path)


def _guess(raw: bytes, path: Path) -> str:
    """A legacy code page does not say which it is, but in the right one the files exist."""
    damaged = raw.decode(errors="replace")
    n_accented = len(damaged) - len(damaged.encode("ascii", "ignore"))
    mostly_utf8 = 2 * damaged.count("\ufffd") < n_accented
    pages = ("utf-8",) * mostly_utf8 + _CODE_PAGES
    found = {page: _found(raw.decode(page, "replace"), path) for page in pages}
    page = max(pages, key=found.__getitem__)
    if found[page] == 0:
        warnings.warn(
            f"{path} does not say how its text is encoded, and was read as {page}; "
            "if names look wrong, save it as UTF-8",
            SeparationWarning,
            stacklevel=2,
        )
    return raw.decode(page, "replace")


def _found(text: str, path: Path) -> int:
    try:
        rows = list(_rows(text, path, only_accented=True))
    except InputError:
        return -1
    files = (file for row in rows for file in row.mixture + row.filters)
    return sum(_exists(file) for file in files if not _below(file, path.parent).isascii())


def _below(file: Path, folder: Path) -> str:
    return str(file).removeprefix(str(folder))


def _rows(text: str, path: Path, only_accented: bool = False) -> Iterator[Row]:
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    delimiter, skipped, header = _find_header(text, path)
    stream = io.StringIO(text, newline="")
    for _ in range(skipped):
        stream.readline()
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    line, probed = skipped + 1, 0
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            wanted = not only_accented or not "".join(cells).isascii()
            if wanted and any(cells) and [_column(cell) for cell in cells] != header:
                yield _row(line, cells, header, path)
                probed += only_accented
            line = skipped + reader.line_num + 1
            if probed == _PROBED_ROWS:
                return
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; look for an unclosed quote") from None


def _find_header(text: str, path: Path) -> tuple[str, int, list[str]]:
    """The delimiter, the lines up to and with the header, and the header's columns."""
    lines = re.split(r"\r\n|\r|\n", text, maxsplit=_HEADER_WITHIN)[:_HEADER_WITHIN]
    best: tuple[str, int, list[str]] | None = None
    for number, line in enumerate(lines, 1):
        for delimiter in "\t,;|":  # a lone column takes the tab, so its names may hold commas
            cells = next(
                csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), []
            )
            header = [_column(cell) for cell in cells]
            if "mixture" in header and (best is None or _known(header) > _known(best[2])):
                best = delimiter, number, header
    if best is None:
        raise InputError(
            f"{path} has no header row with a column called mixture; a manifest is a CSV file "
            f"with the columns {', '.join(COLUMNS)}, of which only the first is needed"
        )
    for column in COLUMNS:
        if best[2].count(column) > 1:
            raise InputError(f"{path} has two columns called {column}; keep one")
    return best


def _known(header: list[str]) -> int:
    return len(set(header) & set(COLUMNS))


def _column(cell: str) -> str:
    name = cell.strip().strip("\ufeff").lower()
    return _ALIASES.get(name, name)


def _row(line: int, cells: list[str], header: list[str], path: Path) -> Row:
    values = dict.fromkeys(COLUMNS, "") | dict(zip(header, cells, strict=False))
    if any("\n" in values[column] or "\r" in values[column] for column in COLUMNS):
        raise csv.Error("a cell runs over several lines")
    count = re.fullmatch(r"(\d{1,6})([.,]0*)?([eE]\+?0+)?", values["sources"])
    fault = ""
    if any(cells[len(header) :]):
        fault = "it has more cells than the header; quote any that holds the delimiter"
    elif not values["mixture"]:
        fault = "its mixture is empty"
    elif values["sources"] and not count:
        fault = f"sources is {values['sources']!r}; give a whole number"
    mixture, filters = (_files(values[column], path.parent) for column in COLUMNS[:2])
    fault = fault and f"line {line} of {path.name}: {fault}"
    return Row(line, mixture, filters, int(count[1]) if count else None, values["name"], fault)


def _files(cell: str, folder: Path) -> tuple[Path, ...]:
    parts = [cell] if "|" not in cell or _exists(folder / cell) else cell.split("|")
    return tuple(_locate(part.strip(), folder) for part in parts if part.strip())


def _locate(text: str, folder: Path) -> Path:
    """The file that a cell means, whichever slashes and form of accents it was typed with."""
    slashed = text.replace("\\", "/")
    forms = [slashed, text, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    paths = [folder / os.path.expanduser(form) for form in dict.fromkeys(forms)]  # noqa: PTH111
    return next(filter(_exists, paths), paths[0]) if len(paths) > 1 else paths[0]


def _exists(path: Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110 - unlike Path.exists, it takes any name
