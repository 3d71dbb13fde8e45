"""The command line on long recordings, and on many."""

import io
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

import torchsep
from benchmarks.harness import Bench, in_new_process, table
from torchsep.cli import main

_FILES = 500


def long_recordings(bench: Bench) -> None:
    def rows(folder: Path) -> Iterator[tuple[object, ...]]:
        for name, method, lengths in (
            ("speech4", "wideband-lasso", (2, 20)), ("speech4", "auto", (2,)),
            ("blind-speech2", "auxiva", (2, 20)), ("blind-speech2", "auto", (2,)),
        ):  # fmt: skip
            scenes = bench.scenes(name, 1)
            torchsep.save_filters(folder / "room.npz", scenes.filters[0], scenes.rate)
            known = ["--filters", str(folder / "room.npz")] * (name == "speech4")
            for minutes in lengths:
                mixture = [np.resize(x, minutes * 60 * scenes.rate) for x in scenes.mixture[0]]
                torchsep.save(folder / "x.wav", mixture, scenes.rate)
                command = [
                    "separate",
                    str(folder / "x.wav"),
                    *known,
                    f"--method={method}",
                    "--overwrite",
                ]
                command += [f"--device={bench.device}", "--out", str(folder / "out")]
                seconds, peak, _ = in_new_process(
                    f"from torchsep.cli import main; assert not main({command})"
                )
                yield f"`{method}`", name, minutes, seconds, seconds / minutes, peak

    with TemporaryDirectory() as folder:
        table(("", "Scene", "Minutes", "Seconds", "s/minute", "Peak GiB, host"), rows(Path(folder)))


def throughput(bench: Bench) -> None:
    """With a quick method, so that reading and writing weigh the most."""
    scenes = bench.scenes("speech4", 1)
    mixture, filters = bench.tensor(scenes.mixture[0]), bench.tensor(scenes.filters[0])
    mixtures = torch.stack([mixture.roll(n, -1) for n in range(_FILES)])
    layer = torchsep.WidebandLasso(sample_rate=scenes.rate)
    with TemporaryDirectory() as name:
        folder = Path(name)
        torchsep.save_filters(folder / "room.npz", filters, scenes.rate)
        for n, x in enumerate(mixtures):
            torchsep.save(folder / f"in/{n}.wav", x, scenes.rate)
        command = ["batch", f"{name}/in", "--filters", f"{name}/room.npz", "--out", f"{name}/out"]
        command += ["--method=wideband-lasso", f"--device={bench.device}"]
        # Half before and half after, so that a drift in the machine's speed cancels.
        first = bench.timed(lambda: layer(mixtures[: _FILES // 2], filters))[0]
        with redirect_stdout(io.StringIO()):
            on_disk, status = bench.timed(lambda: main(command))
        in_memory = first + bench.timed(lambda: layer(mixtures[_FILES // 2 :], filters))[0]
    assert status == 0
    table(
        ("Files", "In memory, s", "`torchsep batch`, s", "Throughput"),
        [(_FILES, in_memory, on_disk, f"{in_memory / on_disk:.0%}")],
    )
