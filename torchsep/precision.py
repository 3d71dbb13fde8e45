"""Full float32 inside a method, forward and backward.

Autocast and TF32 are too coarse for spatial covariances, and would make a result depend on the
caller's settings.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from threading import Lock
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling
from torch.utils.checkpoint import checkpoint

from torchsep.fusion import fusing, is_fusing
from torchsep.hardware import has_values

R = TypeVar("R")

# These nodes of autograd run on cuBLAS or cuDNN.
_PRODUCTS = "Mm", "Bmm", "Addmm", "Baddbmm", "Mv", "Convolution", "Linalg"
# These may hold such a node.
_WRAPPERS = "CompiledFunction", "torch::autograd::CopySlices"


def _switch_off_tf32(undo: ExitStack) -> None:
    matmul, convolutions = torch.backends.cuda.matmul, torch.backends.cudnn.conv  # type: ignore[attr-defined]
    if convolutions.fp32_precision == "tf32":  # which is torch's default
        undo.callback(setattr, convolutions, "fp32_precision", "tf32")
        convolutions.fp32_precision = "ieee"
    if matmul.fp32_precision == "tf32":
        # Torch has two interfaces to this setting, and refuses to read one after the other wrote.
        try:
            undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        except RuntimeError:
            undo.callback(setattr, matmul, "fp32_precision", "tf32")
            matmul.fp32_precision = "ieee"


class _WithoutTF32:
    """The settings belong to the process, so the last thread to leave restores them."""

    def __init__(self) -> None:
        self._lock, self._inside, self._undo = Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._inside += 1
            _switch_off_tf32(self._undo)
        try:
            yield
        finally:
            with self._lock:
                self._inside -= 1
                if not self._inside:
                    self._undo.close()


_without_tf32 = _WithoutTF32()


@contextmanager
def full_precision(like: Tensor) -> Iterator[None]:
    """Turn off autocast and TF32. A graph that is traced cannot hold the setting of TF32."""
    exact = _without_tf32() if has_values(like) else nullcontext()
    with torch.autocast(like.device.type, enabled=False), exact:
        yield


def full_precision_backward(outputs: Iterable[Any], inputs: Iterable[Tensor]) -> None:
    """Turn off TF32 for the gradients between those tensors, and for none of the caller's own."""
    if is_dynamo_compiling():
        return
    waiting = [x.grad_fn for x in outputs if isinstance(x, Tensor) and has_values(x)]
    seen = {x.grad_fn for x in inputs if any(waiting)}
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            if node.name().startswith(_PRODUCTS + _WRAPPERS):
                # If the node fails, its block still ends when the graph is freed.
                block = ExitStack()
                node.register_prehook(partial(_begin, block))
                node.register_hook(partial(_end, block))


def _begin(block: ExitStack, *_: object) -> None:
    block.enter_context(_without_tf32())


def _end(block: ExitStack, *_: object) -> None:
    block.close()


def recomputed(function: Callable[..., R], *arguments: Any) -> R:
    """Call it, and again in the backward pass, with the same precision and the same kernels."""
    if is_dynamo_compiling():
        return checkpoint(function, *arguments, use_reentrant=False)
    fuses = is_fusing()

    def call(*given: Any) -> R:
        with _without_tf32(), fusing(fuses):
            return function(*given)

    return checkpoint(call, *arguments, use_reentrant=False)
