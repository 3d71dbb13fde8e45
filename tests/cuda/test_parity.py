"""Float32 on a GPU against the CPU, whatever the caller has set. It needs no peer or plug-in."""

from contextlib import contextmanager
from functools import cache

import pytest
import torch

import torchsep
from tests.methods.cases import CASES
from tests.pipeline.routes import room, routes
from tests.support import RATE, gap, toy_scene
from torchsep.algebra import sliding_sum
from torchsep.beamforming import MVDR, WPE
from torchsep.options import options_of
from torchsep.pipeline import RoomSeparator

pytestmark = [pytest.mark.cuda, pytest.mark.filterwarnings("ignore::torchsep.SeparationWarning")]

CPU = torch.device("cpu")
SETTINGS = {"plain": (False, False), "tf32": (True, False), "autocast": (False, True)}
SETTINGS["both"] = True, True
# A device may differ from the CPU by a few times what float32 itself costs there.
ROUNDING_FACTOR, LEAST_TOLERANCE = 10, 1e-4


@contextmanager
def tf32(allowed):
    before = torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32
    torch.set_float32_matmul_precision("high" if allowed else "highest")
    torch.backends.cudnn.allow_tf32 = allowed
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before[0])
        torch.backends.cudnn.allow_tf32 = before[1]


def job(name):
    """A layer, and its arguments."""
    if name == "RoomSeparator":
        return RoomSeparator(2, RATE), {"mixture": room(3, 2, 1)[None]}
    if name in CASES:
        case = CASES[name]
        scene = toy_scene(n_sources=case.n_sources)
        layer = case.layer(**{"learnable": True} if "learnable" in options_of(case.method) else {})
        return layer, {
            "mixture": scene.mixture,
            "filters": scene.filters if case.informed else None,
        }
    options = dict(routes()["turns" if name == "gss" else name][0])
    given = {key: options.pop(key, None) for key in ("mixture", "filters", "turns")}
    return torchsep.create("gss" if name == "gss" else "auto", sample_rate=RATE, **options), given


def outcome(name, device, dtype=torch.float32, allow_tf32=False, autocast=False):
    """The sources, and the gradients in the mixture and in the weights where there are any."""
    layer, given = job(name)
    layer = layer.to(device, dtype)
    mixture = given["mixture"].to(device, dtype, copy=True)
    mixture.requires_grad_(getattr(layer, "differentiable", True) and name not in routes())
    with tf32(allow_tf32):
        with torch.autocast(device.type, enabled=autocast):
            out = layer(**given | {"mixture": mixture})
        found = {"sources": getattr(out, "sources", out)}
        assert (found["sources"].device.type, found["sources"].dtype) == (device.type, dtype)
        if found["sources"].requires_grad:
            found["sources"].square().sum().backward()
    gradients = {"mixture": [mixture.grad], "weights": [x.grad for x in layer.parameters()]}
    for key, each in gradients.items():
        if known := [x.flatten() for x in each if x is not None]:
            found[key] = torch.cat(known)
    return {key: x.detach().cpu().double() for key, x in found.items()}


@cache
def on_the_cpu(name):
    return outcome(name, CPU), outcome(name, CPU, torch.float64)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", [*CASES, "gss", "RoomSeparator", *routes()])
def test_results_and_gradients_agree_with_the_cpus(device, name, setting):
    found, (single, double) = (
        outcome(name, device, torch.float32, *SETTINGS[setting]),
        on_the_cpu(name),
    )
    assert found.keys() == single.keys()
    for key, expected in single.items():
        rounding = (expected - double[key]).norm()
        allowed = ROUNDING_FACTOR * rounding + LEAST_TOLERANCE * expected.norm()
        assert (found[key] - expected).norm() <= allowed, key


def test_a_stream_agrees_with_the_cpus(device):
    mixture = room(3, 2, 2)
    found, expected = (torchsep.Stream(3, 2, RATE).to(x)(mixture.to(x)) for x in (device, CPU))
    assert gap(found.cpu(), expected) < 1e-2


def test_the_beamformers_agree_with_the_cpus(device):
    z, masks = torch.randn(2, 4, 300, 9, dtype=torch.cfloat), torch.rand(2, 2, 300, 9)
    assert gap(WPE()(z.to(device)).cpu(), WPE()(z)) < 1e-3
    assert gap(MVDR()(z.to(device), masks.to(device)).cpu(), MVDR()(z, masks)) < 1e-3


@pytest.mark.parametrize("n_sources", [2, "auto"])
def test_the_model_never_waits_for_the_device(device, n_sources):
    model, mixture = RoomSeparator(n_sources, RATE).to(device), room(4, 2, 3)[None].to(device)
    if device.type == "cuda":
        torch.cuda.set_sync_debug_mode("error")
    try:
        voices = model(mixture)
    finally:
        if device.type == "cuda":
            torch.cuda.set_sync_debug_mode("default")
    assert voices.isfinite().all()


@pytest.mark.parametrize("name", ["auto-blind", "wideband-lasso"])
def test_compiled_kernels_agree_with_eager_ones(device, name):
    case = CASES[name]
    scene = toy_scene(n_sources=case.n_sources)
    given = scene.mixture.to(device), scene.filters if case.informed else None
    eager, fused = (case.layer(compile=on).to(device)(*given).sources for on in (False, True))
    assert gap(fused, eager) < 1e-2


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_gradient_of_a_sliding_sum_is_a_sliding_sum(device, dim):
    x, weights = torch.randn(2, 1, 14, 9, 161, device=device).unbind()
    (found,) = torch.autograd.grad(
        sliding_sum(x.requires_grad_(), 3, dim), x, weights.mT.contiguous().mT
    )
    assert gap(found, sliding_sum(weights, 3, dim)) < 1e-5
