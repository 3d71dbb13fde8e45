"""All that torchsep knows about devices: which is best, and how much to give it at once."""

import ctypes
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, lru_cache, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import is_fake
from torch.compiler import is_dynamo_compiling
from torch.nn.functional import pad

from torchsep import errors
from torchsep.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])
P = ParamSpec("P")
R = TypeVar("R")
M = TypeVar("M", bound=nn.Module)

# These are the parameters of glibc's `mallopt`.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8

# With a larger working set, a CPU gains nothing from a batch.
_CACHE_BYTES_PER_THREAD = 48 << 20
_UNKNOWN_FREE_BYTES = 4 << 30
# More workers would wait for the interpreter's lock, and each needs its own memory.
_MAX_WORKERS = 4
_MAX_CONSTANTS = 256
# cuBLAS and cuDNN are quickest on weights that start at a multiple of this many floats.
_ALIGNMENT = 64


def pick_device(name: str = "auto", rank: int | None = None) -> torch.device:
    """The device called `name`; for "auto", a CUDA GPU that works if there is one, else the CPU.

    One of several processes gives its `rank` on this machine, and then touches its own GPU alone.
    """
    card = "cuda" if rank is None else f"cuda:{rank % max(1, torch.cuda.device_count())}"
    if name == "auto":
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            present = torch.cuda.is_available()
        # torch says why it found none, as with a driver that is too old.
        fault = _fault(card) if present else next((str(x.message) for x in caught), "")
        if fault:
            errors.warn(f"{fault}. Running on the CPU")
        return torch.device(card if present and not fault else "cpu")
    if fault := _fault(name := card if name == "cuda" else name):
        raise InputError(fault)
    return torch.device(name)


@cache
def _fault(name: str) -> str | None:
    """A card can be visible and hold tensors, and still be too old for this build's kernels."""
    try:
        probe = torch.empty(8, device=torch.device(name))
        probe.cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        return (
            f"device {name!r} is not available here ({_first_line(error)}); "
            "use auto, cpu, or cuda:N on a GPU host"
        )
    try:
        torch.fft.rfft(probe.fill_(1) * 2).cpu()
    except RuntimeError as error:
        return (
            f"torch {torch.__version__} cannot run on {name} ({_first_line(error)}); "
            "install a build of torch that supports this card, or pass --device cpu"
        )
    return None


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def moved(module: M, device: torch.device) -> M:
    """`module.to(device)`, with all its weights in one transfer."""
    own = [
        x for x in (*module.parameters(), *module.buffers()) if x.is_cpu and x.dtype == torch.float
    ]
    if own and device.type != "cpu" and not is_fake(torch.empty(0)):
        rows = [pad(x.detach().flatten(), (0, -x.numel() % _ALIGNMENT)) for x in own]
        parts = upload(torch.cat(rows), device).split([len(row) for row in rows])
        there = {id(x): part[: x.numel()].view(x.shape) for x, part in zip(own, parts, strict=True)}
        module._apply(lambda x: there.get(id(x), x))
    return module.to(device)


def keep_freed_memory() -> None:
    """Have glibc use freed memory again, in the whole process.

    By default it returns each large tensor to the system, and the next faults in page by page.
    """
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        tune(_M_MMAP_MAX, 0)
        tune(_M_TRIM_THRESHOLD, 1 << 30)
        tune(_M_ARENA_MAX, 1)  # the arenas of other threads would return their memory all the same


def precise(x: Tensor) -> Tensor:
    """`x` in float64: on the CPU if its device has none, as Apple's does not."""
    return (x.cpu() if x.is_mps else x).double()


