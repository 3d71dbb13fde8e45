"""What holds for every method."""

import copy
import pickle
from functools import partial

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsep
from tests.methods.cases import CASES, cases, every_method, informed
from tests.support import RATE, gap, toy_scene
from torchsep import hardware
from torchsep.methods import SingleFrame
from torchsep.options import options_of
from torchsep.shrinkage import Group
from torchsep.solvers import loop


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


class ReadBacks(TorchDispatchMode):
    """Counts the operations that would make the host wait for a GPU."""

    count = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
        indexed = operation is torch.ops.aten.index.Tensor
        masked = indexed and any(x is not None and x.dtype == torch.bool for x in args[1])
        self.count += masked if indexed else bool(waits & set(operation.tags))
        return operation(*args, **kwargs or {})


def read_backs(work, monkeypatch):
    with monkeypatch.context() as patch, ReadBacks() as mode:
        for name in ("tolist", "numpy"):  # these pass the dispatcher by

            def counted(tensor, read=getattr(torch.Tensor, name)):  # noqa: B008
                mode.count += 1
                return read(tensor)

            patch.setattr(torch.Tensor, name, counted)
        work()
    return mode.count


def test_the_count_sees_each_kind_of_read_back(monkeypatch):
    x = torch.ones(3)
    reads = (
        lambda: hardware.known_all_false(x),
        lambda: x.tolist(),
        lambda: x[x > 0],
    )
    assert [read_backs(read, monkeypatch) for read in reads] == [1, 1, 1]


@cases(lambda case: "tol" not in case.options)
def test_read_backs_do_not_grow_with_the_iterations(case, monkeypatch):
    scene, counts = toy_scene(n_sources=case.n_sources), []
    advance = loop._call
    for repeats in (1, 3):  # every loop takes each of its steps that often

        def repeated(step, state, *row, repeats=repeats):
            return [advance(step, state, *row) for _ in range(repeats)][-1]

        with monkeypatch.context() as patch:
            if "n_iter" in options_of(case.method):
                layer = case.layer(n_iter=2 * repeats)
            else:
                layer = case.layer()
                patch.setattr(loop, "_call", repeated)
            filters = scene.filters if case.informed else None
            counts.append(read_backs(partial(layer, scene.mixture, filters), monkeypatch))
    assert 0 < counts[0] == counts[1]


OTHER_VALUES = {
    "n_iter": 3, "n_sources": 1, "ref_mic": 1, "seed": 5, "window_ms": 12, "window": "hamming",
    "lam_start": 0.6, "lam_stop": 0.05, "lam": 0.01, "continuation": 2, "solver": "ista",
    "tol": 0.9, "shrinkage": Group(-1), "ridge": 0.1, "snr_db": 5, "neighbourhood": (2, 3),
    "transient_neighbourhood": (3, 2), "preset": "music", "tonal_ms": 20, "transient_ms": 9,
    "mu": 0.2, "n_active": 2, "n_lags": 2, "sparsity": 0.1, "start": "random", "start_iter": 1,
    "inertia": 0.1, "align": True, "band": 0.5, "model": "gauss", "n_bases": 3, "warm_up": 0,
    "clustering": 1, "max_delay": 2, "mode": "exact", "share": 0.9, "scales_ms": (16,),
    "survey": 0, "whitening": 1, "discard": 0, "hop": 9, "max_frames": 40, "redundancy": 0.5,
    "n_terms": 2, "start_window_ms": 20, "stages": [], "keep": "all",
    "config": {"sensor_noise": 0.1}, "moving": True, "playback": [1], "unusable": [1],
    "denoise_limit": 6,
}  # fmt: skip
NEUTRAL = {"history", "learnable", "checkpoint"}  # they must leave the sources as they are
# These may change them, but need not on so small a scene.
SUBTLE = {"seed", "align", "denoise", "dereverb", "survey", "exact_filters", "fitted", "keep"}


@cases(lambda case: case is CASES[case.name] or case is CASES["auto-blind"])
def test_every_option_runs_and_does_something(case):
    stereo = case.method.needs == "stereo" or not case.informed
    scene = toy_scene(2 if stereo else 3, 2 if stereo else 4, length=1200)
    given = scene.mixture, scene.filters if case.informed else None
    plain = case.layer()(*given).sources
    # The last two have tests of their own, and the blind options mean nothing beside filters.
    spared = {"sample_rate", "compile", "weights"} | (
        {"n_sources", "ref_mic", "stages", "config", "moving", "playback", "unusable"}
        if case.informed
        else set()
    )
    for name in sorted(options_of(case.method).keys() - spared):
        default = options_of(case.method)[name].default
        value = not default if isinstance(default, bool) else OTHER_VALUES.get(name)
        options = {name: 1.25 - default if name == "overlap" else value}
        assert options[name] is not None, name
        if name == "lam" and case.name == "narrowband-l1":
            continue
        if name == "lam" and "precondition" in options_of(case.method):
            options["precondition"] = False
        out = case.layer(**options)(*given)
        assert out.images.isfinite().all(), name
        assert (out.objective is not None) == (name == "history"), name
        if name in NEUTRAL and (case.name, name) != ("auto", "learnable"):  # it trusts the filters
            assert gap(out.sources.detach(), plain) < 1e-3, name
        elif name not in NEUTRAL | SUBTLE:
            assert not torch.equal(out.sources, plain), name


def lasso(**options):
    scene, layer = toy_scene(), torchsep.WidebandLasso(sample_rate=RATE, **options)
    steps = []
    out, used = (
        layer(scene.mixture, scene.filters, progress=steps.append),
        layer.options_used(scene.filters),
    )
    assert len(steps) - 1 == used["n_iter"]
    return out, (used["solver"], used["n_iter"])


@pytest.mark.parametrize("options", [{"history": True}, {"learnable": True}, {"solver": "fitted"}])
def test_logging_and_learning_leave_the_fitted_solver_in_place(options):
    (out, used), (plain, _) = lasso(**options), lasso()
    assert used == ("fitted", 11)
    assert gap(out.sources.detach(), plain.sources) < 1e-6


@pytest.mark.parametrize("options", [{"n_iter": 28}, {"solver": "fista"}, {"fitted": False}])
def test_the_solver_that_was_asked_for_runs(options):
    scene, (out, used) = toy_scene(), lasso(**options)
    fista = SingleFrame(sample_rate=RATE, n_iter=28, window_ms=58)(scene.mixture, scene.filters)
    assert used == ("fista", 28)
    assert gap(out.sources, fista.sources) < 1e-6
    with pytest.raises(torchsep.InputError, match="leave out n_iter, or choose fista"):
        lasso(solver="fitted", n_iter=28)


def test_separate_keeps_the_length_of_each_filter_in_a_list():
    scenes = toy_scene(taps=40), toy_scene(taps=900)
    given = {"sample_rate": RATE, "method": "wideband-lasso"}
    both = torchsep.separate([x.mixture for x in scenes], [x.filters for x in scenes], **given)
    alone = torchsep.separate(scenes[0].mixture, scenes[0].filters, **given)
    assert gap(both.sources[0], alone.sources) < 1e-4
