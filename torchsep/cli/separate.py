"""Separate one recording into a file for each source.

Writes DIR/source_1.wav and so on, and DIR/result.json. Long recordings are streamed in chunks.

  torchsep separate meeting.wav
  torchsep separate phone.m4a --sources 2 --denoise -o voices
  torchsep separate meeting.wav --sources auto --dereverb --plot -o voices
  torchsep separate meeting.wav --filters room.npz -o voices
"""

import shutil
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

from torchsep.cli.arguments import add_separation, inputs_from, job_from, settings_from
from torchsep.errors import InputError, warn
from torchsep.files.paths import existing_files, is_lhotse_manifest


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "mixture", type=Path, nargs="*", metavar="MIXTURE",
        help="a multichannel audio or video file, one file for each microphone, or - for stdin",
    )  # fmt: skip
    add_separation(parser)
    parser.add_argument(
        "--plot", action="store_true", help="draw the result, and write a page to listen to it"
    )


def run(args: Namespace) -> None:
    mixture = inputs_from(args, args.mixture, "mixture")
    listed = mixture[0].suffix.lower() in (".csv", ".tsv") or is_lhotse_manifest(mixture[0])
    if listed or mixture[0].is_dir():
        kind = "a folder" if mixture[0].is_dir() else "a manifest"
        raise InputError(
            f"{mixture[0]} is {kind}; to separate all that is in it, use torchsep batch"
        )
    if mixture != [Path("-")]:
        _separate(args, existing_files("mixture", mixture))
        return
    if args.out is None:
        raise InputError("standard input has no name for its results; give a folder with --out")
    if sys.stdin.isatty():
        raise InputError("the mixture is -, but nothing is piped to standard input")
    with TemporaryDirectory() as folder:  # a long recording is read more than once
        with (spooled := Path(folder, "stdin")).open("wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
        try:
            _separate(args, [spooled])
        except InputError as error:
            raise InputError(str(error).replace(str(spooled), "standard input")) from None


def _separate(args: Namespace, mixture: list[Path]) -> None:
    from torchsep import hardware
    from torchsep.cli.display import progress_bar
    from torchsep.files.corpora import guard_cuts, write_cuts
    from torchsep.files.results import PLOTS, guard_folder
    from torchsep.jobs.listing import Item, with_supervisions
    from torchsep.jobs.naming import beside
    from torchsep.jobs.settings import Resources
    from torchsep.jobs.writing import separate_file

    (item,) = with_supervisions([Item("", job_from(args, mixture))])
    if item.fault:
        raise InputError(item.fault)
    job = beside(item.job) if args.out is None else item.job
    hardware.keep_freed_memory()
    resources = Resources(
        settings_from(args), hardware.pick_device(args.device), args.batch_size, args.compile
    )
    if args.plot:
        guard_folder(job.out, job.inputs, args.overwrite, PLOTS)
    if args.segments:
        guard_cuts(job.out, job.inputs, args.overwrite)
    with progress_bar("Separating") as progress:
        written = separate_file(job, resources, args.overwrite, progress)
    record, count = written.record, written.record["n_sources"]
    for message in record["warnings"]:
        warn(message)
    write_cuts(job.out, args.segments)
    if args.plot:
        from torchsep.listening.page import write_page
        from torchsep.listening.pictures import write_pictures

        write_pictures(job, written)
        write_page(job, written)
    if not (
        job.filters
        or job.turns
        or record["options"].get("n_sources")
        or "pans" in record
        or "speakers" in record
    ):
        print(f"Assumed {count} sources, one for each channel; give their number with --sources N")
    parts = f"{len(record['files'])} segments of " * args.segments
    print(
        f"Wrote {parts}{count} source{'s' * (count != 1)} to {job.out} "
        f"({record['method']}, {record['timing']['seconds']:.1f} s on {resources.device})"
    )
