"""Each kind of work from Python and from the command line, on a short input and a long one.

The scenes have five microphones at 22,050 Hz, which nothing was tuned on. Python's times are warm,
and the command line's include its start, its reading and its writing.
"""

import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

import torchsep
from benchmarks.field import SETS
from benchmarks.harness import Bench, table
from torchsep.pipeline import RoomSeparator
from torchsep.simulation.scenes import Scenes

RATE, N_MICS = 22050, 5

#: The seconds of audio, and those that Python and the command line take.
Times = tuple[float, float, float]


def _scene(bench: Bench, name: str, seconds: float) -> Scenes:
    changes = {"rate": RATE, "n_mics": N_MICS, "seconds": seconds, "sway": 0, "n_sources": 2}
    return bench.build(replace(SETS[name][0], **changes), 1)


def _command(bench: Bench, *words: object, **pipes: object) -> float:
    device = f"device={bench.device}" if words[0] == "train" else f"--device={bench.device}"
    command = [sys.executable, "-m", "torchsep", *map(str, words), device]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    return bench.timed(partial(subprocess.run, command, check=True, **quiet | pipes))[0]


def _recording(name: str, count: int | str, bench: Bench, folder: Path, seconds: float) -> Times:
    mixture = _scene(bench, name, seconds).mixture[0]
    torchsep.save(folder / "x.wav", mixture, RATE)
    separate = partial(torchsep.separate, sample_rate=RATE, n_sources=count, denoise=True)
    separate(bench.tensor(mixture[:, : 3 * RATE]))
    flags = f"--sources={count}", "--denoise", f"--out={folder}/out"
    python = bench.timed(partial(separate, bench.tensor(mixture)))[0]
    return seconds, python, _command(bench, "separate", folder / "x.wav", *flags)


def _batch(bench: Bench, folder: Path, count: int) -> Times:
    whole = _scene(bench, "array4", 9).mixture[0]
    lengths = np.random.default_rng(1).integers(2 * RATE, 6 * RATE, count)
    clips = [np.roll(whole, 999 * n, -1)[:, :length] for n, length in enumerate(lengths)]
    for n, clip in enumerate(clips):
        torchsep.save(folder / f"in/{n}.wav", clip, RATE)
    separate = partial(torchsep.separate, sample_rate=RATE, n_sources=2, denoise=True)
    separate(bench.tensor(clips[0]))
    python = bench.timed(lambda: separate(list(map(bench.tensor, clips)), lengths=lengths))[0]
    flags = "--sources=2", "--denoise", f"--out={folder}/out"
    return lengths.sum() / RATE, python, _command(bench, "batch", folder / "in", *flags)


def _stream(bench: Bench, folder: Path, seconds: float) -> Times:
    mixture = _scene(bench, "array4", seconds).mixture[0]
    torchsep.save(folder / "x.wav", mixture, RATE)
    stream = torchsep.Stream(N_MICS, 2, RATE).to(bench.device)
    stream(bench.tensor(mixture[:, :RATE]))
    stream.flush()
    python = bench.timed(lambda: [*map(stream, bench.tensor(mixture).split(RATE // 50, -1))])[0]
    with (folder / "x.wav").open("rb") as file:
        return seconds, python, _command(bench, "stream", "--sources=2", stdin=file)


@torch.enable_grad()
def _training(bench: Bench, folder: Path, steps: int) -> Times:
    """On one recorded pair of 3.5 s. The command also scores it once, and saves a checkpoint."""
    scene = _scene(bench, "array4", 3.5)
    torchsep.save(folder / "x.wav", scene.mixture[0], RATE)
    for n, image in enumerate(scene.images[0]):
        torchsep.save(folder / f"{n}.wav", image, RATE)
    (folder / "pairs.csv").write_text("mixture,references\n" + "x.wav,0.wav|1.wav\n" * 2)
    model = RoomSeparator(2, RATE).to(bench.device)
    optimiser = torch.optim.Adam(model.parameters(), 1e-6)
    mixture, truth = bench.tensor(scene.mixture), bench.tensor(scene.images[:, :, 0])

    def step() -> None:
        optimiser.zero_grad()
        (model(mixture) - truth).square().mean().backward()
        optimiser.step()

    step()
    python = bench.timed(lambda: [step() for _ in range(steps)])[0]
    plain = "replays=0", "rehearsals=0", "refined=1", "validation_mixtures=1"
    given = "model=auto", f"pairs={folder}/pairs.csv", f"out={folder}/run", f"steps={steps}"
    return 3.5 * steps, python, _command(bench, "train", *given, *plain)


WAYS = {
    "separate": (partial(_recording, "array4", 2), (3, 20)),
    "batch": (_batch, (4, 24)),
    "conversation": (partial(_recording, "talk4", "auto"), (30, 120)),
    "stream": (_stream, (3, 30)),
    "training": (_training, (1, 4)),
}


def every_way_in(bench: Bench) -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for name in bench.chosen(list(WAYS)):
            run, sizes = WAYS[name]
            for size in sizes:
                with TemporaryDirectory() as folder:
                    seconds, python, command = run(bench, Path(folder), size)
                yield name, round(seconds), python, command

    table(("", "Seconds of audio", "Python, s", "Command line, s"), rows())
