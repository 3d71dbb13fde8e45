import pytest
import safetensors.torch
import torch

import torchsep
from tests.support import RATE, gap, toy_scene
from torchsep.models.weights import shipped


def test_reordering_the_sources_reorders_the_output():
    scene, layer = toy_scene(2, 4), torchsep.Unrolled(sample_rate=RATE)
    order = [2, 0, 3, 1]
    moved = layer(scene.mixture, scene.filters[:, order]).sources
    assert gap(moved, layer(scene.mixture, scene.filters).sources[order]) < 1e-3


def test_the_shipped_weights_are_small():
    assert shipped("unrolled").stat().st_size < 1e6


@pytest.mark.parametrize("method", ["unrolled", "auto"])
def test_a_users_own_weights_are_used(tmp_path, method):
    scene, layer = toy_scene(), torchsep.Unrolled(sample_rate=RATE)
    layer.high.steps *= 0.5
    layer.save(tmp_path / "mine.safetensors")
    own, shipped = (
        torchsep.separate(
            scene.mixture, scene.filters, sample_rate=RATE, method=method, weights=path
        )
        for path in (tmp_path / "mine.safetensors", None)
    )
    assert gap(own.sources, layer(scene.mixture, scene.filters).sources) < 1e-5
    assert gap(own.sources, shipped.sources) > 1e-2


def test_other_files_are_refused(tmp_path):
    torch.save({"a": torch.ones(1)}, tmp_path / "pickle")
    safetensors.torch.save_file({"a": torch.ones(1)}, tmp_path / "foreign")
    newer = {"format": "torchsep-unrolled", "version": "99"}
    safetensors.torch.save_file({"a": torch.ones(1)}, tmp_path / "newer", newer)
    faults = {
        "pickle": "cannot use",
        "foreign": "other model",
        "newer": "upgrade",
        "absent": "No such",
    }
    for name, message in faults.items():
        with pytest.raises(torchsep.InputError, match=message):
            torchsep.Unrolled(sample_rate=RATE, weights=tmp_path / name)
