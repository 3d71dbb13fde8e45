"""Arguments that several commands share."""

import json
import os
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchsep.errors import InputError
from torchsep.files.paths import FILTER_SUFFIXES, existing_files
from torchsep.files.text import parse_channels

if TYPE_CHECKING:
    from torchsep.jobs.settings import Job, Settings

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def add_device(parser: ArgumentParser) -> None:
    """--device."""
    parser.add_argument(
        "--device", default="auto", help="cpu, cuda or cuda:N (default: the best one present)"
    )


def add_overwrite(parser: ArgumentParser) -> None:
    """--overwrite."""
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output")


def add_options(parser: ArgumentParser) -> None:
    """--set."""
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", dest="options",
                        help="an option of the method; may be repeated")  # fmt: skip


def add_separation(parser: ArgumentParser, needs_out: bool = False) -> None:
    """What to separate by, how, and what to write."""
    add = parser.add_argument
    add("-o", "--out", type=Path, required=needs_out, metavar="DIR",
        help="results folder" + " (default: named after the file)" * (not needs_out))  # fmt: skip
    add("--filters", type=Path, nargs="+", default=[], metavar="FILE",
        help=".npz, .npy, .mat, .sofa or audio files; their sources are joined")  # fmt: skip
    add("--sources", type=_count, metavar="N",
        help="how many sources, without filters (default: auto, which counts them)")  # fmt: skip
    add("--turns", type=Path, metavar="FILE", help="who speaks when: RTTM, or Lhotse's")
    add("--channels", metavar="LIST", help="the microphones to use, from 0, such as 1-4 or 0,2,5")
    add("--playback", metavar="LIST",
        help="channels of what a loudspeaker played, or none (default: found)")  # fmt: skip
    add("--ref-mic", type=_ref_mic, metavar="N",
        help="the microphone to take the sources at, or nearest for each its own")  # fmt: skip
    add("--keep", choices=("auto", "speech", "all"),
        help="which sounds are sources (default: auto, which takes voices first)")  # fmt: skip
    add("--denoise", action="store_true", help="keep the noise out, and write it as noise.wav")
    add("--denoise-limit", type=float, metavar="DB",
        help="leave the noise that far down in each track; implies --denoise")  # fmt: skip
    add("--dereverb", action="store_true", help="write dereverberated sources; implies --denoise")
    add("--method", default="auto", metavar="NAME",
        help="one of `torchsep methods`, or your own module:Class (default: auto)")  # fmt: skip
    add_options(parser)
    add("--images", action="store_true", help="also write each source at all microphones")
    add("--segments", action="store_true", help="write a file for each turn, in place of tracks")
    add("--format", choices=("float", "pcm16", "pcm24", "flac"), default="float",
        help="sample format of the audio files (default: float, which never clips)")  # fmt: skip
    add("--chunk-seconds", type=float, metavar="S",
        help="longest chunk, in seconds (default: 10 to 40, as memory allows)")  # fmt: skip
    add("--batch-size", type=int, metavar="N",
        help="short recordings or chunks in one call (default: as many as fit)")  # fmt: skip
    add("--compile", action="store_true", help="fuse the kernels; needs a C++ compiler")
    add_overwrite(parser)
    add_device(parser)

    add = parser.add_argument_group("picking a person").add_argument
    add("--voice", action="append", default=[], metavar="NAME=FILE", dest="voices",
        help="a few seconds of a person, whose track gets that name; may be repeated")  # fmt: skip
    add("--only", action="store_true", help="write only those people")
    add("--array", type=Path, metavar="FILE",
        help="a row of x, y and z in metres for each channel, which gives azimuths")  # fmt: skip
    add("--toward", type=float, metavar="DEG", help="write only the source nearest to this azimuth")

    add = parser.add_argument_group("reading filters").add_argument
    add("--positions", type=int, nargs="+", metavar="I", help="sources to keep, by index from 0")
    add("--azimuths", type=float, nargs="+", metavar="DEG", help="sources to keep from a SOFA file")
    add(
        "--elevation",
        type=float,
        metavar="DEG",
        help="elevation of those azimuths (default: the horizontal plane)",
    )
    add("--filter-mics", type=int, metavar="N", dest="mics",
        help="that many files in a row are the microphones of one source")  # fmt: skip
    add("--axes", metavar="ORDER", help="order of the stored axes, such as tap,mic,source")
    add("--variable", metavar="NAME", help="name of the array in a .mat or .npz file")
    add("--filter-rate", type=int, metavar="HZ", help="rate of filters whose file states none")


