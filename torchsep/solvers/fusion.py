"""Compilation of an iteration. Importing this loads Inductor, which takes seconds."""

import warnings
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import torch
import torch._inductor
from torch import Tensor
from torch.fx import GraphModule

from torchsep.solvers.planar import cancel_planes

_MAX_GRAPHS = 256  # one for each method, shape and type that a process compiles
# Inductor would take the stride of 2 in complex data as a reason not to vectorise a CPU kernel.
_OPTIONS = {"cpp.enable_tiling_heuristics": False}


def _in_planes(module: GraphModule, inputs: list[Tensor]) -> Any:
    cancel_planes(module.graph)
    module.recompile()
    return torch._inductor.compile(module, list(inputs), _OPTIONS)


@cache
def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as one `torch.compile` graph for each shape it meets."""
    graph = torch.compile(function, fullgraph=True, dynamic=False, backend=_in_planes)

    @wraps(function)
    def run(*args: Any) -> Any:
        with warnings.catch_warnings(), torch._dynamo.config.patch(recompile_limit=_MAX_GRAPHS):
            # The FFTs are complex and stay library calls; all else is in real planes.
            warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
            return graph(*args)

    return run
