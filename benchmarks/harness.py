"""Scenes, timing, peak memory and tables."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

import torchsep
from torchsep.metrics import evaluate
from torchsep.simulation.corpus import Corpus
from torchsep.simulation.scenes import Scenes, SceneSpec, build_scenes

T = TypeVar("T")

_BLIND = SceneSpec(n_sources=2, rate=16000, seconds=8, spacing=0.04)
_TWO = SceneSpec(n_sources=2, rate=16000, seconds=5)
RECIPES = {
    "speech4": SceneSpec(),
    "speech4-close": SceneSpec(spacing=0.05),
    "speech4-anechoic": SceneSpec(rt60=0),
    "speech4-field": SceneSpec(cut=True, snr_db=30, filter_error_db=25),
    "speech4-measured": SceneSpec(rate=16000, measured="surrey_room_a"),
    "speech3-stairway": SceneSpec(n_sources=3, rate=16000, measured="air_stairway"),
    "music4": SceneSpec(kinds=["voice", "drums", "tonal", "tonal"]),
    "blind-speech2": _BLIND,
    "blind-drums2": replace(_BLIND, kinds=["drums", "tonal"]),
    "blind-speech3": replace(_BLIND, n_sources=3),
    "blind-measured3": replace(_BLIND, n_sources=3, measured="surrey_room_a"),
    "pan3": SceneSpec(
        3, 2, ["tonal", "drums"], 8000, 2.4, "pan", pans=[0.39, 0.79, 1.18], gains=[1, 1, 2]
    ),
    "delay2": replace(_TWO, mixing="delay", delays=[9, -11]),
    "delay2-echoic": replace(_TWO, rt60=0.16, spacing=0.35),
}
_PATTERNS = {"speech": "speech/eval/*"} | {k: f"music/{k}*" for k in ("voice", "drums", "tonal")}


@dataclass(frozen=True)
class Bench:
    """Where to run, and on what.

    Attributes:
        device: For torchsep.
        rendered: Holds NAME/*/ with mixture.wav, sources.wav, filters.npz and images.npy. Sets
            that it lacks are built from `RECIPES`.
        data: The reference audio; without it the sources are synthesised.
        method: The only one to run in the tables that compare our methods, or None for all.
    """

    device: torch.device
    rendered: Path | None
    data: str | None
    method: str | None = None

    def chosen(self, methods: Sequence[str]) -> list[str]:
        return [name for name in methods if self.method in (None, name)]

    def scenes(self, name: str, count: int = 10) -> Scenes:
        if self.rendered is None or not (self.rendered / name).is_dir():
            return self.build(RECIPES[name], count)
        rows = []
        for folder in sorted((self.rendered / name).iterdir())[:count]:
            mixture, rate = torchsep.load(folder / "mixture.wav")
            filters, sources = (
                torchsep.load_filters(folder / "filters.npz"),
                torchsep.load(folder / "sources.wav")[0],
            )
            rows.append((mixture, filters, sources, np.load(folder / "images.npy")))
        return Scenes(*(np.stack(column) for column in zip(*rows, strict=True)), rate)

    def build(self, spec: SceneSpec, count: int, first: int = 0) -> Scenes:
        if self.data is None:
            if spec.measured:
                raise SystemExit(
                    f"The room {spec.measured} is measured. Build the data folder that "
                    "docs/benchmarks.md lists, and set TORCHSEP_DATA to it."
                )
            return build_scenes(replace(spec, noises=None), count, 0, first=first)
        spec = replace(spec, noises=spec.noises and f"{self.data}/{spec.noises}")
        spec = replace(spec, measured=spec.measured and f"{self.data}/rooms/{spec.measured}.npz")
        corpora = {kind: Corpus.scan(Path(self.data), _PATTERNS[kind]) for kind in spec.kinds}
        return build_scenes(spec, count, 0, corpora, first)

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device)

    def timed(self, work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
        """The least seconds that `work` takes, and what it returns."""
        seconds = []
        for _ in range(repeats):
            started = self.clock()
            result = work()
            seconds.append(self.clock() - started)
        return min(seconds), result

    def clock(self) -> float:
        """Seconds, once the device has finished all that it was given."""
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()

    def warm(self, work: Callable[[], object], repeats: int = 1) -> float:
        """The least seconds that `work` takes after a first call, which loads and plans."""
        work()
        return self.timed(work, repeats)[0]

    def peak(self, work: Callable[[], object]) -> float:
        """The most GiB that the device, or on a CPU the process, holds during `work`."""
        if self.device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self.device)
            work()
            return torch.cuda.max_memory_allocated(self.device) / 2**30
        Path("/proc/self/clear_refs").write_text("5")  # Linux then forgets the peak so far
        work()
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20

    def run(
        self, scenes: Scenes, method: str, informed: bool, repeats: int = 1, **options: Any
    ) -> tuple[float, torchsep.Separation]:
        """Seconds for each mixture, and the result."""
        count = {} if informed else {"n_sources": scenes.sources.shape[1]}
        layer = torchsep.create(method, sample_rate=scenes.rate, **count | options).to(self.device)
        given = self.tensor(scenes.mixture), self.tensor(scenes.filters) if informed else None
        turns = scenes.turns if method == "gss" else None
        seconds, result = self.timed(lambda: layer(*given, turns=turns), repeats)
        return seconds / len(scenes.mixture), result.map(Tensor.cpu)


def scene_sdrs(scenes: Scenes, sources: Any, informed: bool) -> np.ndarray:
    """Each scene's SDR: against the dry sources, or if blind against the first microphone's."""
    truth = scenes.sources if informed else scenes.images[:, :, 0]
    return evaluate(truth, sources, permute=not informed).sdr.mean(-1).numpy()


def sdr(scenes: Scenes, sources: Any, informed: bool) -> float:
    return float(scene_sdrs(scenes, sources, informed).mean())


def with_deviation(values: Sequence[float] | np.ndarray, digits: int = 1) -> str:
    """The mean and the standard deviation of the scenes' scores."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values):.{digits}f}"


def span(values: np.ndarray, digits: int = 1) -> str:
    """The range of the scenes' scores."""
    return f"from {values.min():.{digits}f} to {values.max():.{digits}f}"


def in_new_process(code: str, **environment: str) -> tuple[float, float, list[float]]:
    """Seconds, peak resident GiB, and the numbers on the last line printed, of Python `code`."""
    peak = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    started = time.perf_counter()
    *lines, kib = subprocess.check_output(
        [sys.executable, "-c", f"{code}\n{peak}"], text=True, env=os.environ | environment
    ).splitlines()
    numbers = (
        [float(word) for word in lines[-1].split()] if lines and lines[-1][0].isdigit() else []
    )
    return time.perf_counter() - started, int(kib) / 2**20, numbers


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is there."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{x:.2f}" if isinstance(x, float) else str(x) for x in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
