"""A test set through the commands: their time and their memory, for few items and for many."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import torchsep
from benchmarks.field import RATE
from benchmarks.harness import Bench, table
from benchmarks.release import run_command
from torchsep.simulation.scenes import SceneSpec

_ROOT = Path(__file__).parents[1]
_OWN = f"{_ROOT / 'examples/own_method.py'}:Loudest"
_DISTINCT = 10


def through_the_commands(bench: Bench, sizes: tuple[int, ...] = (30, 300, 3000)) -> None:
    """Two talkers on two microphones for 3 s. The example's method costs almost nothing."""
    scenes = bench.build(SceneSpec(2, rate=RATE, seconds=3, spacing=0.14), _DISTINCT)

    def rows(folder: Path) -> Iterator[tuple[object, ...]]:
        (folder / "method").mkdir()
        (folder / "method/own.yaml").write_text(f"_target_: {_OWN}")
        for index, parts in enumerate(scenes.images):
            for name, audio in zip(
                ("mix", "s1", "s2"), (scenes.mixture[index], *parts), strict=True
            ):
                torchsep.save(folder / f"{name}-{index}.wav", audio, RATE)
        for size in sizes:
            data, out = folder / "data", folder / "data/out"
            for name in ("mix", "s1", "s2"):
                (data / name).mkdir(parents=True)
                for n in range(size):
                    os.link(folder / f"{name}-{n % _DISTINCT}.wav", data / name / f"{n}.wav")
            sweep = "sweep", "--config-dir", folder, f"dataset={data}", f"out={data / 'sweep'}"
            commands = {
                "`batch`": ("batch", data, "--method", _OWN, "-o", out),
                "`evaluate`": ("evaluate", "--dataset", data, "--results", out),
                "`sweep`": (*sweep, "method=own"),
            }
            if size == sizes[0]:
                commands["`batch` with `auto`"] = "batch", data, "-o", data / "auto"
            for name, command in commands.items():
                yield name, size, *run_command(str(_ROOT), *command)
            shutil.rmtree(data)

    with TemporaryDirectory() as folder:
        table(("", "Items", "Seconds", "Peak GiB"), rows(Path(folder)))
