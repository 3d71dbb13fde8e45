"""Text as people save and type it, and CSV that is safe to open in a spreadsheet."""

import csv
import gzip
import json
import re
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from charset_normalizer import from_bytes

from torchsep import errors
from torchsep.errors import InputError
from torchsep.files.paths import atomically

_CODE_PAGES = ["cp1252", "cp1251", "cp932", "gb18030", "cp949", "latin_1"]

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")

_MAX_CHANNEL = 1023


def read_text(path: Path, most_bytes: int) -> str:
    """A file's text, gzipped or not."""
    if path.stat().st_size > most_bytes:
        raise errors.InputError(f"{path} is over {most_bytes >> 20} MiB; split it")
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = _unzipped(path, most_bytes)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise errors.InputError(f"{path} is a workbook or an archive; save it as CSV or plain text")
    try:  # Unicode is no guess, but `from_bytes` would take short, unusual text for a code page
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        if (guess := from_bytes(raw, cp_isolation=_CODE_PAGES, threshold=1).best()) is None:
            raise InputError(f"{path} is not text in a known encoding; save it as UTF-8") from None
        text = str(guess)
        errors.warn(
            f"{path} does not say how its text is encoded, and was read as {guess.encoding}; "
            "if names look wrong, save it as UTF-8"
        )
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def _unzipped(path: Path, most_bytes: int) -> bytes:
    try:
        with gzip.open(path) as file:
            raw = file.read(most_bytes + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}); copy it again") from None
    if len(raw) > most_bytes:
        raise InputError(f"{path} unpacks to over {most_bytes >> 20} MiB; split it")
    return raw


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write UTF-8. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    with (
        atomically(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        # Quoted, text stays in one cell where the spreadsheet splits at semicolons.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([_as_text(cell) for cell in row] for row in (header, *rows))


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    risky = cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if risky else cell


def parse_channels(text: str) -> tuple[int, ...]:
    """Numbers from 0 and ranges of them, such as "1-4" or "0,2,5", in the order given."""
    chosen: list[int] = []
    for part in re.split(r"[,;|\s]+", re.sub(r"\s*[-–—]\s*", "-", text.strip()))[
        : _MAX_CHANNEL + 2
    ]:
        found = re.fullmatch(r"([0-9]{1,4})(?:-([0-9]{1,4}))?", part)
        first, last = (int(found[1]), int(found[2] or found[1])) if found else (1, 0)
        if not first <= last <= _MAX_CHANNEL:
            raise InputError(f"channels is {text!r}; write it as 1-4 or 0,2,5, counting from 0")
        chosen += range(first, last + 1)
    if len(set(chosen)) < len(chosen):
        raise InputError(f"channels is {text!r}, which names a channel twice")
    return tuple(chosen)
