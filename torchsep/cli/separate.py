"""Separate one recording into WAV files.

Writes DIR/source_1.wav and so on, and DIR/result.json. Long recordings are streamed in chunks.

  torchsep separate meeting.wav --filters room.npz --out voices
  torchsep separate meeting.wav --sources 3 --out voices --plot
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
    parser.add_argument(
        "--plot", action="store_true", help="draw the spectrograms, and any pans and delays"
    )


def run(args: Namespace) -> None:
    from torchsep import hardware
    from torchsep.cli.display import progress_bar
    from torchsep.files.paths import guard_outputs
    from torchsep.files.results import DIRECTIONS, SPECTROGRAMS
    from torchsep.jobs.settings import Job, Workshop
    from torchsep.jobs.single import run_job

    job = Job(tuple(args.mixture), tuple(args.filters), args.sources, args.out)
    shop = Workshop(settings_from(args), hardware.pick_device(args.device))
    if args.plot:
        guard_outputs([args.out / SPECTROGRAMS, args.out / DIRECTIONS], [], args.overwrite)
    with progress_bar("Separating") as progress:
        record, first_block = run_job(job, shop, args.overwrite, progress)
    if args.plot:
        from torchsep.experiments.plots import plot_result

        plot_result(job, first_block)
    print(
        f"Wrote {record['n_sources']} sources to {args.out} "
        f"({record['method']}, {record['timing']['seconds']:.1f} s on {shop.device})"
    )
