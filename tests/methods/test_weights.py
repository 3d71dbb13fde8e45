"""A layer that was trained in the user's own loop can be deployed."""

import pytest
import torch

import torchsep
from tests.methods.cases import CASES, cases
from tests.support import RATE, gap, read_sources, toy_scene, write_room, write_wav
from torchsep import InputError, registry
from torchsep.options import options_of


def trained(layer, *given):
    """One step of a size that changes the result."""
    layer(*given).sources.square().sum().backward()
    torch.optim.Adam([x for x in layer.parameters() if x.requires_grad], 0.02).step()
    return layer


@cases(lambda case: case is CASES[case.name] and "learnable" in options_of(case.method))
def test_saved_weights_give_the_trained_layer(case, tmp_path):
    scene, path = toy_scene(n_sources=case.n_sources, length=1200), tmp_path / "mine.safetensors"
    given = scene.mixture, scene.filters if case.informed else None
    layer = trained(case.layer(learnable=True), *given)
    layer.save_weights(path)
    with torch.no_grad():
        expected, deployed = layer(*given).sources, case.layer(weights=path)
        assert gap(deployed(*given).sources, expected) < 1e-5
        assert gap(case.layer(learnable=True)(*given).sources, expected) > 1e-4
    assert not any(x.requires_grad for x in deployed.parameters())


def test_the_file_serves_separate_batch_and_sweeps(cli, tmp_path):
    scene, path = toy_scene(), tmp_path / "mine.safetensors"
    layer = torchsep.WidebandWGL(sample_rate=RATE, n_iter=3, learnable=True)
    trained(layer, scene.mixture, scene.filters).save_weights(path)
    expected = layer(scene.mixture, scene.filters).sources.detach()
    mixture, room = write_wav(tmp_path / "in/x.wav", scene.mixture), tmp_path / "room.npz"
    flags = "--method=wideband-wgl", "--set=n_iter=3", f"--set=weights={path}", "--filters", room
    write_room(room, scene.filters)
    assert cli("separate", mixture, *flags, "-o", tmp_path / "a")[0] == 0
    assert cli("batch", mixture.parent, *flags, "-o", tmp_path / "b")[0] == 0
    for folder in ("a", "b/x"):
        assert gap(read_sources(tmp_path / folder), expected) < 1e-5
    small = "scene.seconds=0.2", "scene.rt60=0", "n_mixtures=1", f"out={tmp_path}/c"
    sweep = "sweep", "-m", "method=wideband-wgl", "method.n_iter=3", f"method.weights=null,{path}"
    assert "Ran 2 of 2 jobs; 0 failed" in cli(*sweep, *small)[1]


@pytest.mark.parametrize(
    ("method", "options", "why"),
    [
        ("wideband-wgl", {"n_iter": 4}, "size mismatch for log_lam"),
        ("hybrid-wgl", {"n_iter": 3}, "is for wideband-wgl, not for hybrid-wgl"),
        ("unrolled", {}, "is for wideband-wgl, not for unrolled"),
        ("auto", {}, "is for wideband-wgl, not for auto"),
    ],
)
def test_a_file_for_another_method_or_size_is_refused(tmp_path, method, options, why):
    torchsep.WidebandWGL(sample_rate=RATE, n_iter=3, learnable=True).save_weights(tmp_path / "w")
    with pytest.raises(InputError, match=why):
        torchsep.create(method, sample_rate=RATE, weights=tmp_path / "w", **options)


def test_a_pickle_is_refused_and_a_layer_without_weights_says_so(tmp_path):
    torch.save({"log_lam": torch.zeros(3)}, tmp_path / "w.pt")
    with pytest.raises(InputError, match="save_weights"):
        torchsep.WidebandWGL(sample_rate=RATE, weights=tmp_path / "w.pt")
    with pytest.raises(InputError, match="learnable=True"):
        torchsep.WidebandWGL(sample_rate=RATE).save_weights(tmp_path / "w")


def test_separate_builds_its_layer_once_but_never_keeps_stale_weights(tmp_path, monkeypatch):
    scene, path = toy_scene(), tmp_path / "w.safetensors"
    layer = torchsep.WidebandWGL(sample_rate=RATE, n_iter=3, learnable=True)
    given = {"sample_rate": RATE, "method": "wideband-wgl", "n_iter": 3, "weights": path}
    built, create = [], registry.create_for
    monkeypatch.setattr(registry, "create_for", lambda *x: built.append(x) or create(*x))
    for _ in range(2):
        layer.log_lam.data += 1
        layer.save_weights(path)
        with torch.inference_mode():
            found = torchsep.separate(scene.mixture, scene.filters, **given).sources
        assert gap(found, layer(scene.mixture, scene.filters).sources.detach()) < 1e-5
        tracked = scene.mixture.clone().requires_grad_()
        torchsep.separate(tracked, scene.filters, **given).sources.norm().backward()
    assert len(built) == 2
