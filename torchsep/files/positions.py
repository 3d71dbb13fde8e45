"""The positions of an array's microphones, as a table of x, y and z."""

import re
from pathlib import Path

from torchsep.errors import InputError
from torchsep.files.text import read_text

_MAX_BYTES = 1 << 20
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # a spreadsheet's error is no comment
_UNIT = re.compile(r"[\W_]+(m|metres|meters)\W*$")


def read_positions(path: Path) -> list[list[float]]:
    """A row of x, y and perhaps z for each channel. A header may name those among other columns."""
    lines = [_cells(_COMMENT.sub("", x)) for x in read_text(path, _MAX_BYTES).splitlines()]
    names = [[_UNIT.sub("", cell.lower()) for cell in cells] for cells in lines]
    header = next((n for n, own in enumerate(names, 1) if {"x", "y"} <= {*own}), 0)
    columns = [names[header - 1].index(x) for x in "xyz" if header and x in names[header - 1]]
    rows = []
    for number, cells in enumerate(lines[header:], header + 1):
        if (
            not any(cells)
            or cells[0].startswith("sep=")
            or cells == lines[header - 1] * bool(header)
        ):
            continue
        if columns:
            cells = [cells[k] if k < len(cells) else "" for k in columns]
        if not (len(cells) in (2, 3) and all(map(_NUMBER.fullmatch, cells))):
            raise InputError(
                f"line {number} of {path} is not x, y and z in metres; write three numbers, or "
                "name those columns in a header"
            )
        rows.append(list(map(float, cells)))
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
