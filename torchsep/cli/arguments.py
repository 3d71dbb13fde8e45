"""Arguments that several commands share."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsep.errors import InputError

if TYPE_CHECKING:
    from torchsep.jobs.settings import Settings

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def add_device(parser: ArgumentParser) -> None:
    """--device."""
    parser.add_argument(
        "--device", default="auto", help="cpu, cuda or cuda:N (default: the best one present)"
    )


def add_overwrite(parser: ArgumentParser) -> None:
    """--overwrite."""
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output")


def add_separation(parser: ArgumentParser) -> None:
    """What to separate by, how, and what to write."""
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    add("--filters", type=Path, nargs="+", default=[], metavar="FILE",
        help="a .npz, .npy, .mat or .sofa file, or one audio file for each source")  # fmt: skip
    add("--sources", type=int, metavar="N", help="how many sources, if there are no filters")
    add("--method", default="auto", metavar="NAME", help="see `torchsep methods` (default: auto)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", dest="options",
        help="an option of the method; may be repeated")  # fmt: skip
    add("--images", action="store_true", help="also write each source at all microphones")
    add("--chunk-seconds", type=float, metavar="S",
        help="the most to separate at once (default: 10 to 40, by the memory needed)")  # fmt: skip
    add_overwrite(parser)
    add_device(parser)

    add = parser.add_argument_group("reading filters").add_argument
    add("--positions", type=int, nargs="+", metavar="I", help="sources to keep, by index from 0")
    add("--azimuths", type=float, nargs="+", metavar="DEG", help="sources to keep from a SOFA file")
    add("--axes", metavar="ORDER", help="order of the stored axes, such as tap,mic,source")
    add("--variable", metavar="NAME", help="name of the array in a .mat or .npz file")
    add("--filter-rate", type=int, metavar="HZ", help="rate of filters whose file states none")


def settings_from(args: Namespace) -> "Settings":
    """The settings that `add_separation` parsed."""
    from torchsep.jobs.settings import Settings

    reading = ("positions", "azimuths", "axes", "variable", "filter_rate")
    return Settings(
        method=args.method,
        options=dict(map(_parse_option, args.options)),
        filter_options={key: vars(args)[key] for key in reading if vars(args)[key] is not None},
        images=args.images,
        chunk_seconds=args.chunk_seconds,
    )


def _parse_option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    key = key.strip().replace("-", "_")
    if not (key and equals):
        raise InputError(f"--set got {text!r}; write it as KEY=VALUE, such as n_iter=40")
    if value.lower() in _WORDS:
        return key, _WORDS[value.lower()]
    for candidate in (value, f"[{value.strip('()')}]" if value else ""):
        try:
            return key, json.loads(candidate)
        except ValueError:
            continue
    return key, value
