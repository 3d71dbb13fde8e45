"""summary.csv, which lists all results in a folder, whichever run made them."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

from torchsep.files import results
from torchsep.files.paths import guard_outputs
from torchsep.files.text import write_csv
from torchsep.jobs.listing import SUMMARY

STALE = "holds the result of other contents or other options"


class Row(NamedTuple):
    """One line of the summary."""

    name: str
    mixture: str
    status: str
    detail: str
    warnings: str


def guard_summary(out: Path, source: Path, overwrite: bool) -> None:
    """Refuse to replace the manifest, or without `overwrite` any file but an earlier summary."""
    guard_outputs([out / SUMMARY], [source], overwrite or _is_ours(out / SUMMARY))


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with _opened(path) as file:
        return file.readline(200).replace('"', "").startswith("name,mixture,status,detail")


def _opened(path: Path) -> TextIO:
    return path.open(encoding="utf-8-sig", errors="replace", newline="")


def mixtures_in(out: Path) -> dict[str, str]:
    """The mixture of each result in the summary, which is all that older results have."""
    if not _is_ours(out / SUMMARY):
        return {}
    with _opened(out / SUMMARY) as file:
        rows = csv.DictReader(file, restval="")
        own = (x for x in rows if x["status"] != "failed" or STALE in x["detail"])
        return {x["name"]: x["mixture"] for x in own if x["mixture"]}


def write_summary(out: Path, rows: Sequence[Row]) -> Path:
    """Write this run's rows, and then one for each other result in `out`. Returns the path."""
    own = {row.name for row in rows}
    write_csv(out / SUMMARY, Row._fields, [*rows, *(x for x in _rows_of(out) if x.name not in own)])
    return out / SUMMARY


def _rows_of(out: Path) -> Iterator[Row]:
    earlier = mixtures_in(out)
    for name, record in results.records_below(out):
        mixture = " | ".join(record.get("input", {}).get("mixture", [earlier.get(name, "")]))
        whole = results.is_whole(out / name, record)
        state = ("kept", "") if whole else ("failed", "some of its files are missing or cut short")
        yield Row(name, mixture, *state, " | ".join(record.get("warnings", ())))
