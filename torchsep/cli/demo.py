"""Mix four instruments onto two microphones in a simulated room, and separate them.

Then separates two of them blind, on a small array in a noisy room. Needs no download. Prints
the scores, and writes the audio and a page to listen on.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torchsep.cli.arguments import add_device, add_overwrite


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--out", type=Path, default=Path("torchsep-demo"), metavar="DIR",
        help="folder for the results (default: torchsep-demo)",
    )  # fmt: skip
    add_overwrite(parser)
    add_device(parser)


def run(args: Namespace) -> None:
    from torchsep import hardware
    from torchsep.cli.display import print_table, progress_bar
    from torchsep.demo import run_demo

    device = hardware.pick_device(args.device)
    with progress_bar("Mixing and separating") as progress:
        cases = run_demo(args.out, device, args.overwrite, progress)
    for case in cases:
        print(f"{case.title} ({case.method}, {case.seconds:.1f} s on {device}); scores in dB\n")
        print_table(("Source", "SDR before", "SDR", "SIR", "SAR"), case.rows)
        print()
    print(f"To listen, open {args.out / 'listen.html'} and {args.out / 'blind' / 'listen.html'}")
