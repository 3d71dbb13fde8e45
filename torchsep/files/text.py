"""Text files, in whatever encoding they were saved."""

import codecs
from collections.abc import Callable
from pathlib import Path

from torchsep import errors

_STRAY_BYTES = "torchsep-latin"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257",
               "cp932", "gbk", "cp949", "cp950", "cp874", "mac_roman", "cp850")  # fmt: skip


def _as_latin(error: UnicodeError) -> tuple[str, int]:
    """A byte that does not fit its encoding was most likely typed in on a Western system."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error(_STRAY_BYTES, _as_latin)


def read_text(path: Path, most_bytes: int, evidence: Callable[[str], int]) -> str:
    """A file's text. A legacy code page does not say which it is, so `evidence` scores each."""
    if path.stat().st_size > most_bytes:
        raise errors.InputError(f"{path} is over {most_bytes >> 20} MiB; split it")
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise errors.InputError(f"{path} is a workbook or an archive; save it as CSV or plain text")
    return _decode(raw, path, evidence).lstrip("\ufeff").rstrip("\x1a\0")


def _decode(raw: bytes, path: Path, evidence: Callable[[str], int]) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    if (zeros := raw.rstrip(b"\0").count(0)) > len(raw) // 8:
        width = 4 if zeros > 0.6 * len(raw) else 2
        big_endian = raw[::width].count(0) > raw[width - 1 :: width].count(0)
        return raw.decode(f"utf-{8 * width}-{'be' if big_endian else 'le'}", "replace")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        damaged = raw.decode(errors="replace")
    n_accented = len(damaged) - len(damaged.encode("ascii", "ignore"))
    pages = ("utf-8",) * (2 * damaged.count("\ufffd") < n_accented) + _CODE_PAGES
    found = {page: evidence(raw.decode(page, _STRAY_BYTES).lstrip("\ufeff")) for page in pages}
    page = max(pages, key=found.__getitem__)
    if found[page] <= 0:
        errors.warn(
            f"{path} does not say how its text is encoded, and was read as {page}; "
            "if names look wrong, save it as UTF-8"
        )
    return raw.decode(page, _STRAY_BYTES)