def inputs_from(args: Namespace, given: list[Path], what: str) -> list[Path]:
    """The positional paths. Mistakes are reported here, before the engine takes time to load."""
    if not given:  # --filters takes every path after it
        last = max(
            (n for n, x in enumerate(args.filters) if x.suffix.lower() in FILTER_SUFFIXES),
            default=len(args.filters),
        )
        args.filters, given = args.filters[: last + 1], args.filters[last + 1 :]
    if not given:
        raise InputError(
            f"no {what} was given; it comes first, as in: torchsep {args.command} {what.upper()} "
            "--filters FILE... --out DIR"
        )
    for name, paths in (("filters", args.filters), ("turns", args.turns), ("array", args.array)):
        if paths:
            existing_files(name, paths)
    _voices(args)
    if args.channels is not None:
        parse_channels(args.channels)
    for flag in ("images", "plot"):
        if args.segments and vars(args).get(flag):
            raise InputError(f"--{flag} is for whole tracks; leave out that, or --segments")
    return given


def settings_from(args: Namespace) -> "Settings":
    """The settings that `add_separation` parsed."""
    from torchsep.jobs.settings import Settings

    reading = ("positions", "azimuths", "axes", "variable", "filter_rate", "mics", "elevation")
    return Settings(
        method=args.method,
        options=_nested(_options(args)),
        filter_options={key: vars(args)[key] for key in reading if vars(args)[key] is not None},
        images=args.images,
        chunk_seconds=args.chunk_seconds,
        format=None if args.format == "float" else args.format,
        segments=args.segments,
        voices=_voices(args),
        only=args.only,
        array=args.array,
        toward=args.toward,
    )


def job_from(args: Namespace, mixture: list[Path]) -> "Job":
    """The job that it parsed, for those files."""
    from torchsep.jobs.settings import Job

    channels = None if args.channels is None else parse_channels(args.channels)
    given = tuple(args.filters), args.sources, args.out, args.turns, channels
    return Job(
        tuple(mixture), *given, shared=(*_voices(args).values(), *filter(None, [args.array]))
    )


def _voices(args: Namespace) -> dict[str, Path]:
    """A voice without a name takes that of its file."""
    voices: dict[str, Path] = {}
    for text in args.voices:
        named = "=" in text and not os.path.isfile(text)  # noqa: PTH113 - it takes any name
        name, path = text.split("=", 1) if named else (Path(text).stem, text)
        if not name.strip() or name in voices:
            raise InputError(f"--voice got {text!r}; give each person a name, and one file")
        voices[name] = existing_files("voice", path)[0]
    return voices


def _options(args: Namespace) -> dict[str, Any]:
    flags = {name: True for name in ("denoise", "dereverb") if vars(args)[name]}
    stated = {
        name: x
        for name in ("ref_mic", "keep", "denoise_limit")
        if (x := vars(args)[name]) is not None
    }
    if args.playback is not None:
        stated["playback"] = parse_playback(args.playback)
    return dict(map(parse_option, args.options)) | flags | stated


def parse_playback(text: str) -> list[int]:
    """The channels of --playback."""
    return [] if text.strip().lower() == "none" else list(parse_channels(text))


def _nested(options: dict[str, Any]) -> dict[str, Any]:
    """`config.name=value` becomes `config={name: value}`."""
    nested: dict[str, Any] = {}
    for key, value in options.items():
        group, dot, name = key.partition(".")
        nested[group] = nested.get(group, {}) | {name: value} if dot else value
    return nested


def _count(text: str) -> int | str:
    try:
        return "auto" if text.lower() == "auto" else int(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a whole number nor auto") from None


def _ref_mic(text: str) -> int | str:
    if not (text.isdecimal() or text.lower() == "nearest"):
        raise ArgumentTypeError(f"{text!r} is neither a microphone's number nor nearest")
    return int(text) if text.isdecimal() else "nearest"


def parse_option(text: str) -> tuple[str, Any]:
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
