"""Score estimates against references: SDR, SIR, SAR and SI-SDR in dB, and ISR for images.

Give one file for each source, or one file with a channel for each. Several multichannel files
are images; against mono files their first channel is scored. Or give a test set, and a folder
with the results of any tool.

  torchsep evaluate --reference a.wav b.wav --estimate out/source_*.wav
  torchsep evaluate --dataset Libri2Mix/wav16k/min/test/mix_clean --results out
"""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from torchsep.errors import InputError, warn
from torchsep.files.paths import existing_files

if TYPE_CHECKING:
    from torch import Tensor

_TITLES = {
    "sdr": "SDR", "sir": "SIR", "sar": "SAR", "si_sdr": "SI-SDR", "isr": "ISR",
    "sdr_improvement": "SDRi", "si_sdr_improvement": "SI-SDRi",
}  # fmt: skip
_OF_A_CORPUS = "dataset", "results", "out", "dry"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--reference", type=Path, nargs="+", metavar="FILE", help="true sources")
    add("--estimate", type=Path, nargs="+", metavar="FILE", help="their estimates")
    add("--mixture", type=Path, metavar="FILE", help="also report the improvements over it")
    add("--dataset", type=Path, metavar="PATH", help="a test set, in place of those three")
    add("--results", type=Path, metavar="DIR", help="the estimates of its items")
    add("-o", "--out", type=Path, metavar="FILE", help="for their rows (default: DIR/scores.csv)")
    add("--dry", action="store_true", help="take its anechoic references, if it has both kinds")
    add("--perceptual", action="store_true", help="also report PESQ and STOI; needs that extra")
    add("--in-order", action="store_true", help="pair them as given, not in the best order")
    add("--images", action="store_true", help="read a lone multichannel file as one image")
    add("--align", action="store_true", help="first take out any shift between the two in time")
    add("--json", action="store_true", help="print JSON in place of a table")


def run(args: Namespace) -> int:
    of_files = "reference", "estimate", "mixture", "in_order", "images", "align"
    files, corpus = ([vars(args)[x] for x in kind] for kind in (of_files, _OF_A_CORPUS))
    if not (all(files[:2]) and not any(corpus)) and not (all(corpus[:2]) and not any(files)):
        raise InputError(
            "give --reference and --estimate, or else --dataset and --results, with which "
            "--mixture, --in-order, --images and --align are not used"
        )
    if args.dataset is not None:
        return _corpus(args)
    _recording(args)
    return 0


def _corpus(args: Namespace) -> int:
    import numpy as np

    from torchsep.cli.display import print_table, progress_bar
    from torchsep.files.datasets import read_dataset
    from torchsep.jobs.scoring import guard_scores, score_results, write_scores
    from torchsep.metrics import worst_quarter
    from torchsep.metrics.intervals import CONFIDENCE, half_width, mixture_means

    items, out = read_dataset(args.dataset, args.dry), args.out or args.results / "scores.csv"
    guard_scores(out)
    with progress_bar(f"Scoring {len(items)} items") as progress:
        rows, failed = score_results(items, args.results, args.perceptual, progress)
    if not rows:
        raise InputError("every item failed, as {}: {}".format(*next(iter(failed.items()))))
    write_scores(out, rows)
    columns = {key: [row[key] for row in rows] for key in list(rows[0])[3:]}
    summary = {
        "mean": {key: float(np.nanmean(x)) for key, x in columns.items()},
        "interval": {key: half_width(mixture_means(rows, key).values()) for key in columns},
        "worst_quarter": {key: worst_quarter(x) for key, x in columns.items()},
    }
    if args.json:
        _print_json(summary | {"items": len(items) - len(failed), "failed": failed})
        return int(bool(failed))
    names = "mean", f"± ({CONFIDENCE:.0%})", "worst quarter"
    header = ["", *(_TITLES.get(key, key.upper()) for key in columns)]
    print_table(header, [[n, *x.values()] for n, x in zip(names, summary.values(), strict=True)])
    if failed:
        print_table(("Failed", "Why"), failed.items())
    print(f"Scored {len(items) - len(failed)} items; {len(failed)} failed. Wrote {out}")
    return int(bool(failed))


def _print_json(content: object) -> None:
    plain = json.loads(json.dumps(content), parse_constant=lambda _: None)  # NaN is null
    print(json.dumps(plain, indent=2))


