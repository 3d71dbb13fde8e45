"""Fine-tune blind `auto`, or train one of the networks, on a folder of audio.

The same command resumes an interrupted run, and it runs under torchrun.

  torchsep train model=auto corpus=speech/ noises=kitchen/ 'rooms=[office.npz]'
  torchsep train model=auto pairs=pairs.csv
  torchsep train corpus=speech/ out=runs/mine steps=20000
  torchsep train corpus=speech/ model=learned-palm init=runs/mine/weights.safetensors
  torchsep separate x.wav --filters f.npz --out y --method unrolled \\
      --set weights=runs/mine/weights.safetensors
"""

import os
from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    parser.add_argument("--show", action="store_true", help="print the settings, and stop")


def run(args: Namespace) -> None:
    import torch
    from omegaconf import OmegaConf

    from torchsep import hardware
    from torchsep.cli.display import progress_bar
    from torchsep.configs import as_object, compose_config, quote_paths
    from torchsep.training.trainer import Training, train

    config = compose_config(
        "train",
        quote_paths(args.overrides, ("corpus", "out", "init", "init_high", "noises", "pairs")),
    )
    if args.show:
        print(OmegaConf.to_yaml(config), end="")
        return
    settings, first = as_object(config, Training), os.environ.get("RANK", "0") == "0"
    with progress_bar("Training", visible=first) as progress:

        def report(row: dict[str, float]) -> None:
            progress(row["step"] / settings.steps)
            if "validation_snr_db" in row:
                print(f"step {row['step']}: {row['validation_snr_db']:.2f} dB held out", flush=True)
            if "validation_matched" in row:
                print(f"step {row['step']}: {row['validation_matched']:.0%} matched", flush=True)

        hardware.keep_freed_memory()
        torch.set_flush_denormal(True)  # tiny gradients slow a CPU severalfold
        try:
            weights = train(settings, report)
        finally:
            torch.set_flush_denormal(False)
    if first:
        print(f"Wrote {weights}")
