"""Compare methods on simulated scenes or on a test set, with Hydra.

Writes results.csv, summary.csv, plots and report.html under sweeps/. The same command resumes.

  torchsep sweep --multirun method=duet,wideband-lasso scene.n_sources=3,4
  torchsep sweep --multirun method=ilrma,fastmnmf scene=blind corpus.root=LibriSpeech/dev-clean
  torchsep sweep --multirun method=auxiva,auto,mymodule:Mine dataset=whamr/tt/mix_both_reverb
  torchsep sweep experiment=kowalski2010 launcher=joblib
"""

import json
from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    add("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
    add(
        "--config-dir",
        type=Path,
        metavar="DIR",
        help="your own method/, scene/, corpus/ or experiment/",
    )
    add("--show", action="store_true", help="print each job's settings, and stop")


def run(args: Namespace) -> int:
    from torchsep.cli.display import print_table, progress_bar
    from torchsep.sweeps.planning import launch, plan_sweep
    from torchsep.sweeps.report import TITLES, caveat, failures, shown, write_report
    from torchsep.sweeps.tables import by_study, collect, summary_of, write_tables

    plan = plan_sweep(args.overrides, args.multirun, args.config_dir)
    if args.show:
        print(json.dumps([asdict(job.spec) for job in plan.jobs], indent=2))
        return 0
    with progress_bar(f"Running {len(plan.jobs)} jobs") as progress:
        launched = launch(plan, progress)
    results = collect(plan)
    write_tables(plan.out, results)
    for study, group in by_study(results).items():
        rows = summary_of(group)
        print(f"{study}: means in dB over {group[0].job.spec.n_mixtures} mixtures")
        print(note + "\n" if (note := caveat(group)) else "")
        print_table(
            [TITLES.get(key, key) for key in rows[0]],
            [
                [
                    x if key in TITLES and "p_" not in key else shown(key, x)
                    for key, x in row.items()
                ]
                for row in rows
            ],
        )
        print()
    write_report(plan.out, plan.title, results)
    if failed := failures(results):
        print_table(("Failed", "Why"), failed)
    lost = sum(result.record is None for result in results)
    print(f"Ran {launched} of {len(plan.jobs)} jobs; {lost} failed. See {plan.out / 'report.html'}")
    return int(bool(failed))
