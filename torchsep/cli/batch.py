"""Separate a folder of recordings, or those of a manifest or a test set.

Each result goes to DIR/<name>/, and a row for each to DIR/summary.csv. The same command
finishes an interrupted batch. A manifest is a CSV file with the column `mixture`, and optionally
`filters`, `sources`, `turns`, `channels` and `name`; or a Lhotse RecordingSet or CutSet.

  torchsep batch recordings/ --filters room.npz --out voices
  torchsep batch recordings.jsonl.gz --turns supervisions.jsonl.gz --segments --out corpus
  torchrun --nproc-per-node gpu -m torchsep batch manifest.csv --out voices
"""

from argparse import ArgumentParser, Namespace
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from torchsep.cli.arguments import add_separation, inputs_from, job_from, settings_from
from torchsep.errors import InputError
from torchsep.files.paths import existing_files

if TYPE_CHECKING:
    from torchsep.jobs.summary import Row


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source", type=Path, nargs="?", metavar="MANIFEST|FOLDER", help="what to separate"
    )
    add_separation(parser, needs_out=True)


def run(args: Namespace) -> int:
    source, *more = inputs_from(args, [args.source] if args.source else [], "folder")
    if more:
        raise InputError(f"both {source} and {more[0]} were given; pass one folder or manifest")
    if not source.is_dir():
        existing_files("manifest", source)

    from torchsep import errors, hardware
    from torchsep.cli.display import progress_bar
    from torchsep.files.corpora import CUTS, guard_cuts
    from torchsep.jobs.batch import running_batch
    from torchsep.jobs.listing import SUMMARY, list_items
    from torchsep.jobs.settings import Resources
    from torchsep.jobs.sharding import join_ranks
    from torchsep.jobs.summary import guard_summary

    hardware.keep_freed_memory()
    with join_ranks(args.device) as ranks:
        resources = Resources(settings_from(args), ranks.device, args.batch_size, args.compile)
        with errors.collecting() as doubts:
            items, skipped = list_items(source, job_from(args, []))
        general = list(dict.fromkeys(doubt.message for doubt in doubts))
        for message in general:
            errors.warn(message)
        guard_summary(args.out, source, args.overwrite)
        if args.segments:
            guard_cuts(args.out, filter(None, [source, args.turns]), args.overwrite)
        with ExitStack() as batch:
            with progress_bar(f"Separating {len(items)} recordings", ranks.rank == 0) as progress:
                given = items, args.out, resources, ranks, args.overwrite, progress, general
                rows = batch.enter_context(running_batch(*given))
            if ranks.rank:
                return 0
            _report(rows, general, skipped)
    if args.segments and (args.out / CUTS).exists():
        print(f"Wrote {args.out / CUTS}")
    print(f"Wrote {args.out / SUMMARY}")
    return int(any(row.status == "failed" for row in rows))


def _report(rows: list["Row"], general: list[str], skipped: list[Path]) -> None:
    """The `general` warnings of every row have been printed once."""
    from torchsep.cli.display import print_table

    own = (x.warnings.removeprefix(" | ".join(general)).lstrip(" |") or x.detail for x in rows)
    if noted := [(x.name, x.status, why) for x, why in zip(rows, own, strict=True) if why]:
        print_table(("Name", "Status", "Why"), noted)
    if skipped:
        names = ", ".join(path.name for path in skipped[:5]) + ", ..." * (len(skipped) > 5)
        print(f"Skipped, as not audio: {names}")
    counts = Counter(row.status for row in rows)
    print(
        f"{counts['done']} done, {counts['kept']} kept from before, {counts['failed']} failed, "
        f"{len(skipped)} skipped"
    )
