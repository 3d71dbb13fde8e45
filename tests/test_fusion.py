"""`compile=True`: which kernels reach the compiler, how often, and what they give."""

import os
import subprocess
import sys

import pytest
import torch

import torchsep
from tests.methods.cases import CASES
from tests.pipeline.routes import room
from tests.support import RATE, gap, read_sources, toy_scene, write_room, write_wav
from torchsep import fusion

pytestmark = pytest.mark.filterwarnings("ignore::torchsep.SeparationWarning")


@pytest.fixture
def graphs(monkeypatch):
    """Each kernel's module and its graph, as they reach the compiler. They then run uncompiled."""
    seen, made, original = [], {}, torch.compile

    def compiled(kernel):
        def backend(graph, _):
            seen.append((kernel.__module__.removeprefix("torchsep."), graph))
            return graph

        if kernel not in made:
            with monkeypatch.context() as patch:
                patch.setattr(torch, "compile", lambda x, **k: original(x, backend=backend, **k))
                made[kernel] = build(kernel)
        return made[kernel]

    build = fusion.compiled.__wrapped__
    monkeypatch.setattr(fusion, "compiled", compiled)
    torch.compiler.reset()
    yield seen
    torch.compiler.reset()


def is_real(graph):
    values = (node.meta.get("example_value") for node in graph.graph.nodes)
    return not any(isinstance(x, torch.Tensor) and x.is_complex() for x in values)


def test_the_default_fuses_real_kernels_that_serve_every_batch_length_and_array(graphs):
    def separate(n_mics, n_sources, length, count, compile=True):
        mixture = room(n_mics, n_sources)[:, :length].expand(count, -1, -1)
        layer = torchsep.Auto(sample_rate=RATE, n_sources=n_sources, compile=compile)
        layer.items_at_once = lambda *_: count
        return layer(mixture).images

    assert gap(separate(3, 2, 9000, 2), separate(3, 2, 9000, 2, compile=False)) < 1e-3
    loops = {"models.masking", "solvers.problem", "models.cacgmm", "models.fca", "models.speech"}
    assert loops <= {name for name, _ in graphs}
    assert all(is_real(graph) for _, graph in graphs)
    separate(4, 3, 11000, 3)  # a length of whole hops has a layout of its own
    first = len(graphs)
    for sizes in ((2, 2, 7000, 4), (5, 2, 10000, 5), (3, 3, 5000, 2)):
        separate(*sizes)
    assert len(graphs) == first


@pytest.mark.parametrize("name", ["hybrid-wgl", "wideband-elasso", "ctf-lasso", "lciva"])
def test_so_do_the_sparse_solvers(name, graphs):
    def separate(length, count, compile=True):
        case, scene = CASES[name], toy_scene(n_sources=CASES[name].n_sources, length=length)
        given = scene.mixture.expand(count, -1, -1), scene.filters if case.informed else None
        return case.layer(compile=compile)(*given).sources

    assert gap(separate(2400, 2), separate(2400, 2, compile=False)) < 1e-4
    assert any(name.startswith("shrinkage") for name, _ in graphs)
    assert all(is_real(graph) for _, graph in graphs)
    first = len(graphs)
    separate(3300, 3)
    assert len(graphs) == first


def test_a_recomputed_stage_runs_the_same_kernels(graphs):
    scene = toy_scene()
    scene.mixture.requires_grad_()
    layers = (CASES["wideband-wgl"].layer(compile=on, checkpoint=on) for on in (True, False))
    losses = [layer(scene.mixture, scene.filters).sources.norm() for layer in layers]
    assert gap(*(torch.autograd.grad(x, scene.mixture)[0] for x in losses)) < 1e-4
    assert graphs


def test_a_kernel_that_cannot_be_compiled_is_an_error_and_no_fallback():
    @fusion.fused
    def kernel(x):
        return x + 1 if x.sum() > 0 else x

    with pytest.raises(torchsep.InputError, match="cannot be compiled"), fusion.fusing():
        kernel(torch.ones(3))
    assert kernel(torch.ones(3)).tolist() == [2, 2, 2]


_COUNTED = """
import sys
from torch._dynamo.utils import counters
from torchsep.cli import main
assert not main(sys.argv[1:])
print(counters["inductor"]["fxgraph_cache_hit"], counters["inductor"]["fxgraph_cache_miss"])
"""


def test_the_command_line_compiles_and_a_second_run_finds_the_code_on_disk(cli, tmp_path):
    scene = toy_scene()
    given = write_wav(tmp_path / "in/x.wav", scene.mixture).parent, "--method=wideband-lasso"
    given += ("--filters", write_room(tmp_path / "room.npz", scene.filters))

    def hits_and_misses(out):
        command = [sys.executable, "-c", _COUNTED, "batch", *given, "--compile", "-o", out]
        printed = subprocess.check_output(command, text=True, env=os.environ)
        return [int(x) for x in printed.splitlines()[-1].split()]

    assert hits_and_misses(tmp_path / "first") != [0, 0]
    hits, misses = hits_and_misses(tmp_path / "second")
    assert (hits > 0, misses) == (True, 0)
    assert cli("batch", *given, "-o", tmp_path / "eager")[0] == 0
    assert gap(read_sources(tmp_path / "second/x"), read_sources(tmp_path / "eager/x")) < 1e-4
    assert "1 kept" in cli("batch", *given, "--compile", "-o", tmp_path / "eager")[1]
