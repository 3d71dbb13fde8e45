"""All that torchsep knows about devices: which is best, and how much to give it at once."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from torchsep.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

_CACHE_BYTES_PER_THREAD = 48 << 20  # working set above which a CPU gains nothing from a batch
_UNKNOWN_FREE_BYTES = 4 << 30


def pick_device(name: str = "auto") -> torch.device:
    """The device called `name`; for "auto", a CUDA GPU if there is one and else the CPU."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"device {name!r} is not available here; use auto, cpu, or cuda:N on a GPU host"
        ) from error
    return device


def has_values(tensor: Tensor) -> bool:
    """False while a tensor is only being traced, when its values cannot be read."""
    return not (torch.compiler.is_compiling() or tensor.is_meta or is_fake(tensor))


def known_all_false(flags: Tensor) -> bool:
    """Wait for the device and read one flag back. Never call this inside an iteration."""
    return has_values(flags) and not bool(flags.any())


def largest(counts: Tensor, otherwise: int) -> int:
    """Read the largest count back, unless only tracing. Never call this inside an iteration."""
    return int(counts.max()) if has_values(counts) else otherwise


def read_rows(values: Tensor, otherwise: Any) -> list[Any]:
    """Read (batch, ...) back, unless only tracing. Never call this inside an iteration."""
    rows: list[Any] = values.tolist() if has_values(values) else [otherwise] * len(values)
    return rows


def eagerly(function: F) -> F:
    """`function`, hidden from `torch.compile` so that the values which it routes by are there."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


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


def is_out_of_memory(error: BaseException) -> bool:
    """On a CPU, torch reports it as a plain `RuntimeError`, and so do cuFFT and cuBLAS."""
    signs = ("can't allocate memory", "out of memory", "ALLOC_FAILED")
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(
        sign in str(error) for sign in signs
    )