def upload(values: Any, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Numbers or a host's tensor on the device. A plain copy would wait for its queue to empty."""
    given = torch.as_tensor(values, dtype=dtype, device=getattr(values, "device", "cpu"))
    return given.to(device, non_blocking=device.type == "cuda")


def pinned(x: Tensor, device: torch.device) -> Tensor:
    """`x` in page-locked memory if it is bound for a GPU, so that its copy need not be awaited."""
    if device.type == "cuda" and x.is_cpu:
        with suppress(RuntimeError):  # the system limits such memory
            return x.pin_memory()
    return x


def add_at(total: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """Add (batch, n) values to (batch, any), in place, in an order that repeats from run to run."""
    if total.is_cpu:
        return total.scatter_add_(1, places, values)
    # On a GPU `scatter_add_` adds in whatever order its threads arrive, while this sorts first.
    rows = torch.arange(len(total), device=total.device).unsqueeze(1)
    return total.index_put_((rows, places), values, accumulate=True)


def has_values(tensor: Tensor) -> bool:
    """False under `torch.compile` and `torch.export`, which skip the checks of the input."""
    # `is_compiling` would also be true while another thread compiles.
    return not (is_dynamo_compiling() or tensor.is_meta or is_fake(tensor))


def constant(build: Callable[Concatenate[Tensor, P], R]) -> Callable[Concatenate[Tensor, P], R]:
    """Run `build(like, ...)` once for each device, type and further arguments.

    It may use only the device and type of `like`. Callers share the result, and must not change it.
    """

    @lru_cache(_MAX_CONSTANTS)
    def built(device: torch.device, dtype: torch.dtype, *args: Any, **kwargs: Any) -> R:
        with torch.inference_mode(False):  # or training could not use it later
            return build(torch.empty((), device=device, dtype=dtype), *args, **kwargs)

    @wraps(build)
    def call(like: Tensor, /, *args: P.args, **kwargs: P.kwargs) -> R:
        if not has_values(like) or _fake_mode() is not None:
            return build(like, *args, **kwargs)
        return built(like.device, like.dtype, *args, **kwargs)  # type: ignore[arg-type]

    return call


def _fake_mode() -> object:
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE)


def known_all_false(flags: Tensor) -> bool:
    """Wait for the device and read one flag back. Never call this inside an iteration."""
    return has_values(flags) and not bool(flags.any())


def eagerly(function: F) -> F:
    """`function`, hidden from `torch.compile` so that the values which it routes by are there."""
    return torch.compiler.disable(function) if is_dynamo_compiling() else function


def items_at_once(bytes_per_item: int, like: Tensor) -> int:
    """The sub-batch for `like`'s device: cache-sized on a CPU, memory-sized on a GPU."""
    if like.is_cpu:
        budget = _CACHE_BYTES_PER_THREAD * torch.get_num_threads()
    elif like.is_cuda and has_values(like):
        unused = torch.cuda.memory_reserved(like.device) - torch.cuda.memory_allocated(like.device)
        budget = (torch.cuda.mem_get_info(like.device)[0] + unused) // 2
    else:
        budget = _UNKNOWN_FREE_BYTES
    return max(1, budget // bytes_per_item)


def take(x: Tensor, rows: list[int]) -> Tensor:
    """Those rows, as a view if they are consecutive. A single row stands for all."""
    if len(x) == 1:
        return x
    if rows == list(range(rows[0], rows[0] + len(rows))):
        return x.narrow(0, rows[0], len(rows))
    return x.index_select(0, upload(rows, x.device))


def workers(device: torch.device) -> int:
    """How many calls to run side by side."""
    return min(torch.get_num_threads(), _MAX_WORKERS) if device.type == "cpu" else 1


def side_by_side(tasks: Sequence[Callable[[], None]]) -> None:
    """Run the tasks at once, without gradients, and share torch's threads out between them."""
    if len(tasks) == 1:
        return tasks[0]()
    threads, inference = torch.get_num_threads(), torch.is_inference_mode_enabled()

    def run(task: Callable[[], None]) -> None:
        torch.get_num_threads()  # a new thread takes the process's setting on first use
        torch.set_num_threads(max(1, threads // len(tasks)))
        with torch.inference_mode(inference), torch.no_grad():
            task()

    try:
        with ThreadPoolExecutor(len(tasks) - 1) as pool:
            others = [pool.submit(run, task) for task in tasks[1:]]
            run(tasks[0])
    finally:
        torch.set_num_threads(threads)
    for other in others:
        other.result()
    return None


def is_out_of_memory(error: BaseException) -> bool:
    """On a CPU, torch reports it as a plain `RuntimeError`, and so do cuFFT and cuBLAS."""
    signs = ("can't allocate memory", "out of memory", "ALLOC_FAILED", "CUFFT_INTERNAL_ERROR")
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(
        sign in str(error) for sign in signs
    )
