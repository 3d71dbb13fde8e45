"""The command line on long recordings, and on many."""

import io
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import torch

import torchsep
from benchmarks import field
from benchmarks.harness import Bench, in_new_process, table
from benchmarks.release import RELEASE, both_versions, run_command
from torchsep.cli import main
from torchsep.frontend.turns import joined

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


def _clips(bench: Bench, count: int) -> list[np.ndarray]:
    """Two talkers on two microphones, for 3 to 15 s."""
    whole = [x.mixture for x in field.scenes(bench, "clatter2")]
    lengths = np.random.default_rng(0).integers(3 * field.RATE, 15 * field.RATE, count)
    return [np.tile(whole[n % len(whole)], 2)[:, :length] for n, length in enumerate(lengths)]


def many_clips(bench: Bench, count: int = 256) -> None:
    """`torchsep batch` with blind `auto`, beside an earlier release."""
    with both_versions() as (folder, roots):
        for n, clip in enumerate(_clips(bench, count)):
            torchsep.save(folder / f"in/{n}.wav", clip, field.RATE)
        flags = "--sources=2", "--denoise", f"--device={bench.device}"
        runs = {
            name: run_command(root, "batch", folder / "in", *flags, f"--out={folder / name}")
            for name, root in roots.items()
        }
    rows = ((name, count, x[0], runs[RELEASE][0] / x[0], x[1]) for name, x in runs.items())
    table(("", "Clips", "Seconds", "Times as fast", "Peak GiB"), rows)


def batch_sizes(bench: Bench, count: int = 16) -> None:
    """Clips of 4 s. The device waits whenever no call of the method is running."""
    forward, busy = torchsep.Auto.forward, []

    def timed(*given: object, **options: object) -> torchsep.Separation:
        started = time.perf_counter()
        result = bench.timed(lambda: forward(*given, **options))[1]
        busy.append((started, time.perf_counter()))
        return result

    def row(folder: Path, size: int | None) -> tuple[object, ...]:
        busy.clear()
        flags = [f"--device={bench.device}", f"--out={folder}/{size}"] + [
            f"--batch-size={size}"
        ] * bool(size)
        with redirect_stdout(io.StringIO()), patch.object(torchsep.Auto, "forward", timed):
            seconds, status = bench.timed(
                lambda: main(["batch", f"{folder}/in", "--sources=2", *flags])
            )
        assert status == 0
        working = sum(end - start for start, end in joined(busy))
        return size or "default", count / seconds, f"{1 - working / seconds:.1%}"

    with TemporaryDirectory() as name:
        for n, clip in enumerate(_clips(bench, count)):
            torchsep.save(f"{name}/in/{n}.wav", np.tile(clip, 2)[:, : 4 * field.RATE], field.RATE)
        rows = (row(Path(name), size) for size in (1, 4, count, None))
        table(("Batch size", "Clips a second", "The device waits"), rows)
