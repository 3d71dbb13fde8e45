"""Separate a folder of recordings, or those of a manifest.

Each result goes to DIR/<name>/, and a row for each to DIR/summary.csv. The same command
finishes an interrupted batch. A manifest is a CSV file with the column `mixture`, and optionally
`filters`, `sources` and `name`.

  torchsep batch recordings/ --filters room.npz --out voices
  torchrun --nproc-per-node gpu -m torchsep batch manifest.csv --out voices
"""

from argparse import ArgumentParser, Namespace
from collections import Counter
from pathlib import Path

from torchsep.cli.arguments import add_separation, settings_from


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="MANIFEST|FOLDER", help="what to separate")
    add_separation(parser)
    parser.add_argument(
        "--batch-size", type=int, metavar="N", help="recordings at once (default: as many as fit)"
    )


def run(args: Namespace) -> int:
    from torchsep.cli.display import print_table, progress_bar
    from torchsep.jobs.batch import guard_summary, run_batch, write_summary
    from torchsep.jobs.listing import list_items
    from torchsep.jobs.settings import Workshop
    from torchsep.jobs.sharding import join_team

    with join_team(args.device) as team:
        shop = Workshop(settings_from(args), team.device)
        items = list_items(args.source, args.out, tuple(args.filters), args.sources)
        guard_summary(args.out, args.source, args.overwrite)
        with progress_bar(f"Separating {len(items)} recordings", team.rank == 0) as progress:
            outcomes = run_batch(
                items, args.out, shop, team,
                overwrite=args.overwrite, batch_size=args.batch_size, progress=progress,
            )  # fmt: skip
    if team.rank:
        return 0
    if noted := [(items[x.index].name, x.status, x.detail) for x in outcomes if x.detail]:
        print_table(("Name", "Status", "Why"), noted)
    counts = Counter(outcome.status for outcome in outcomes)
    print(f"{counts['done']} done, {counts['kept']} kept from before, {counts['failed']} failed")
    print(f"Wrote {write_summary(args.out, items, outcomes)}")
    return int(counts["failed"] > 0)
