"""What holds for every method."""

import copy
import pickle

import pytest
import torch

import torchsep
from tests.methods.cases import every_method, informed
from tests.support import RATE, fake_cuda, gap, toy_scene
from torchsep import hardware


def stacked(case, count):
    scenes = [toy_scene(n_sources=case.n_sources, seed=seed) for seed in range(1, count + 1)]
    mixtures = torch.stack([scene.mixture * 10.0**i for i, scene in enumerate(scenes)])
    return mixtures, torch.stack([scene.filters for scene in scenes])


@every_method
def test_a_ragged_batch_equals_its_items_alone(case):
    mixtures, filters = (x.double() for x in stacked(case, 3))
    lengths = [2400, 1500, 2395]
    mixtures[1, :, 1500:] = torch.nan  # padding is never read
    together = case(mixtures, filters, lengths=torch.tensor(lengths))
    for item, length in enumerate(lengths):
        alone = case(mixtures[item, :, :length], filters[item])
        assert gap(together.sources[item, :, :length], alone.sources) < 1e-6
        assert gap(together.images[item, ..., :length], alone.images) < 1e-6
        assert not together.images[item, ..., length:].any()


@informed
def test_batch_axes_broadcast_in_any_sub_batch(case, monkeypatch):
    mixtures, filters = stacked(case, 2)
    whole = case(mixtures[:, None], filters).sources
    assert whole.shape == (2, 2, 3, 2400)
    monkeypatch.setattr(hardware, "items_at_once", lambda *_: 1)
    assert gap(case(mixtures, filters[1]).sources, whole[:, 1]) < 1e-3


@every_method
def test_float32_agrees_with_float64(case):
    scene = toy_scene(n_sources=case.n_sources)
    single, double = case(scene.mixture, scene.filters), case(scene.mixture.double(), scene.filters)
    assert (single.sources.dtype, double.images.dtype) == (torch.float32, torch.float64)
    assert gap(single.sources, double.sources) < (2e-3 if case.informed else 5e-2)


@every_method
def test_runs_on_fake_cuda_without_reading_back(case):
    layer = case.layer(**{"n_iter": 2} if "n_iter" in case.method.__dataclass_fields__ else {})
    with fake_cuda():
        mixture = torch.randn(2, 2, 1200, device="cuda")
        filters = torch.randn(2, 3, 40, device="cuda") if case.informed else None
        out = layer(mixture, filters, lengths=[1200, 1199])
    assert out.sources.is_cuda
    assert out.images.shape == (2, case.n_sources, 2, 1200)


def test_fake_cuda_does_catch_a_read_back():
    with fake_cuda(), pytest.raises(RuntimeError):
        torch.ones(3, device="cuda").sum().item()


@pytest.mark.cuda
@every_method
def test_cuda_agrees_with_the_cpu(case):
    mixtures, filters = (x.double() for x in stacked(case, 2))
    on_gpu = case(mixtures.cuda(), filters).sources
    assert on_gpu.is_cuda
    assert gap(on_gpu.cpu(), case(mixtures, filters).sources) < 1e-5


@every_method
def test_is_repeatable_reports_progress_and_touches_nothing(case):
    scene = toy_scene(n_sources=case.n_sources)
    filters = scene.filters if case.informed else None
    before, state, shares = scene.mixture.clone(), torch.get_rng_state(), []
    layer = case.layer()
    first = layer(scene.mixture, filters, progress=shares.append)
    twin = pickle.loads(pickle.dumps(copy.deepcopy(layer)))
    assert torch.equal(first.sources, twin(scene.mixture.numpy(), filters).sources)
    assert not first.sources.requires_grad
    assert torch.equal(scene.mixture, before)
    assert torch.equal(torch.get_rng_state(), state)
    assert (shares, shares[-1]) == (sorted(shares), 1)


@every_method
def test_is_exported_as_a_class(case):
    assert getattr(torchsep, case.method.__name__) is case.method
    assert isinstance(case.layer(), torch.nn.Module)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "wideband-laso"}, "did you mean 'wideband-lasso'"),
        ({"n_itre": 3}, "did you mean 'n_iter'"),
        ({"n_iter": 0}, "n_iter is 0"),
        ({"n_iter": 2.5}, "n_iter is 2.5"),
        ({"mu": 1.5}, "mu is 1.5"),
        ({"lam_stop": float("nan")}, "lam_stop is nan"),
        ({"overlap": 0.6}, "overlap is 0.6"),
        ({"preset": "jazz"}, "'speech' or 'music'"),
        ({"lam": 0.1}, "set precondition to false"),
        ({"sample_rate": 0}, "sample_rate is 0"),
        ({"n_sources": 2}, "is 2 but the filters are for 3"),
        ({"lengths": 9999}, "from 1 to 2400"),
        ({"lengths": [5, 6]}, "lengths has shape"),
        ({"init": torch.zeros(2, 2400)}, r"sources of shape \(3, 2400\)"),
        ({"method": "duet", "init": torch.zeros(3, 2400)}, "no warm start"),
        ({"method": "duet", "n_active": 2}, "allow at most 1"),
    ],
)
def test_bad_options_are_named(options, message):
    scene = toy_scene()
    options = {"method": "hybrid-wgl", "sample_rate": RATE} | options
    with pytest.raises(torchsep.InputError, match=message):
        torchsep.separate(scene.mixture, scene.filters, **options)
