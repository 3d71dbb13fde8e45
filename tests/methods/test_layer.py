"""Methods as layers in training."""

import copy

import pytest
import torch
from torch import nn
from torch.func import functional_call

import torchsep
from tests.methods.cases import CASES, cases
from tests.pipeline.routes import room, routes
from tests.support import RATE, gap, mix, torchrun, toy_scene, voices
from torchsep.pipeline import RoomSeparator

LEARNABLE = cases(lambda case: "learnable" in case.method.__dataclass_fields__ and case.informed)


def loss_of(layer, scene):
    return (layer(scene.mixture, scene.filters).sources - scene.sources).square().sum()


def check_gradient(function, given):
    """`gradcheck` along a random direction of each input, into one random projection."""
    generator = torch.Generator().manual_seed(1)

    def random(like):
        return torch.randn(like.shape, generator=generator, dtype=like.dtype)

    weights, directions = random(function(*given)), [random(x) for x in given]

    def along(steps):
        moved = (x + step * d for x, step, d in zip(given, steps, directions, strict=True))
        return (function(*moved) * weights).sum()

    origin = torch.zeros(len(given), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(along, origin, eps=1e-8, atol=1e-4, rtol=2e-3)


@LEARNABLE
def test_gradcheck_in_mixture_filters_and_parameters(case):
    scene = toy_scene(length=600, taps=8, dtype=torch.float64)
    layer = case.layer(learnable=True).double()
    chosen = dict(list(layer.named_parameters())[:5])

    def separate(mixture, filters, *values):
        return functional_call(
            layer, dict(zip(chosen, values, strict=True)), (mixture, filters)
        ).images

    noise = 1e-3 * torch.randn_like(scene.mixture)
    check_gradient(
        separate, [scene.mixture + noise, scene.filters, *(p.detach() for p in chosen.values())]
    )


@pytest.mark.parametrize("name", ["auxiva", "ilrma", "fastmnmf", "c-palm", "civa", "lciva"])
def test_gradcheck_of_blind_methods_with_their_start(name):
    scene = toy_scene(2, 2, length=1500, taps=8, dtype=torch.float64)
    layer = CASES[name].layer(window_ms=8, n_iter=3)
    check_gradient(
        lambda x: layer(x).images, [scene.mixture + 0.01 * torch.randn_like(scene.mixture)]
    )


def test_every_constant_of_the_hybrid_is_learned():
    scene = toy_scene()
    layer = torchsep.HybridWGL(sample_rate=RATE, n_iter=4, learnable=True)
    optimiser, losses = torch.optim.Adam(layer.parameters(), 0.1), []
    for _ in range(10):
        optimiser.zero_grad()
        losses.append(loss_of(layer, scene))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.9 * losses[0]
    assert {name for name, value in layer.named_parameters() if value.grad.any()} == {
        "log_lam", "log_step", "balance", "shrinkage.log_weights",
        "transient_shrinkage.log_weights",
    }  # fmt: skip


class Gate(nn.Module):
    def __init__(self):
        super().__init__()
        self.slope = nn.Parameter(torch.tensor(3.0))

    def forward(self, z):
        return z * torch.tanh(self.slope * (z.real.square() + z.imag.square()))


@pytest.mark.parametrize("method", ["narrowband-lasso", "wideband-lasso", "hybrid-wgl"])
def test_any_module_is_a_shrinkage(method):
    layer = torchsep.create(method, sample_rate=RATE, n_iter=3, shrinkage=Gate())
    loss_of(layer, toy_scene()).backward()
    (slope,) = layer.parameters()
    assert slope.grad.abs() > 0


@pytest.mark.parametrize("name", ["c-palm", "civa", "lciva"])
def test_palm_methods_learn_their_schedule_and_a_shrinkage(name):
    mixture, plain = toy_scene(2, 2).mixture, CASES[name].layer()
    fresh = CASES[name].layer(learnable=True)
    assert gap(fresh(mixture).images.detach(), plain(mixture).images) < 1e-3
    layer = CASES[name].layer(learnable=True, shrinkage=Gate())
    for module in (fresh, layer):
        module(mixture).sources.square().sum().backward()
    assert fresh.log_lam.grad.all()
    assert fresh.log_step.grad.all()
    assert layer.shrinkage.module.slope.grad.abs() > 0


@pytest.mark.parametrize("name", ["auxiva", "ilrma", "fastmnmf", "c-palm"])
def test_blind_methods_checkpoint_to_the_same_gradient(name):
    mixture, sizes, gradients = toy_scene(2, 2, 800, dtype=torch.float64).mixture, [], []
    for on in (False, True):
        layer, held = CASES[name].layer(n_iter=18, window_ms=8, checkpoint=on), []
        hooks = (lambda x, held=held: held.append(x.nbytes) or x), lambda x: x
        with torch.autograd.graph.saved_tensors_hooks(*hooks):
            loss = layer(mixture.requires_grad_()).sources.square().sum()
        sizes.append(sum(held))
        gradients.append(torch.autograd.grad(loss, mixture))
    assert sizes[1] < sizes[0] / 3
    torch.testing.assert_close(*gradients)


def held_and_gradients(layer, scene):
    """Bytes that the forward pass leaves alive for the backward one, and the gradients."""
    storages = {}

    def note(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    given = scene.mixture.requires_grad_(), scene.filters.requires_grad_(), *layer.parameters()
    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        loss = loss_of(layer, scene)
    return sum(storages.values()), torch.autograd.grad(loss, given, materialize_grads=True)


@pytest.mark.parametrize(
    ("method", "options"), [("wideband-wgl", {"n_iter": 200}), ("unrolled", {})]
)
def test_checkpointing_keeps_the_gradients_and_a_fifth_of_the_memory(method, options):
    scene = toy_scene(length=1000, dtype=torch.float64)
    (plain, expected), (saved, found) = (
        held_and_gradients(
            torchsep.create(
                method, sample_rate=RATE, learnable=True, checkpoint=on, **options
            ).double(),
            scene,
        )
        for on in (False, True)
    )
    assert saved < plain / 5
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("method", ["hybrid-wgl", "unrolled", "auto"])
def test_it_behaves_as_modules_do(method):
    scene, layer = toy_scene(), CASES[method].layer(learnable=True)
    for parameter in layer.parameters():
        parameter.data += 0.01 * torch.randn_like(parameter)
    expected = layer(scene.mixture, scene.filters).sources.detach()
    fresh = CASES[method].layer(learnable=True)
    assert gap(fresh(scene.mixture, scene.filters).sources.detach(), expected) > 1e-4
    fresh.load_state_dict(layer.state_dict())
    for twin in (fresh, copy.deepcopy(layer).to(torch.float64)):
        with torch.inference_mode():
            assert gap(twin(scene.mixture, scene.filters).sources, expected) < 1e-4
    with torch.autocast("cpu", torch.bfloat16):
        loss = loss_of(fresh, scene)
    loss.backward()  # nothing made under inference_mode was kept
    assert gap(loss.detach(), (expected - scene.sources).square().sum()) < 1e-4


@pytest.mark.parametrize("method", ["wideband-wgl", "unrolled"])
def test_changed_filters_are_never_stale(method):
    scene, other = toy_scene(), toy_scene(seed=2)
    layer = CASES[method].layer()
    layer(scene.mixture, scene.filters)
    scene.filters.copy_(other.filters)
    expected = CASES[method].layer()(other.mixture, other.filters).sources
    assert torch.equal(layer(other.mixture, scene.filters).sources, expected)


def test_the_whole_module_goes_through_torch_compile():
    scene, layer = toy_scene(), CASES["wideband-wgl"].layer(n_iter=2, learnable=True)
    eager, fused = (
        torch.autograd.grad(loss_of(module, scene), layer.log_lam)
        for module in (layer, torch.compile(layer, backend="aot_eager"))
    )
    torch.testing.assert_close(fused, eager, rtol=1e-3, atol=1e-5)


DATA_PARALLEL = """
import sys, torch, torchsep
torch.distributed.init_process_group("gloo")
mixture, filters = (x[torch.distributed.get_rank()] for x in torch.load(sys.argv[1]))
layer = torchsep.HybridWGL(sample_rate=8000, n_iter=3, learnable=True)
parallel = torch.nn.parallel.DistributedDataParallel(layer)
for _ in range(2):
    layer.zero_grad()
    parallel(mixture, filters).sources.square().sum().backward()
if torch.distributed.get_rank() == 0:
    torch.save([p.grad for p in layer.parameters()], sys.argv[2])
torch.distributed.barrier()
del parallel  # it keeps the threads of gloo alive, which can abort an exiting interpreter
torch.distributed.destroy_process_group()
"""


def test_data_parallel_averages_the_gradients(tmp_path):
    scenes = toy_scene(seed=1), toy_scene(seed=2)
    given = [torch.stack([getattr(s, name) for s in scenes]) for name in ("mixture", "filters")]
    torch.save(given, tmp_path / "in.pt")
    (tmp_path / "run.py").write_text(DATA_PARALLEL)
    finished = torchrun(2, tmp_path / "run.py", tmp_path / "in.pt", tmp_path / "out.pt")
    assert finished.returncode == 0, finished.stderr
    layer = torchsep.HybridWGL(sample_rate=RATE, n_iter=3, learnable=True)
    expected = torch.autograd.grad(
        layer(*given).sources.square().sum() / 2, list(layer.parameters())
    )
    torch.testing.assert_close(
        torch.load(tmp_path / "out.pt"), list(expected), rtol=1e-3, atol=1e-4
    )


TWO_ROUTES = """
import sys, torch, torchsep
torch.distributed.init_process_group("gloo")
rank = torch.distributed.get_rank()
layer = torchsep.Auto(sample_rate=8000, n_sources=2, learnable=True)
parallel = torch.nn.parallel.DistributedDataParallel(layer)
for _ in range(2):  # the second step is the one that unused parameters would stop
    layer.zero_grad()
    out = parallel(torch.load(sys.argv[1])[rank])
    out.sources.square().sum().backward()
torch.save([out.stages, [p.grad for p in layer.parameters()]], f"{sys.argv[1]}{rank}")
torch.distributed.barrier()
del parallel
torch.distributed.destroy_process_group()
"""


def test_ranks_that_take_different_routes_share_their_gradients(tmp_path):
    mixtures = room(2, 2, 1), routes()["call"][0]["mixture"]
    torch.save(mixtures, tmp_path / "x")
    (tmp_path / "run.py").write_text(TWO_ROUTES)
    finished = torchrun(2, tmp_path / "run.py", tmp_path / "x")
    assert finished.returncode == 0, finished.stderr
    (learned, ours), (plain, theirs) = (torch.load(tmp_path / f"x{rank}") for rank in (0, 1))
    assert ("LearnedPALM" in learned, plain) == (True, [])
    assert any(x.any() for x in theirs)
    torch.testing.assert_close(ours, theirs)


def test_a_learnable_blind_auto_trains_the_networks_that_run(data):
    filters = toy_scene(2, 2, taps=200).filters.numpy()
    mixture = mix(voices(data, 2, 1.5, RATE), filters).mixture
    layer = torchsep.Auto(sample_rate=RATE, n_sources=2, learnable=True, denoise=True)
    layer(
        mixture + 0.1 * mixture.std() * torch.randn_like(mixture)
    ).sources.square().sum().backward()
    gradients = {name: value.grad for name, value in layer.named_parameters()}
    # Those of `unrolled` are zero and not missing, as DistributedDataParallel needs.
    assert all(x is not None and x.isfinite().all() for x in gradients.values())
    assert {name.split(".")[0] for name, x in gradients.items() if x.any()} == {
        "grouping",
        "judge",
        "refinement",
        "speech",
    }


THE_MODEL = """
import sys, torch, torchsep.pipeline
torch.distributed.init_process_group("gloo")
rank = torch.distributed.get_rank()
model = torchsep.pipeline.RoomSeparator(2, 8000)
parallel = torch.nn.parallel.DistributedDataParallel(model)
for _ in range(2):  # the second step is the one that unused parameters would stop
    model.zero_grad()
    parallel(torch.load(sys.argv[1])[rank]).square().sum().backward()
torch.save(torch.cat([p.grad.flatten() for p in model.parameters()]), f"{sys.argv[1]}{rank}")
torch.distributed.barrier()
del parallel
torch.distributed.destroy_process_group()
"""


def test_the_model_trains_under_plain_data_parallel(tmp_path):
    mixtures = room(2, 2, 1)[None, :, :4000], room(3, 2, 1)[None, :, :4000]
    torch.save(mixtures, tmp_path / "x")
    (tmp_path / "run.py").write_text(THE_MODEL)
    finished = torchrun(2, tmp_path / "run.py", tmp_path / "x")
    assert finished.returncode == 0, finished.stderr
    model = RoomSeparator(2, RATE)
    (sum(model(x).square().sum() for x in mixtures) / 2).backward()
    expected = torch.cat([p.grad.flatten() for p in model.parameters()])
    for rank in (0, 1):
        assert (torch.load(tmp_path / f"x{rank}") - expected).norm() < 1e-2 * expected.norm()
