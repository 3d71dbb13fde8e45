"""Stages of a user's own, and the record of those that ran."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

import torchsep
from tests.pipeline.routes import ANGLES, MODEL, room, routes
from tests.support import RATE, best_snr, gap, plane_waves, talker_noise, write_wav
from torchsep import InputError
from torchsep.pipeline import FastMNMF, RoomSeparator, WienerPostFilter


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.5))

    def forward(self, state):
        return replace(state, images=self.gain * state.images)


def auto(**options):
    return torchsep.create("auto", **{"sample_rate": RATE, "n_sources": 2} | options)


def test_a_users_stage_is_a_submodule_that_learns():
    mixture, layer = room(3, 2), auto(stages=[Gain()], denoise=True)
    start = auto(stages=[nn.Identity()], denoise=True)(mixture)
    out = layer(mixture)
    assert (start.stages, out.stages) == (["Identity"], ["Gain"])
    assert gap(2 * out.images.detach(), start.images) < 1e-6
    out.sources.square().sum().backward()
    (gain,) = (p for p in layer.parameters() if p.requires_grad)
    assert float(gain.grad) == pytest.approx(float(start.sources.square().sum()), 1e-4)
    assert "own_stages.0.gain" in layer.state_dict()
    assert layer.double().own_stages[0].gain.dtype == torch.float64


def test_the_models_stages_given_as_ones_own_give_the_default():
    mixture, stages = room(3, 2, 1), RoomSeparator(2, RATE).refinements
    with torch.no_grad():
        assert gap(auto(stages=stages)(mixture).images, auto()(mixture).images) < 1e-4


def test_the_public_stages_improve_on_the_initialisation():
    scene = plane_waves(talker_noise(np.random.default_rng(2), 2, 2 * RATE), ANGLES[:2], 3)[0]
    stages = [FastMNMF(128, 7), WienerPostFilter(64, 0.5)]
    first, found = (auto(stages=x)(scene.mixture).images for x in ([], stages))
    assert best_snr(scene.images, found) > best_snr(scene.images, first) + 3


def test_what_was_asked_for_follows_a_users_stages():
    given = routes()["turns"][0]
    out = auto(stages=[], dereverb=True)(given["mixture"], turns=given["turns"])
    assert out.stages == ["TurnGate", "Dereverberation"]


@pytest.mark.parametrize(
    "wrong", [lambda state: state.images, lambda x: replace(x, images=x.mixture)]
)
def test_a_stage_that_returns_something_else_is_named(wrong):
    class Mine(nn.Module):
        forward = staticmethod(wrong)

    with pytest.raises(InputError, match="the stage Mine must return a State"):
        auto(stages=[Mine()])(room(3, 2))


def test_each_item_has_its_own_record_in_the_shape_of_the_batch():
    call, speech = routes()["call"][0]["mixture"], room(2, 2)
    out = auto()(torch.stack([speech, call, speech])[:, None])
    assert out.stages == [[MODEL], [[]], [MODEL]]
    assert gap(out.images[2, 0], auto()(speech).images) < 1e-2


def test_set_reaches_an_option_and_the_result_records_it(cli, tmp_path):
    path = write_wav(tmp_path / "x.wav", room(2, 2, 1))
    command = "separate", path, "-o", tmp_path / "o"
    assert cli(*command, "--set", "config.wpe_iter=0")[0] == 0
    record = json.loads((tmp_path / "o/result.json").read_text())
    assert record["options"]["config"] == {"wpe_iter": 0}
    assert "config.wpe_iter'" in cli(*command, "--set", "config.wpe_itr=0")[2]


def test_a_sweep_varies_a_threshold(cli, tmp_path):
    small = "scene.n_sources=2", "scene.seconds=1", "scene.rt60=0", "n_mixtures=1", "blind=true"
    out = cli(
        "sweep",
        "-m",
        "method.config.sensor_noise=0.1,0.001",
        *small,
        f"out={tmp_path}",
    )[1]
    assert "Ran 2 of 2 jobs; 0 failed" in out
    one, other = (json.loads(path.read_text())["rows"] for path in tmp_path.glob("jobs/*.json"))
    assert one[0]["sdr"] != other[0]["sdr"]


@pytest.mark.parametrize(
    ("config", "message"),
    [({"wpe_itr": 1}, "did you mean 'config.wpe_iter'"), ({"least_gain": 2}, "least_gain is 2")],
)
def test_a_bad_threshold_is_named(config, message):
    with pytest.raises(InputError, match=message):
        auto(config=config)


def test_fastmnmf_takes_more_sources_than_microphones():
    out = auto(n_sources=3, stages=[FastMNMF(64, 2)], denoise=True)(room(2, 3))
    assert out.images.flatten(1).any(1).tolist() == [True] * 3
    assert gap(out.images.sum(0), room(2, 3)) < 0.1
