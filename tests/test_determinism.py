"""Deterministic mode. Autograd cannot run on the simulated device, so this watches a CPU."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import adaptive_avg_pool1d, interpolate
from torch.utils._python_dispatch import TorchDispatchMode

import torchsep
from tests.methods.cases import cases
from tests.pipeline.routes import few_rounds, routes
from tests.support import RATE, toy_scene
from torchsep.dsp.signals import pooled, stretched

pytestmark = pytest.mark.filterwarnings("ignore::torchsep.SeparationWarning")

# Those that `torch.use_deterministic_algorithms` refuses on CUDA, by its documentation.
REFUSED = (
    "avg_pool3d_backward", "_adaptive_avg_pool2d_backward", "_adaptive_avg_pool3d_backward",
    "adaptive_max_pool2d_backward", "fractional_max_pool", "max_unpool", "nll_loss", "put", "histc",
    "upsample_linear1d_backward", "upsample_bilinear2d_backward", "upsample_bicubic2d_backward",
    "upsample_trilinear3d_backward", "reflection_pad1d_backward", "reflection_pad2d_backward",
    "bincount", "kthvalue", "median.dim", "nanmedian.dim", "grid_sampler", "scatter_reduce",
)  # fmt: skip


class Refused(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        self.seen |= {x for x in REFUSED if str(operation).startswith(f"aten.{x}")}
        return operation(*args, **kwargs or {})


@few_rounds()
def refused(separate, mixture):
    with Refused() as mode:
        result = separate(mixture.clone().requires_grad_())
        if result.requires_grad:
            result.square().sum().backward()
    return mode.seen


def test_the_watcher_sees_a_refused_operation():
    seen = refused(
        lambda x: interpolate(x, 9, mode="linear").median(-1).values, torch.ones(1, 1, 4)
    )
    assert seen == {"upsample_linear1d_backward", "median.dim"}


@cases()
def test_every_method_runs_in_deterministic_mode(case):
    scene = toy_scene(n_sources=case.n_sources, length=1200)
    assert not refused(lambda x: case(x, scene.filters).sources, scene.mixture)


@pytest.mark.parametrize("name", ["turns, crowded", "panned", "near"])
def test_so_do_the_other_routes_of_auto(name):
    given = routes()[name][0] | {"sample_rate": RATE, "learnable": name != "near"}
    assert not refused(
        lambda x: torchsep.separate(**given | {"mixture": x}).sources, given["mixture"]
    )


@given(st.integers(1, 40), st.integers(1, 40), st.booleans())
def test_the_deterministic_kernels_agree_with_torchs(size, count, corners):
    x = torch.randn(2, 3, size, dtype=torch.float64, requires_grad=True)
    expected = interpolate(x, count, mode="linear", align_corners=corners)
    torch.testing.assert_close(stretched(x, count, corners), expected)
    torch.testing.assert_close(pooled(x, count), adaptive_avg_pool1d(x, count))
