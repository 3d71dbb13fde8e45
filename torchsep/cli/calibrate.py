"""Measure a room's filters: write a sweep, then estimate them from recordings of it.

Play the sweep, or any other signal that you have as a file, from each source's position, and
record it with the microphones where they will stay.

  torchsep calibrate --sweep sweep.wav --rate 48000
  torchsep calibrate --played sweep.wav --recorded left.wav right.wav --out room.npz
"""

import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from torchsep.cli.arguments import add_overwrite
from torchsep.errors import InputError, SeparationWarning
from torchsep.files.paths import existing_files

if TYPE_CHECKING:
    from torch import Tensor

_POOR_FIT_DB = 15
_NO_FIT_DB = 3


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("writing a sweep").add_argument
    add("--sweep", type=Path, metavar="FILE", help="the WAV file to write")
    add("--rate", type=int, default=48000, metavar="HZ", help="its rate (default: 48000)")
    add("--seconds", type=float, default=8.0, metavar="S", help="its length (default: 8)")
    add = parser.add_argument_group("estimating filters").add_argument
    add("--played", type=Path, metavar="FILE", help="the signal that was played")
    add("--recorded", type=Path, nargs="+", metavar="FILE",
        help="a multichannel recording of it for each position")  # fmt: skip
    add("-o", "--out", type=Path, metavar="FILE", help="the .npz archive to write")
    add("--filter-seconds", type=float, metavar="S",
        help="the filters' length (default: until they sink into the noise)")  # fmt: skip
    add_overwrite(parser)


def run(args: Namespace) -> None:
    estimating = args.played, args.recorded, args.out
    if args.sweep and not any(estimating):
        _write_sweep(args)
    elif all(estimating) and not args.sweep:
        existing_files("played", args.played)
        existing_files("recorded", args.recorded)
        _estimate(args)
    else:
        raise InputError(
            "give either --sweep FILE to write a sweep, or all of --played, --recorded and --out"
        )


def _write_sweep(args: Namespace) -> None:
    from torchsep.files.audio import save
    from torchsep.files.paths import guard_outputs
    from torchsep.files.resampling import as_rate
    from torchsep.jobs.calibration import make_sweep

    guard_outputs([args.sweep], [], args.overwrite)
    save(args.sweep, make_sweep(as_rate("--rate", args.rate), args.seconds), args.rate)
    print(f"Wrote {args.sweep}. Play it from each position, and record it with all microphones.")


def _estimate(args: Namespace) -> None:
    from torchsep.cli.display import print_table
    from torchsep.files.filters import save_filters
    from torchsep.files.paths import guard_outputs
    from torchsep.jobs.calibration import MAX_FILTER_SECONDS, calibrate
    from torchsep.methods.inputs import as_real

    guard_outputs([args.out], [args.played, *args.recorded], args.overwrite)
    if args.filter_seconds is not None and not 0 < args.filter_seconds <= MAX_FILTER_SECONDS:
        raise InputError(
            f"--filter-seconds is {args.filter_seconds}; use up to {MAX_FILTER_SECONDS}"
        )
    first, rate = _read(args.recorded[0], None)
    played = _one_signal(args.played, _read(args.played, rate)[0])
    taps = args.filter_seconds and max(1, round(args.filter_seconds * rate))
    found = []
    for path in args.recorded:
        recorded, _ = _read(path, rate)
        if len(recorded) != len(first):
            raise InputError(
                f"{args.recorded[0]} has {len(first)} channels but {path} has {len(recorded)}; "
                "record every position with all microphones"
            )
        found.append(calibrate(played, recorded, rate, taps))
        _judge(path, found[-1].fit_db)
    save_filters(args.out, as_real("filters", [x.filters for x in found]).transpose(0, 1), rate)
    print_table(
        ("Source", "Recording", "Latency, ms", "Length, s", "Fit, dB"),
        [
            (number, path, 1000 * x.latency / rate, x.filters.shape[-1] / rate, x.fit_db)
            for number, (path, x) in enumerate(zip(args.recorded, found, strict=True), 1)
        ],
    )
    print(f"Wrote {args.out}")


def _read(path: Path, rate: int | None) -> tuple["Tensor", int]:
    from torchsep.files.audio import Recording, load
    from torchsep.jobs.calibration import MAX_SECONDS
    from torchsep.methods.inputs import check_finite

    with Recording(path) as recording:
        if recording.length > MAX_SECONDS * recording.rate:
            raise InputError(f"{path} lasts over {MAX_SECONDS} s; cut it down to the signal")
    audio, rate = load(path, rate)
    check_finite(str(path), audio)
    if not audio.any():
        raise InputError(f"{path} is silent; check the level, and record it again")
    return audio, rate


def _one_signal(path: Path, played: "Tensor") -> "Tensor":
    from torchsep.methods.inputs import one_channel_rows

    if not one_channel_rows(played[None] / played.abs().max()):
        raise InputError(f"the channels of {path} differ; pass the one that the loudspeaker played")
    return played[played.norm(dim=1).argmax()]


def _judge(path: Path, fit_db: float) -> None:
    if not fit_db >= _NO_FIT_DB:
        raise InputError(
            f"{path} does not seem to hold the played signal (fit {fit_db:.1f} dB); check --played"
        )
    if fit_db < _POOR_FIT_DB:
        message = (
            f"the filters of {path} fit only to {fit_db:.1f} dB; play louder or longer, avoid "
            "clipping, and play and record on one device"
        )
        warnings.warn(message, SeparationWarning, stacklevel=1)
