"""Separate one recording into WAV files.

Writes DIR/source_1.wav and so on, and DIR/result.json.

  torchsep separate meeting.wav --filters room.npz --out voices
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchsep.cli.arguments import add_separation, settings_from


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "mixture", type=Path, nargs="+", metavar="MIXTURE",
        help="a multichannel audio file, or one file for each microphone",
    )  # fmt: skip
    add_separation(parser)


def run(args: Namespace) -> None:
    from torchsep import hardware
    from torchsep.cli.display import progress_bar
    from torchsep.jobs.settings import Job
    from torchsep.jobs.single import run_job

    job = Job(tuple(args.mixture), tuple(args.filters), args.sources, args.out)
    settings, device = settings_from(args), hardware.pick_device(args.device)
    with progress_bar("Separating") as progress:
        record = run_job(job, settings, device, args.overwrite, progress)
    print(
        f"Wrote {record['n_sources']} sources to {args.out} "
        f"({record['method']}, {record['timing']['seconds']:.1f} s on {device})"
    )
