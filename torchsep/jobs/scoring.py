"""Scores on a test set: any number of tracks against the references of each item."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn.functional import normalize

from torchsep.errors import InputError, cause
from torchsep.files.datasets import Example, load_example
from torchsep.files.estimates import Estimates
from torchsep.files.manifest import Row
from torchsep.files.text import write_csv
from torchsep.methods.base import Progress
from torchsep.metrics import evaluate, pesq, stoi
from torchsep.metrics.perceptual import check_installed
from torchsep.metrics.scores import snr

_SCORES = "sdr", "sir", "sar", "si_sdr", "sdr_improvement", "si_sdr_improvement"
_HEADER = b'"mixture","reference","estimate",'


class Scored(NamedTuple):
    """What was found of each reference that is not silent.

    Attributes:
        sources: Their places among the references.
        tracks: The track of each, or None where the mixture stands in for a missing one.
        truth: (source, time), and `estimate` the same.
        columns: Each score's (source,) values.
    """

    sources: list[int]
    tracks: list[int | None]
    truth: Tensor
    estimate: Tensor
    columns: dict[str, Tensor]


def score(example: Example, tracks: Tensor, mics: Sequence[int], perceptual: bool) -> Scored:
    """(track, time), each taken at its microphone, in the order of the best mean SI-SDR."""
    mixture, references = example.mixture.double(), example.references.double()
    sources = references.flatten(1).any(1).nonzero().flatten().tolist()
    if not sources:
        raise InputError("all of its references are silent")
    if not tracks.isfinite().all():
        raise InputError("an estimate holds NaN or infinity")
    heard = tracks.any(1).nonzero().flatten().tolist()
    missing = max(0, len(sources) - len(heard))
    candidates = torch.cat([tracks[heard].double(), mixture[:1].expand(missing, -1)])
    # A reference of one channel is of the first microphone.
    places = [mics[k] * (references.shape[1] > 1) for k in heard] + [0] * missing
    wanted = normalize(references[sources], dim=-1, eps=1e-150)
    units = normalize(candidates, eps=1e-150)
    explained = (wanted @ units.T)[:, places, range(len(places))].square()
    order = linear_sum_assignment(explained.logit(1e-12), maximize=True)[1].tolist()
    at = [places[k] for k in order]
    truth, estimate = references[sources, at], candidates[order]
    by_mic = {mic: vars(evaluate(truth, estimate, mixture=mixture[mic])) for mic in set(at)}
    columns = {
        name: torch.stack([by_mic[mic][name][source] for source, mic in enumerate(at)])
        for name in _SCORES
    }
    columns["snr"] = snr(truth, estimate)
    if perceptual:
        columns |= {x.__name__: x(truth, estimate, sample_rate=example.rate) for x in (pesq, stoi)}
    found = [heard[k] if k < len(heard) else None for k in order]
    return Scored(sources, found, truth, estimate, columns)


def score_results(
    items: Sequence[Row], results: Path, perceptual: bool, progress: Progress
) -> tuple[list[dict[str, Any]], dict[str, str]]:
    """A row for each source of each item, and why any item failed, by its name."""
    if perceptual:
        check_installed()
    estimates, rows, failed = Estimates(results), [], {}
    for done, item in enumerate(items, 1):
        try:
            names, tracks, mics = estimates.of(item, example := load_example(item))
            found = score(example, tracks, mics, perceptual)
        except Exception as error:
            failed[item.name] = cause(error)
            continue
        for place, (source, track) in enumerate(zip(found.sources, found.tracks, strict=True)):
            row = {"mixture": item.name, "reference": str(item.references[source])}
            row["estimate"] = "" if track is None else names[track]
            rows.append(row | {k: round(x[place].item(), 4) for k, x in found.columns.items()})
        progress(done / len(items))
    return rows, failed


def guard_scores(path: Path) -> None:
    """Earlier scores may be replaced, but no other file."""
    if path.exists():
        with path.open("rb") as file:
            if file.read(len(_HEADER)) != _HEADER:
                raise InputError(f"{path} exists, and holds no scores; choose another --out")


def write_scores(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """The rows of `score_results`, as CSV."""
    write_csv(path, list(rows[0]), (list(row.values()) for row in rows))