def _recording(args: Namespace) -> None:
    existing_files("reference", args.reference)
    existing_files("estimate", args.estimate)
    mixtures = existing_files("mixture", [args.mixture]) if args.mixture else []

    from torchsep.cli.display import print_table
    from torchsep.metrics import evaluate, evaluate_images, pesq, stoi, worst_quarter

    names, truth, rate = _read(args.reference, args.images)
    guess_names, guess, guess_rate = _read(args.estimate, args.images)
    if (len(truth), rate) != (len(guess), guess_rate):
        raise InputError(
            f"there are {len(truth)} references at {rate} Hz but {len(guess)} estimates at "
            f"{guess_rate} Hz; give as many of each, at one rate"
        )
    _, heard, heard_rate = _read(mixtures, True) if mixtures else ([], [], rate)
    if heard_rate != rate:
        raise InputError(f"the mixture is at {heard_rate} Hz and the references at {rate} Hz")
    signals = _same_length([*truth, *_unshifted(truth, guess, guess_names, args.align), *heard])
    channels = {len(signal) for signal in signals}
    if 1 in channels:
        score, signals = evaluate, [signal[0] for signal in signals]
    elif len(channels) == 1:
        score = evaluate_images
    else:
        raise InputError(f"the images have {sorted(channels)} channels; all must have as many")
    truth, guess, heard = (signals[k * len(names) :][: len(names)] for k in range(3))
    scores = score(truth, guess, permute=not args.in_order, mixture=heard[0] if heard else None)

    columns = {key: value for key in _TITLES if (value := getattr(scores, key, None)) is not None}
    if args.perceptual:
        paired = [guess[k] for k in scores.permutation]
        first = [[x if x.ndim == 1 else x[0] for x in side] for side in (truth, paired)]
        columns |= {x.__name__: x(*first, sample_rate=rate) for x in (pesq, stoi)}
    rows = [
        {"reference": name, "estimate": guess_names[scores.permutation[i]]}
        | {key: float(value[i]) for key, value in columns.items()}
        for i, name in enumerate(names)
    ]
    mean = {key: float(value.mean()) for key, value in columns.items()}
    worst = {key: worst_quarter(value) for key, value in columns.items()}
    if args.json:
        _print_json({"sources": rows, "mean": mean, "worst_quarter": worst})
    else:
        header = ["Reference", "Estimate", *(_TITLES.get(key, key.upper()) for key in columns)]
        summary = ["worst quarter", "", *worst.values()], ["mean", "", *mean.values()]
        print_table(header, [*(list(row.values()) for row in rows), *summary])


def _read(paths: list[Path], images: bool) -> tuple[list[str], list["Tensor"], int]:
    """The name and the (mic, time) signal of each source, and their rate."""
    from torchsep.files.audio import load

    signals, rates = zip(*map(load, paths), strict=True)
    if len(set(rates)) > 1:
        raise InputError(f"the files have rates of {sorted(set(rates))} Hz; resample them to one")
    if len(paths) == 1 and len(signals[0]) > 1 and not images:
        names = [f"{paths[0]} [{channel + 1}]" for channel in range(len(signals[0]))]
        return names, list(signals[0].split(1)), rates[0]
    return [str(path) for path in paths], list(signals), rates[0]


def _unshifted(
    truth: list["Tensor"], guess: list["Tensor"], names: list[str], align: bool
) -> list["Tensor"]:
    """The estimates, moved into line if asked to; else it warns of a shift that spoils a score."""
    from torchsep.dsp.correlation import FORGIVEN, find_shift, undo_shift

    moved = []
    for name, estimate in zip(names, guess, strict=True):
        shift, reference = find_shift(truth, estimate)
        if not align and not 0 <= shift < FORGIVEN:
            warn(
                f"{name} is {abs(shift):,} samples {'late' if shift > 0 else 'early'}, which "
                "scores as noise; pass --align to take that out"
            )
        moved.append(undo_shift(estimate, shift, reference.shape[-1]) if align else estimate)
    return moved


def _same_length(signals: list["Tensor"]) -> list["Tensor"]:
    from torchsep.dsp.signals import fit_length

    lengths = [signal.shape[-1] for signal in signals]
    if min(lengths) < max(lengths):
        warn(f"lengths run from {min(lengths)} to {max(lengths)} samples; padding with silence")
    return [fit_length(signal, max(lengths)) for signal in signals]
