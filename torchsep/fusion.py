"""Kernels that `torch.compile` fuses when a method is given `compile=True`.

A kernel is the real, element-wise work between two FFTs, products or convolutions. Each is compiled
on its own and for any size, so a new length, batch or array reuses it. Whole iterations would have
to be compiled for each shape, which takes minutes.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch.compiler import is_dynamo_compiling

from torchsep.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")

_DYNAMO = {
    # A kernel has a variant for each type, for gradients, and for each axis that has size 1.
    "recompile_limit": 256,
    "specialize_float": True,
}

_enabled = ContextVar("fusing", default=False)


def fused(kernel: Callable[P, R]) -> Callable[P, R]:
    """Compile that function inside `fusing`. Elsewhere the same code runs eagerly."""

    @wraps(kernel)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if is_dynamo_compiling() or not _enabled.get():
            return kernel(*args, **kwargs)
        return compiled(kernel)(*args, **kwargs)

    return call


@cache
def compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Inductor keeps its code on disk for later runs. `fullgraph` makes any fallback an error."""
    return torch.compile(kernel, dynamic=True, fullgraph=True)


def is_fusing() -> bool:
    """Whether this thread is inside `fusing`."""
    return not is_dynamo_compiling() and _enabled.get()


@contextmanager
def fusing(wanted: bool = True) -> Iterator[None]:
    """Fuse the kernels that this thread calls, if `wanted`. One that cannot be is an error."""
    if not wanted or is_dynamo_compiling() or _enabled.get():
        yield
        return
    # The compiler takes seconds to import.
    from torch._dynamo import config, exc
    from torch.fx.experimental import _config as shapes

    token = _enabled.set(True)
    try:
        # Sizes that are equal by chance must not be taken to be equal always.
        with config.patch(_DYNAMO), shapes.patch(use_duck_shape=False):  # type: ignore[attr-defined]
            yield
    except (exc.TorchDynamoException, exc.FailOnRecompileLimitHit) as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f"the kernels cannot be compiled ({reason}); they need a C++ compiler, and Triton on a "
            "GPU. Install those, or run without compiling"
        ) from error
    finally:
        _enabled.reset(token)
