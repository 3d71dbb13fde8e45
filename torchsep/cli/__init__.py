"""The command line. Commands import the engine only when they run, so `--help` is instant."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from torchsep import __version__
from torchsep.cli import batch, calibrate, demo, evaluate, methods, separate, stream, sweep, train
from torchsep.errors import InputError, SeparationWarning, speaking_to

COMMANDS = (demo, separate, batch, stream, calibrate, evaluate, methods, sweep, train)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if re.search(r"invalid (int|float) value: '.*[./].*[a-zA-Z]", message):
            message += (
                "; the input comes first, as in: torchsep separate x.wav --positions 0 5 -o out"
            )
        super().error(message)


def build_parser() -> argparse.ArgumentParser:
    """A parser with one subcommand for each module of `COMMANDS`."""
    parser = _Parser(prog="torchsep", description="Separate multichannel audio into its sources.")
    parser.add_argument("--version", action="version", version=f"torchsep {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in COMMANDS:
        text = module.__doc__ or ""
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=text.partition("\n")[0],
            description=text,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # an abbreviation would break when a later flag shares it
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run, command=command.prog.rpartition(" ")[2])
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, and 1 for work that failed."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe may lack Greek, or a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    # Torch then asks Linux for huge pages, which spares a CPU a fault for every 4 kB of a tensor.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    parser = build_parser()
    args, rest = parser.parse_known_args(arguments or ["--help"])
    if rest and ("overrides" not in args or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:  # Hydra overrides may stand on both sides of a flag
        args.overrides += rest
    try:
        interface = speaking_to("overrides" if "overrides" in args else "flags")
        with warnings.catch_warnings(), interface:
            warnings.simplefilter("default", SeparationWarning)
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            return int(args.run(args) or 0)
    except InputError as error:
        _complain("error", error)
        return 2
    except BrokenPipeError:  # as under `| head`; Python would complain again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        _complain("error", error)
        return 1
    except KeyboardInterrupt:
        _complain("stopped", "interrupted; finished work is kept")
        return 130


def _complain(kind: str, message: object) -> None:
    print(f"torchsep: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
