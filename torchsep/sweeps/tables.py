"""A sweep's results as tables: every row, and means with intervals and paired tests."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from torchsep.errors import InputError
from torchsep.files.text import write_csv
from torchsep.metrics import worst_quarter
from torchsep.metrics.intervals import half_width, mixture_means
from torchsep.sweeps.job import FORMAT_VERSION, SCORES, record_path
from torchsep.sweeps.planning import Plan, PlannedJob


@dataclass
class Result:
    """A planned job with its record, or with why it has none.

    Attributes:
        p_value: Of a paired t-test of its SDR against the best job on the same mixtures in its
            study, after Holm's correction; None for that job itself, or with one mixture.
    """

    job: PlannedJob
    path: Path
    record: dict[str, Any] | None
    fault: str = ""
    p_value: float | None = None

    @property
    def failed(self) -> dict[str, str]:
        """Why each item of a test set failed, by its name."""
        return {} if self.record is None else self.record.get("failed", {})

    def values(self, column: str) -> np.ndarray:
        """Of every source of every mixture; NaN if the job has no such column."""
        assert self.record is not None
        return np.array([row.get(column, np.nan) for row in self.record["rows"]])

    def by_mixture(self, column: str) -> dict[int | str, float]:
        """The mean over the sources of each mixture."""
        assert self.record is not None
        return mixture_means(self.record["rows"], column)

    def mean(self, column: str) -> float:
        """The mean over all mixtures and sources that have a value."""
        values = self.values(column)
        return np.nan if np.isnan(values).all() else float(np.nanmean(values))

    @property
    def label(self) -> str:
        """What sets it apart in its study."""
        shown = [
            v if k in ("method", "scene") else f"{k.partition('.')[2] or k}={v}"
            for k, v in self.job.values.items()
        ]
        return ", ".join(shown) or self.job.spec.title


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Holm's step-down correction for several tests."""
    order = np.argsort(p_values)
    scaled = np.array(p_values)[order] * np.arange(len(order), 0, -1)
    corrected: np.ndarray = np.maximum.accumulate(scaled).clip(max=1)[np.argsort(order)]
    return corrected


def collect(plan: Plan) -> list[Result]:
    """Read every job's record, and test each against the best of its rivals."""
    results = [_read(job, record_path(plan.out, job.spec)) for job in plan.jobs]
    rivals = defaultdict(list)
    for result in results:
        if result.record is not None and result.job.spec.n_mixtures > 1:
            rivals[result.job.study, result.job.spec.scenes_key].append(result)
    for group in rivals.values():
        best, *others = sorted(group, key=lambda result: -result.mean("sdr"))
        tests = [_paired_p(best.by_mixture("sdr"), other.by_mixture("sdr")) for other in others]
        for other, p_value in zip(others, holm(tests), strict=True):
            other.p_value = float(p_value)
    return results


def by_study(results: Sequence[Result]) -> dict[str, list[Result]]:
    """The results that have a record, in the order of the plan."""
    studies = defaultdict(list)
    for result in results:
        if result.record is not None:
            studies[result.job.study].append(result)
    return dict(studies)


def summary_of(results: Sequence[Result]) -> list[dict[str, Any]]:
    """A row of means for each result, with the columns that any of them has."""
    rows = [
        {"method": result.job.spec.title}
        | result.job.values
        | {"given": result.job.spec.given}
        | {"sdr": result.mean("sdr"), "sdr_ci": half_width(result.by_mixture("sdr").values())}
        | {"p_vs_best": np.nan if result.p_value is None else result.p_value}
        | {"sdr_worst_quarter": worst_quarter(result.values("sdr"))}
        | {name: result.mean(name) for name in (*SCORES[1:], "linear_snr", "seconds")}
        for result in results
    ]
    empty = {key for key in rows[0] if all(_is_blank(row[key]) for row in rows)}
    return [{key: value for key, value in row.items() if key not in empty} for row in rows]


def write_tables(out: Path, results: Sequence[Result]) -> None:
    """results.csv, with a row for each mixture and source; and summary.csv, one for each job."""
    rows, means = [], []
    for study, group in by_study(results).items():
        means += [
            {"study": study} | row | {"n_mixtures": len(result.by_mixture("sdr"))}
            for result, row in zip(group, summary_of(group), strict=True)
        ]
        for result in group:
            assert result.record is not None
            spec, record = result.job.spec, result.record
            head = {"study": study, "method": spec.title} | result.job.values
            tail = {
                "given": spec.given,
                "filters": "known" if spec.informed else "unknown",
                "seed": spec.seed,
                "device": record["device"],
                "job": spec.identity,
            }
            tail |= {name: json.dumps(record[name]) for name in ("config", "versions")}
            rows += [head | row | tail for row in record["rows"]]
    for name, table in (("results.csv", rows), ("summary.csv", means)):
        varied = [key for result in results for key in result.job.values]
        header = list(
            dict.fromkeys(["study", "method", *varied, *(k for row in table for k in row)])
        )
        cells = ([row[k] if k == "mixture" else _cell(row.get(k)) for k in header] for row in table)
        write_csv(out / name, header, cells)


def _read(job: PlannedJob, path: Path) -> Result:
    if not path.exists():
        note = path.with_suffix(".failed")
        return Result(
            job, path, None, note.read_text("utf-8") if note.exists() else "it did not run"
        )
    try:
        record = json.loads(path.read_bytes())
    except ValueError:
        raise InputError(f"{path} is damaged; delete it, and its job will run again") from None
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(f"{path} has format version {record['format_version']}; upgrade torchsep")
    return Result(job, path, record)


def _paired_p(one: dict[int | str, float], other: dict[int | str, float]) -> float:
    """On the mixtures that both have."""
    gaps = np.array([x - other[name] for name, x in one.items() if name in other])
    if len(gaps) < 2:
        return 1.0
    if np.ptp(gaps) < 1e-9:  # the t statistic is not defined
        return float(abs(gaps[0]) < 1e-9)
    return float(stats.ttest_1samp(gaps, 0).pvalue)


def _is_blank(value: object) -> bool:
    return value is None or (isinstance(value, float) and np.isnan(value))


def _cell(value: object) -> object:
    if _is_blank(value):
        return ""
    if isinstance(value, str):  # a swept number is a number, even if it is negative
        try:
            value = number if isinstance(number := json.loads(value), int | float) else value
        except ValueError:
            return value
    return float(f"{value:.5g}") if isinstance(value, float) else value
