"""All that a first run on a GPU should show. Each part runs alone, and times warm calls only.

On a CPU the clips are short and the batches small: that only shows that all of it runs.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook

import torchsep
from benchmarks import live
from benchmarks.field import RATE, SETS
from benchmarks.harness import RECIPES, Bench, sdr, table
from torchsep.pipeline import RoomSeparator
from torchsep.pipeline.stages import Stage
from torchsep.registry import METHODS
from torchsep.simulation.scenes import Scenes

Rows = Iterator[tuple[object, ...]]

_TIMED = ("auto", False), ("wideband-lasso", True), ("auto", True), ("auxiva", False)
_FUSED = _TIMED[:2]


def _small(bench: Bench) -> bool:
    return bench.device.type == "cpu"


def _seconds(bench: Bench) -> int:
    return 1 if _small(bench) else 6


def _batches(bench: Bench, *sizes: int) -> tuple[int, ...]:
    return (1, 2) if _small(bench) else sizes


@cache
def _scene(bench: Bench, informed: bool, seconds: int) -> Scenes:
    return bench.build(
        replace(RECIPES["speech4" if informed else "delay2-echoic"], seconds=seconds), 1
    )


def _clips(bench: Bench, informed: bool, count: int) -> Tensor:
    """Each is shifted in time, so that no two are equal."""
    mixture = bench.tensor(_scene(bench, informed, _seconds(bench)).mixture[0])
    return torch.stack([mixture.roll(97 * n, -1) for n in range(count)])


def _call(bench: Bench, name: str, informed: bool, count: int, **options: bool) -> Callable:
    """A method, its input and its weights are on the device before the clock starts."""
    scene = _scene(bench, informed, _seconds(bench))
    given = options | ({} if informed else {"n_sources": 2})
    layer = torchsep.create(name, sample_rate=scene.rate, **given).to(bench.device)
    filters = bench.tensor(scene.filters) if informed else None
    return partial(layer, _clips(bench, informed, count), filters)


def _label(name: str, informed: bool) -> str:
    return f"`{name}`" + ", with filters" * (name == "auto" and informed)


def _chosen(bench: Bench, ways: tuple[tuple[str, bool], ...]) -> list[tuple[str, bool]]:
    return [way for way in ways if bench.chosen(way[:1])]


def parity(bench: Bench) -> None:
    """Every method in float32, on 2 s."""
    host = replace(bench, device=torch.device("cpu"))
    ways = (("auto", True), *((name, x.needs == "filters") for name, x in METHODS.items()))

    def row(name: str, informed: bool) -> tuple[object, ...]:
        scene = _scene(bench, informed, min(2, _seconds(bench)))
        one, other = (x.run(scene, name, informed)[1].sources for x in (host, bench))
        decibels = float(20 * (one.norm() / (one - other).norm()).log10())
        return _label(name, informed), *(sdr(scene, x, informed) for x in (one, other)), decibels

    header = "Method", "SDR on the CPU", "On the device", "Their difference, dB down"
    table(header, (row(*way) for way in _chosen(bench, ways)))


def throughput(bench: Bench, sizes: tuple[int, ...] = ()) -> None:
    def rows() -> Rows:
        for way in _chosen(bench, _TIMED):
            for count in sizes or _batches(bench, 1, 8, 64, 256, 512):
                seconds = bench.warm(_call(bench, *way, count), 2 if count < 256 else 1)
                yield _label(*way), count, 1000 * seconds, count * _seconds(bench) / seconds

    table(("Method", f"Clips of {_seconds(bench)} s", "ms", "Times real time"), rows())


def memory(bench: Bench) -> None:
    """Beside the estimate by which a batch is cut into parts that fit."""

    def rows() -> Rows:
        for way in _chosen(bench, _TIMED):
            for count in _batches(bench, 1, 64):
                (work := _call(bench, *way, count))()
                estimate = work.func.memory(*work.args) * work.args[0].shape[-1] * count
                yield _label(*way), count, bench.peak(work), estimate / 2**30

    table(("Method", f"Clips of {_seconds(bench)} s", "Peak GiB", "Estimate"), rows())


def stages(bench: Bench) -> None:
    """Blind `auto`. The clock waits for the device around each stage."""
    sizes, spent = _batches(bench, 1, 64), []
    for count in sizes:
        (work := _call(bench, "auto", False, count))()
        spent.append(Counter())

        def mark(sign: int, module: nn.Module, *_: object) -> None:
            if isinstance(module, Stage):
                spent[-1][type(module).__name__] += sign * bench.clock()

        before = register_module_forward_pre_hook(partial(mark, -1))
        with before, register_module_forward_hook(partial(mark, 1)):
            seconds = bench.timed(work)[0]
        spent[-1]["Input checks, and all else"] = seconds - spent[-1].total()
    rows = ((name, *(1000 * x[name] for x in spent)) for name in spent[0])
    table(("Stage", *(f"ms for {count}" for count in sizes)), rows)


def _talk(bench: Bench, seconds: int) -> Scenes:
    return bench.build(replace(SETS["talk4"][0], seconds=seconds, sway=0), 1)


def conversation(bench: Bench) -> None:
    seconds = 25 if _small(bench) else 120
    talk = _talk(bench, seconds)
    separate = partial(torchsep.separate_in_chunks, bench.tensor(talk.mixture[0]), sample_rate=RATE)
    ways = {"Counting": {"n_sources": "auto"}, "Given its turns": {"turns": talk.turns[0]}}
    rows = ((name, seconds / bench.warm(partial(separate, **x))) for name, x in ways.items())
    table((f"{seconds} s on four microphones", "Times real time"), rows)


def streams(bench: Bench) -> None:
    """Two talkers on four microphones, in blocks of 20 ms."""
    seconds = 2 if _small(bench) else 4
    mixture = _talk(bench, 10).mixture[..., : seconds * RATE]

    def row(count: int) -> tuple[object, ...]:
        _, blocks = (live.streamed(bench, mixture.repeat(count, 0), 2)[1] for _ in range(2))
        return count, count * seconds / sum(blocks), 1000 * max(blocks)

    header = "Streams", "Seconds of audio a second", "Longest block, ms"
    table(header, map(row, _batches(bench, 1, 8, 64)))


@torch.enable_grad()
def training(bench: Bench) -> None:
    """A step of Adam through `RoomSeparator`."""
    model = RoomSeparator(2, RATE).to(bench.device)
    optimiser = torch.optim.Adam(model.parameters(), 1e-6)

    def step(clips: Tensor) -> None:
        optimiser.zero_grad()
        model(clips).square().mean().backward()
        optimiser.step()

    def row(count: int) -> tuple[object, ...]:
        work = partial(step, _clips(bench, False, count))
        return count, bench.warm(work), bench.peak(work)

    table(
        (f"Clips of {_seconds(bench)} s", "Seconds", "Peak GiB"), map(row, _batches(bench, 1, 16))
    )


def compiled(bench: Bench) -> None:
    """`compile=True`, which fuses the kernels of the iterations."""

    def rows() -> Rows:
        for way in _chosen(bench, _FUSED):
            for count in _batches(bench, 1, 64):
                eager, fused = (_call(bench, *way, count, compile=on) for on in (False, True))
                yield _label(*way), count, *_against(bench, eager, fused)

    table(("Method", "Clips", *_COMPARED), rows())


def graphs(bench: Bench) -> None:
    """`mode="reduce-overhead"` on a whole layer, which replays it as a CUDA graph.

    The model takes minutes to compile. So it comes last, and on a CPU only with `--method auto`.
    """

    def rows() -> Rows:
        for way in _chosen(bench, _FUSED[::-1]):
            if _small(bench) and way[0] == "auto" and bench.method is None:
                continue
            eager = _call(bench, *way, count := _batches(bench, 8)[0])
            if way[0] == "auto":
                eager = partial(RoomSeparator(2, RATE).to(bench.device), eager.args[0])
            whole = torch.compile(eager.func, mode="reduce-overhead")
            yield _label(*way), count, *_against(bench, eager, partial(whole, *eager.args))

    table(("Method", "Clips", *_COMPARED), rows())


_COMPARED = "Eager, ms", "Compiled, ms", "First call, s"


def _against(bench: Bench, eager: Callable, other: Callable) -> tuple[float, ...]:
    first = bench.timed(other)[0]
    other()  # a CUDA graph is recorded in the second call
    return 1000 * bench.warm(eager, 3), 1000 * bench.warm(other, 3), first
