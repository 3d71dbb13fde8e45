"""A sweep's plots as files, and all of it as one HTML page that needs no other file."""

import base64
import io
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from torchsep import __version__
from torchsep.files.paths import atomically
from torchsep.metrics.intervals import CONFIDENCE, half_width
from torchsep.plots import draw_directions, save_figure, spectrogram_figure
from torchsep.sweeps.tables import Result, by_study, summary_of

TITLES = {
    "sdr": "SDR", "sdr_ci": "±", "p_vs_best": "p", "sir": "SIR", "sar": "SAR", "isr": "ISR",
    "si_sdr": "SI-SDR", "snr": "SNR", "linear_snr": "linear SNR", "seconds": "s/mixture",
    "sdr_worst_quarter": "worst quarter", "sdr_improvement": "SDRi",
    "si_sdr_improvement": "SI-SDRi", "pesq": "PESQ", "stoi": "STOI",
}  # fmt: skip

# The examples range from a study's best job to its worst. Many studies get fewer each.
_EXAMPLES_PER_STUDY = 3
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 68rem;
  margin: 2rem auto; padding: 0 1rem }
h2 { border-bottom: 1px solid #d0d7de; margin-top: 2.5rem } img { max-width: 100% }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: left; white-space: nowrap } .number { text-align: right }
thead th { border-bottom: 2px solid #1c2128 } tbody tr:nth-child(even) { background: #f3f5f7 }
.best { font-weight: 700 } .note { color: #57606a } .failed { color: #b3261e }
details { margin: .6rem 0 } summary { cursor: pointer }
audio { height: 2rem; vertical-align: middle }
"""

_MAX_PANELS = 12
# The confidence interval of two mixtures is so wide that it flattens a plot.
_MIN_MIXTURES_FOR_INTERVALS = 3


def shown(key: str, value: Any) -> str:
    """A cell of the summary as text."""
    if not isinstance(value, float):
        return str(value)
    return "" if np.isnan(value) else f"{value:.2g}" if key == "p_vs_best" else f"{value:.2f}"


def caveat(results: Sequence[Result]) -> str:
    """What a reader must know of the sources of these results, if anything."""
    synthesised = any(x.job.spec.corpus.root is x.job.spec.dataset is None for x in results)
    return synthesised * (
        "The sources are synthesised instruments, not recordings; set corpus.root for real audio."
    )


def failures(results: Sequence[Result]) -> list[tuple[str, str]]:
    """Each job or item of a test set that failed, and why."""
    jobs = [(x.label, x.fault) for x in results if x.record is None]
    return jobs + [(f"{x.label}, {name}", why) for x in results for name, why in x.failed.items()]


def write_report(out: Path, title: str, results: Sequence[Result]) -> None:
    """Write each study's PNG files, and report.html."""
    parts = [
        f"<h1>{escape(title)}</h1>",
        f"<p class=note>Ratios are in dB. ± is half the {CONFIDENCE:.0%} interval of the mean SDR "
        "over mixtures. p is from a paired t-test against the best row on the same mixtures, with "
        f"Holm's correction; that row is bold. Made by torchsep {__version__}.</p>",
    ]
    parts += [f"<p class=failed>Failed: {escape(': '.join(x))}</p>" for x in failures(results)]
    studies = by_study(results)
    for number, (study, group) in enumerate(studies.items(), 1):
        parts += [f"<h2>{escape(study)}</h2>"] * (study != title)
        parts += [
            f"<p class=note>{group[0].job.spec.n_mixtures} mixtures a row. {caveat(group)}</p>",
            _table(group),
        ]
        slug = re.sub(r"[^a-z0-9]+", "-", study.lower()).strip("-")[:60]
        for kind, figure in study_figures(study, group).items():
            save_figure(figure, path := out / f"{number}-{slug}-{kind}.png")
            parts.append(_image(path.read_bytes(), "png", f"{study}: {kind}"))
        rivals = [r for r in group if r.job.spec.scenes_key == group[0].job.spec.scenes_key]
        rivals.sort(key=lambda result: -result.mean("sdr"))
        room = max(
            1, min(_EXAMPLES_PER_STUDY, 2 * _EXAMPLES_PER_STUDY // len(studies), len(rivals))
        )
        chosen = [rivals[round(i)] for i in np.linspace(0, len(rivals) - 1, room)]
        parts.append("<h3>Listen to the first mixture</h3>")
        parts += [_example(result, opened=result is chosen[0]) for result in chosen]
    page = (
        "<!doctype html><html lang=en><head><meta charset=utf-8>"
        '<meta name=viewport content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>\n"
    )
    with atomically(out / "report.html") as scratch:
        scratch.write_text(page + "\n".join(parts) + "\n</body></html>\n", "utf-8", "replace")


def _table(results: Sequence[Result]) -> str:
    rows = summary_of(results)
    kinds = {key: " class=number" * (key in TITLES) for key in rows[0]}
    head = "".join(f"<th{kinds[key]}>{escape(TITLES.get(key, key))}</th>" for key in rows[0])
    body = [
        f"<tr{' class=best' * (result.p_value is None and 'p_vs_best' in row)}>"
        + "".join(f"<td{kinds[key]}>{escape(shown(key, x))}</td>" for key, x in row.items())
        + "</tr>"
        for result, row in zip(results, rows, strict=True)
    ]
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(body)}</tbody></table>"
    return f"<div class=scroll>{table}</div>"


def _example(result: Result, opened: bool) -> str:
    with np.load(result.path.with_suffix(".npz"), allow_pickle=False) as audio:
        mixture, truth, estimate = (audio[name] for name in ("mixture", "truth", "estimate"))
        rate = int(audio.get("rate", result.job.spec.scene.rate))
    rows = [[("mixture", mixture)]] + [
        [(f"source {n}, true", true), (f"source {n}, separated", found)]
        for n, (true, found) in enumerate(zip(truth, estimate, strict=True), 1)
    ]
    players = "".join(
        "<tr>" + "".join(f"<td>{name}</td><td>{_audio(x, rate)}</td>" for name, x in row) + "</tr>"
        for row in rows
    )
    return (
        f"<details{' open' * opened}><summary>{escape(result.label)}</summary>"
        f"<div class=scroll><table>{players}</table></div>"
        f"{_image(_jpeg(spectrogram_figure(rows, rate)), 'jpeg', 'Spectrograms')}</details>"
    )


def _jpeg(figure: Figure) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="jpeg", dpi=90)
    return buffer.getvalue()


def _image(content: bytes, kind: str, text: str) -> str:
    return f'<p><img alt="{escape(text)}" src="{_data(content, f"image/{kind}")}"></p>'


def _audio(signal: np.ndarray, rate: int) -> str:
    loud = 0.9 * signal / max(np.abs(signal).max(), 1e-30)
    soundfile.write(buffer := io.BytesIO(), loud, rate, "PCM_16", format="FLAC")
    return (
        f'<audio controls preload=metadata src="{_data(buffer.getvalue(), "audio/flac")}"></audio>'
    )


def _data(content: bytes, kind: str) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def study_figures(title: str, results: Sequence[Result]) -> dict[str, Figure]:
    """SDR always; objectives, directions and atoms, of the first mixture, where there are any."""
    figures = {"sdr": _sdr(title, results)}
    if traced := [result for result in results if result.record and result.record.get("objective")]:
        figures["objective"] = _objectives(title, traced)
    if found := [result for result in results if result.record and result.record.get("directions")]:
        figures["directions"], panels = _panels(title, min(len(found), _MAX_PANELS), share=False)
        for axes, result in zip(panels, found, strict=False):
            assert result.record is not None
            directions = result.record["directions"]
            draw_directions(
                axes, directions, "pans" if result.job.spec.scene.mixing == "pan" else "delays"
            )
            axes.set_title(result.label, fontsize=9, parse_math=False)
    if learned := [result for result in results if result.record and result.record.get("atoms")]:
        figures["atoms"] = _atoms(title, learned[:_MAX_PANELS])
    return figures


def _atoms(title: str, results: Sequence[Result]) -> Figure:
    """A few learned atoms of each job, one above the other, with both channels of each."""
    figure, panels = _panels(title, len(results), share=False)
    for axes, result in zip(panels, results, strict=True):
        assert result.record is not None
        for row, atom in enumerate(np.array(result.record["atoms"])):
            for channel, colour, name in zip(atom, ("C0", "C1"), ("left", "right"), strict=True):
                heights = 0.48 * channel / max(np.abs(atom).max(), 1e-9) - row
                axes.plot(heights, colour, linewidth=0.7, label=None if row else name)
        axes.set(xlabel="sample", yticks=[])
        axes.set_title(result.label, fontsize=9, parse_math=False)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def _panels(title: str, count: int, share: bool = True) -> tuple[Figure, list[Axes]]:
    columns = count if count < 4 else 2 + (count > 4)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(3 + 3.8 * columns, 0.6 + 3.2 * rows), layout="constrained")
    figure.suptitle(title, parse_math=False)
    grid = list(figure.subplots(rows, columns, sharey=share, squeeze=False).flat)
    for axes in grid[count:]:
        axes.set_axis_off()
    return figure, grid[:count]


def _sdr(title: str, results: Sequence[Result]) -> Figure:
    """The last key runs along x, the one before gives the lines, and the others the panels."""
    keys = list(results[0].job.values)
    across, by, apart = keys[-1:], keys[-2:-1], keys[:-2]

    def label(result: Result, chosen: list[str], named: bool) -> str:
        return ", ".join(f"{key}=" * named + result.job.values[key] for key in chosen)

    groups: dict[str, dict[str, list[Result]]] = defaultdict(lambda: defaultdict(list))
    for result in results:
        groups[label(result, apart, True)][label(result, by, False)].append(result)
    ticks = list(dict.fromkeys(label(result, across, False) for result in results))
    numbers = _numbers(ticks)
    places = dict(zip(ticks, numbers or range(len(ticks)), strict=True))

    bars = all(result.job.spec.n_mixtures >= _MIN_MIXTURES_FOR_INTERVALS for result in results)

    figure, panels = _panels(title, min(len(groups), _MAX_PANELS))
    for axes, (heading, lines) in zip(panels, groups.items(), strict=False):
        for index, (name, line) in enumerate(lines.items()):
            # Side by side, so that no interval hides another.
            nudge = (index - (len(lines) - 1) / 2) * min(5, 30 / len(lines)) / 72
            beside = axes.transData + ScaledTranslation(nudge, 0, figure.dpi_scale_trans)
            bar = axes.errorbar(
                [places[label(result, across, False)] for result in line],
                [result.mean("sdr") for result in line],
                [half_width(x.by_mixture("sdr").values()) for x in line] if bars else None,
                fmt="o-" if numbers else "o", label=_plain(name), elinewidth=0.6, markersize=4,
            )  # fmt: skip
            for part in bar.get_children():
                part.set_transform(beside)
        axes.margins(x=0.1)
        if numbers and min(numbers) > 0 and max(numbers) > 7 * min(numbers):
            axes.set_xscale("log")
            axes.minorticks_off()
        if not numbers:
            axes.set_xlim(-0.5, len(ticks) - 0.5)
        names = [_plain(tick) or results[0].label for tick in ticks]
        tilt = {} if sum(map(len, names)) < 36 else {"rotation": 30, "ha": "right"}
        axes.set_xticks(list(places.values()), names, minor=False, **tilt)
        axes.set_title(heading, fontsize=9, parse_math=False)
        axes.set_xlabel("".join(across))
        axes.grid(alpha=0.3)
    figure.supylabel("SDR in dB" + f", with {CONFIDENCE:.0%} intervals" * bars, fontsize=10)
    if by:
        figure.legend(
            *panels[0].get_legend_handles_labels(), title=by[0], loc="outside right center"
        )
    return figure


def _objectives(title: str, results: Sequence[Result]) -> Figure:
    figure, (axes,) = _panels(title, 1)
    for result in results[:_MAX_PANELS]:
        assert result.record is not None
        values = np.array(result.record["objective"]).clip(1e-30)
        axes.plot(np.arange(1, len(values) + 1), 10 * np.log10(values), label=_plain(result.label))
    axes.set(xscale="log", xlabel="iteration", ylabel="objective, dB")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _numbers(ticks: list[str]) -> list[float] | None:
    try:
        return [float(tick) for tick in ticks]
    except ValueError:
        return None


def _plain(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")
