"""A job on a test set. Its items are read as they are needed, and each one's rows are kept."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from torchsep import errors
from torchsep.errors import InputError
from torchsep.files.datasets import check_example, load_example
from torchsep.files.manifest import Row
from torchsep.jobs import recording
from torchsep.jobs.joining import whole
from torchsep.jobs.scoring import score
from torchsep.jobs.settings import Job, Resources, Settings
from torchsep.methods.result import Separation
from torchsep.metrics import evaluate_images
from torchsep.sweeps.spec import JobSpec


def measure(
    spec: JobSpec, device: torch.device, journal: Path
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `rows` and the items that `failed`, and the audio of the first that did not.

    `journal` holds the rows so far, so that a job that was killed goes on where it was.
    """
    kept = _read(journal)
    rows, failed, heard = dict[int, Any](), dict[str, str](), dict[str, Any]()
    # The first runs again, for its audio.
    rows |= {index: own for index, own in kept.items() if index != min(kept)}
    waiting = [(index, row) for index, row in enumerate(spec.items) if index not in rows]
    first = len(spec.items)
    with journal.open("a") as log:
        for index, row, outcome in _separated(spec, device, waiting, journal.with_suffix(".none")):
            try:
                if isinstance(outcome, Exception):
                    raise outcome
                rows[index], audio = _scored(spec, row, *outcome)
            except Exception as error:
                failed[row.name] = errors.cause(error)
                continue
            print("\n" + json.dumps([index, rows[index]]), end="", file=log, flush=True)
            if index < first:
                first, heard = index, audio
    if not rows:
        name, why = next(iter(failed.items()))
        raise InputError(f"every item failed, as {name}: {why}")
    return {"rows": [x for index in sorted(rows) for x in rows[index]], "failed": failed}, heard


def _read(journal: Path) -> dict[int, Any]:
    kept = {}
    for line in journal.read_text().splitlines() if journal.exists() else ():
        with suppress(ValueError):  # a kill may have cut a line short
            index, rows = json.loads(line)
            kept[index] = rows
    return kept


def _separated(
    spec: JobSpec, device: torch.device, items: Sequence[tuple[int, Row]], nowhere: Path
) -> Iterator[tuple[int, Row, tuple[Separation, float] | Exception]]:
    """Each item's result and its seconds, by the driver that a batch uses."""
    resources = Resources(Settings(spec.method["name"], spec.options), device)
    running, refused = dict[recording.TaskLane, tuple[int, Row]](), list[Any]()

    def lanes() -> Iterator[recording.TaskLane]:
        for index, row in items:
            filters, turns = row.filters * spec.informed, row.turns if spec.guided else None
            count = None if filters or turns else row.n_sources or len(row.references)
            job = Job(row.mixture, filters, count, nowhere, turns, row.channels)
            try:
                check_example(row)
                lane = recording.lane_of(recording.prepare(job, resources, "", False), device)
            except Exception as error:
                refused.append((index, row, error))
                continue
            running[lane] = index, row
            yield lane

    for lane, blocks in resources.scheduler.run(lanes()):
        outcome: tuple[Separation, float] | Exception
        try:
            outcome = (
                whole([x.map(torch.Tensor.cpu) for x in blocks], lane.task.turns),
                lane.seconds,
            )
        except Exception as error:
            outcome = error
        yield *running.pop(lane), outcome
    yield from refused


def _scored(
    spec: JobSpec, row: Row, result: Separation, seconds: float
) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    example = load_example(row)
    # With filters the sources are dry, but the references are as the microphones hear them.
    tracks = result.images[:, 0] if result.ref_mics is None else result.sources
    mics = [0] * len(tracks) if result.ref_mics is None else result.ref_mics.tolist()
    found = score(example, tracks, mics, spec.perceptual)
    columns = found.columns
    if spec.image_scores:
        images = torch.stack(
            [example.mixture if k is None else result.images[k] for k in found.tracks]
        )
        truth = example.references[found.sources]
        if truth.shape != images.shape:
            raise InputError("image_scores needs references with all of the mixture's channels")
        scores = vars(evaluate_images(truth, images, mixture=example.mixture))
        columns |= {name: x for name, x in scores.items() if name != "permutation"}
    rows = [
        {"mixture": row.name, "source": source, "seconds": round(seconds, 4)}
        | {name: round(x[place].item(), 4) for name, x in columns.items()}
        for place, source in enumerate(found.sources)
    ]
    heard = {"mixture": example.mixture[0], "truth": found.truth, "estimate": found.estimate}
    return rows, {name: x.float().numpy() for name, x in heard.items()} | {"rate": example.rate}
