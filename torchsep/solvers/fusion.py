"""Compilation of an iteration. Importing this loads Inductor, which takes seconds."""

import warnings
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import torch
from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files

_MAX_GRAPHS = 256  # one for each method, shape and type that a process compiles


class StayReal(CustomGraphPass):
    """Cancels each `view_as_real(view_as_complex(x))`, across which Inductor fuses nothing."""

    def __call__(self, graph: torch.fx.Graph) -> None:
        aten = torch.ops.aten
        for node in graph.find_nodes(op="call_function", target=aten.view_as_real.default):
            (source,) = node.all_input_nodes
            if source.target is aten.view_as_complex.default:
                node.replace_all_uses_with(source.all_input_nodes[0])
                graph.erase_node(node)
                if not source.users:
                    graph.erase_node(source)

    def uuid(self) -> bytes:
        return get_hash_for_files((__file__,))


@cache
def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` as one `torch.compile` graph for each shape it meets."""
    options: dict[str, Any] = {"post_grad_custom_pre_pass": StayReal()}
    graph = torch.compile(function, fullgraph=True, dynamic=False, options=options)

    @wraps(function)
    def run(*args: Any) -> Any:
        with warnings.catch_warnings(), torch._dynamo.config.patch(recompile_limit=_MAX_GRAPHS):
            # The FFTs are complex and stay library calls; all else is on the real view.
            warnings.filterwarnings("ignore", "Torchinductor does not support code generation")
            return graph(*args)

    return run
