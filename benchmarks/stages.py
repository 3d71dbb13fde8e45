"""Where blind `auto` spends its time, and what a step of training costs."""

from collections import defaultdict
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook
from torch.profiler import profile, record_function

import torchsep
from benchmarks.field import RATE, scenes
from benchmarks.harness import Bench, in_new_process, table
from torchsep.pipeline.stages import Stage

_KERNELS = tuple(f"aten::{x}" for x in ("bmm", "mm", "addmm", "conv", "_fft_", "linalg_solve"))
_WHOLE = "Input checks, and all else"


def _bare(event: Any) -> float:
    """Microseconds in products and FFTs."""
    if event.name.startswith(_KERNELS):
        return event.cpu_time_total
    return sum(map(_bare, event.cpu_children))


def costs(bench: Bench) -> None:
    """Each stage's time beside that of its own products and FFTs, as the profiler sees them."""
    scene, spans, names = scenes(bench, "array4")[1], [], set()
    layer = torchsep.Auto(sample_rate=RATE, n_sources=len(scene.images), dereverb=True)
    layer(scene.mixture)

    def begin(module: object, _: object) -> None:
        if isinstance(module, Stage):
            names.add(type(module).__name__ if not spans else "")
            spans.append(record_function("nested" if spans else type(module).__name__).__enter__())

    def end(module: object, *_: object) -> None:
        if isinstance(module, Stage):
            spans.pop().__exit__(None, None, None)

    hooks = register_module_forward_pre_hook(begin), register_module_forward_hook(end)
    with hooks[0], hooks[1], profile() as record, record_function(_WHOLE):
        layer(scene.mixture)
    times: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for event in record.events():
        if event.name in names | {_WHOLE}:
            times[event.name] += event.cpu_time_total, _bare(event)
    whole = times[_WHOLE].copy()
    times[_WHOLE] -= sum(times.values()) - whole
    table(
        ("", "Share of the time", "Times its products and FFTs"),
        ((name, f"{x[0] / whole[0]:.0%}", x[0] / x[1]) for name, x in times.items()),
    )


_STEP = """
import time, numpy, torch, torchsep
x = torch.tensor(numpy.load("{path}")).to("{device}").repeat({count}, 1, 1).requires_grad_({inputs})
options = dict(sample_rate=16000, n_sources=2, denoise=True, learnable=True, checkpoint={on})
layer = torchsep.Auto(**options).to(x.device)
def step():
    started = time.perf_counter()
    layer(x).sources.square().mean().backward()
    float(layer.speech.biases.grad.sum())
    return time.perf_counter() - started
idle = int(open("/proc/self/status").read().split("VmRSS:")[1].split()[0]) / 2**20
seconds = min(step() for _ in range(2))
print(seconds, idle, torch.cuda.max_memory_allocated() / 2**30 if x.is_cuda else 0)
"""


def training_step(bench: Bench, count: int = 2) -> None:
    """Forward and backward through blind `auto`, on 3.5 s of four microphones and one thread."""

    def row(path: str, inputs: bool, on: bool) -> tuple[object, ...]:
        code = _STEP.format(path=path, device=bench.device, count=count, inputs=inputs, on=on)
        _, host, (seconds, idle, device) = in_new_process(code, OMP_NUM_THREADS="1")
        return count, inputs, on, seconds, device or host - idle

    with NamedTemporaryFile(suffix=".npy") as file:
        np.save(file.name, scenes(bench, "sway4")[0].mixture[:, : 7 * RATE // 2])
        rows = (row(file.name, inputs, on) for inputs in (False, True) for on in (False, True))
        table(
            ("Items", "Gradient of the mixture", "`checkpoint`", "Seconds", "GiB above idle"), rows
        )
