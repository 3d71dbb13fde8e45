"""The positions of an array's microphones, as a table of x, y and z."""

import re
from pathlib import Path

from torchsep.errors import InputError
from torchsep.files.text import read_text

_MAX_BYTES = 1 << 20
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def read_positions(path: Path) -> list[list[float]]:
    """A row of x, y and perhaps z for each channel. A header may name those among other columns."""
    rows, columns = list[list[float]](), None
    for number, line in enumerate(read_text(path, _MAX_BYTES).splitlines(), 1):
        cells = _cells(line.partition("#")[0])
        names = [re.sub(r"[\W_]*(\bm|_m|metres|meters)\W*$", "", x.lower()) for x in cells]
        if {"x", "y"} <= {*names}:
            columns = [names.index(axis) for axis in "xyz" if axis in names]
            continue
        if columns is not None and len(cells) > max(columns):
            cells = [cells[k] for k in columns]
        if any(cells) and len(cells) in (2, 3) and all(map(_NUMBER.fullmatch, cells)):
            rows.append(list(map(float, cells)))
        elif any(cells) and not line.lower().startswith("sep="):
            raise InputError(
                f"line {number} of {path} is not x, y and z in metres; write three numbers, or "
                "name those columns in a header"
            )
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"{path} must have a row of x, y and z for each channel")
    return rows


def _cells(line: str) -> list[str]:
    """Where cells are parted by semicolons or tabs, a comma is a decimal point."""
    line = line.replace("−", "-").replace('"', "").strip()
    if re.search(r"[;\t]", line):
        cells = re.split(r"[;\t]", line.replace(",", "."))
    else:
        cells = line.split("," if "," in line else None)
    return re.sub(r"\0+$", "", "\0".join(x.strip() for x in cells)).split("\0")
