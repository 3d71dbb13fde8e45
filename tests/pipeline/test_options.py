"""Each field of `Config` changes a result."""

from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest
import torch

import torchsep
from tests.pipeline.routes import in_turns, room, routes
from tests.pipeline.test_linking import segment
from tests.support import RATE, talker_noise
from torchsep.frontend.linking import link
from torchsep.pipeline import Config, FastMNMF, WienerPostFilter

pytestmark = pytest.mark.filterwarnings("ignore::torchsep.SeparationWarning")


class WholeMixture(torch.nn.Module):
    def forward(self, state):
        return replace(state, images=state.mixture.unsqueeze(1).expand_as(state.images))


@cache
def inputs(name):
    """The arguments of `separate`. Where the first images show an option, no stage runs."""
    given, clip = {k: x for k, (x, _) in routes().items()}, room(3, 2, 1, hiss=0.2)
    mixture, turns = in_turns(3, 3)
    early, late = talker_noise(np.random.default_rng(1), 2, 2 * RATE) * np.repeat(
        np.eye(2), RATE, 1
    )
    late_start = torch.tensor(np.array([early + 0.1 * late, late])).float()
    first = {"stages": [], "n_sources": 2, "denoise": True}
    return {
        "room": first | {"mixture": room(3, 2, 2)},
        "named": first | {"mixture": clip, "voices": {"ann": mixture[0]}, "only": True},
        "uneven": first | {"mixture": clip * torch.tensor([[1], [0.3], [1]])},
        "directional": first
        | {"mixture": room(3, 2, 1) + torch.tensor([[0], [0], [2]]) * room(3, 1, 1)},
        "model": {"mixture": clip, "n_sources": 2},
        "classical": {
            "mixture": clip,
            "n_sources": 2,
            "stages": [FastMNMF(64, 2)],
        },
        "noisy": first | {"mixture": clip, "stages": [WholeMixture(), WienerPostFilter()]},
        "counted": {"mixture": mixture, "n_sources": "auto", "stages": []},
        "turns": {
            "mixture": mixture,
            "turns": [(x.speaker, x.start + 0.2, x.end) for x in turns],
            "stages": [],
        },
        "late start": first | {"mixture": late_start},
        "long": {"mixture": mixture, "n_sources": "auto", "chunk_seconds": 30, "stages": []},
        "filters": {k: given["exact"][k] for k in ("mixture", "filters")},
        "wrong filters": {k: given["far"][k] for k in ("mixture", "filters")} | {"stages": []},
        "panned": {"mixture": given["panned"]["mixture"], "stages": []},
    }[name]


@cache
def result(name, **config):
    if name in ("voices", "places"):
        other = segment(
            9, 17, place=(0.3, 0.95), voice=(0.9, 0.44) if name == "voices" else (0.5, 0.87)
        )
        return torch.zeros(len(link([segment(0, 8), other], None, "auto", Config(**config))[0]))
    given = inputs(name)
    separate = torchsep.separate_in_chunks if "chunk_seconds" in given else torchsep.separate
    return separate(**given, sample_rate=RATE, config=config).sources


CHANGES = {
    "panned_phase": ("panned", 0),
    "call_leak_db": ("late start", 99),
    "uneven_gain_db": ("uneven", 20),
    "far_mic_db": ("directional", 0),
    "far_pan_db": ("panned", 0),
    "wpe_iter": ("room", 0),
    "spare_classes": ("room", 0),
    "noise_gate": ("room", 1e4),
    "most_channels": ("room", 2),
    "sensor_noise": ("model", 0.1),
    "least_presence": ("counted", 1),
    "usual_sources": ("counted", 2),
    "most_sources": ("counted", 2),
    "longest_pause": ("counted", 0),
    "turn_error": ("turns", 0),
    "before_turn": ("turns", 0.5),
    "after_turn": ("turns", 0.5),
    "survey_after": ("long", 1),
    "same_place": ("places", 0.1),
    "same_voice": ("voices", 0.9),
    "known_voice": ("named", 1),
    "nmf_bases": ("classical", 2),
    "least_gain": ("noisy", 1),
    "inexact_filters": ("filters", 1e-9),
    "far_filters": ("wrong filters", 1e9),
    "noisy_filters": ("filters", 1e-9),
}


@pytest.mark.parametrize("field", [field.name for field in fields(Config)])
def test_each_field_changes_a_result(field):
    name, value = CHANGES[field]
    usual, changed = result(name), result(name, **{field: value})
    assert usual.shape != changed.shape or (usual - changed).norm() > 1e-5 * usual.norm()


def test_keep_does_not_turn_off_the_tracking_of_walkers():
    given = inputs("room") | {"sample_rate": RATE, "keep": "all"}
    still, tracked = (torchsep.separate(**given, moving=x).sources for x in (False, True))
    assert not torch.allclose(still, tracked, atol=1e-3)
