"""`auto` with filters from where the talkers no longer are."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import torchsep
from benchmarks.field import RATE, SETS, scenes, score
from benchmarks.harness import Bench, table, with_deviation
from torchsep.metrics import evaluate
from torchsep.metrics.intervals import half_width
from torchsep.plots import save_figure

_NAMES = ("seated", "moved-2cm", "moved-10cm")
_CENTIMETRES = (0, 1, 2, 5, 10, 20, 40)
_SCENES = 4  # for each distance
_PICTURE = "distance.png"


def _run(bench: Bench, mixture: np.ndarray, filters: Any = None, **options: Any) -> Any:
    out = torchsep.separate(bench.tensor(mixture), filters, sample_rate=RATE, **options)
    return out.images[:, 0].cpu(), out.sources.cpu()


def _in_order(truth: np.ndarray, found: Any) -> float:
    return float(evaluate(truth, found).sdr.mean())


def sets(bench: Bench) -> None:
    """The three sets hold the same recordings, so the blind score is one for all."""
    blind = [
        score(x.images, _run(bench, x.mixture, n_sources=len(x.dry))[0])
        for x in scenes(bench, "seated")
    ]

    def rows() -> Iterator[tuple[object, ...]]:
        for name in _NAMES:
            found = [(x, *_run(bench, x.mixture, x.filters)) for x in scenes(bench, name)]
            wet, dry = np.transpose(
                [(_in_order(x.images, a), _in_order(x.dry, b)) for x, a, b in found]
            )
            yield name, *map(with_deviation, (wet, dry, blind)), (wet - blind).min()

    table(("Scenes", "SDR", "Dry", "Blind", "Least gain over blind"), rows())


def speed(bench: Bench) -> None:
    def row(name: str) -> tuple[object, ...]:
        scene = scenes(bench, name)[1]
        ways = {"method": "unrolled"}, {"exact_filters": True}, {}
        alone, *others = (
            bench.timed(lambda way=way: _run(bench, scene.mixture, scene.filters, **way), 3)[0]
            for way in ways
        )
        return name, alone, *(seconds / alone for seconds in others)

    table(
        ("Scenes", "`unrolled`, s", "Times that, `exact_filters`", "By default"), map(row, _NAMES)
    )


def by_distance(bench: Bench) -> None:
    """The same recordings, with filters from ever further away. It also draws distance.png."""
    spec, counts, _ = SETS["seated"]
    curves: dict[str, list[list[float]]] = {"filters, corrected": [], "filters, taken as exact": []}
    for centimetres in _CENTIMETRES:
        moved = (replace(spec, n_sources=n, moved=centimetres / 100, seconds=8) for n in counts)
        built = [bench.build(one, _SCENES // len(counts)) for one in moved]
        each = [
            one for x in built for one in zip(x.mixture, x.filters, x.images[:, :, 0], strict=True)
        ]
        for exact, scores in enumerate(curves.values()):
            scores.append(
                [score(y, _run(bench, x, h, exact_filters=bool(exact))[0]) for x, h, y in each]
            )
    blind = [score(y, _run(bench, x, n_sources=len(y))[0]) for x, _, y in each]
    curves["no filters"] = [blind] * len(_CENTIMETRES)
    table(
        ("Centimetres", *map(str, _CENTIMETRES)), ((k, *np.mean(x, 1)) for k, x in curves.items())
    )

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for nudge, (label, scores) in zip((0, -0.07, 0.07), curves.items(), strict=True):
        bars = [half_width(np.array(row)) for row in scores]
        places = np.arange(len(scores)) + nudge
        axes.errorbar(places, np.mean(scores, 1), bars, fmt="o-", elinewidth=0.6, label=label)
    axes.set_xticks(range(len(_CENTIMETRES)), map(str, _CENTIMETRES))
    axes.set(
        xlabel="centimetres that each talker has moved", ylabel="SDR in dB, with 95% intervals"
    )
    axes.grid(alpha=0.3)
    axes.legend()
    save_figure(figure, Path(_PICTURE))
