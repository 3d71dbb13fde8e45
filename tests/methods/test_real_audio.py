"""Floors on real speech, a little under what each method scores."""

import numpy as np
import pytest

import torchsep
from tests.support import mix, voices
from torchsep.experiments.rooms import simulate_room
from torchsep.metrics import evaluate


@pytest.mark.parametrize(
    ("method", "floor"),
    [
        ("duet", 3.1),
        ("narrowband-lasso", 2.4),
        ("ctf-lasso", 6.6),
        ("wideband-lasso", 7.8),
        ("hybrid-wgl", 9.1),
        ("auto", 14.5),
    ],
)
def test_four_voices_with_known_filters(data, method, floor):
    scene = mix(voices(data, 4, 4, 11025), simulate_room(np.random.default_rng(1), 11025, 4))
    out = torchsep.separate(scene.mixture, scene.filters, sample_rate=11025, method=method)
    assert evaluate(scene.sources, out.sources).sdr.mean() > floor


@pytest.mark.parametrize(
    ("method", "n_sources", "floor"), [("auto", 2, 15), ("auto", 3, 6), ("c-palm", 2, 10.5)]
)
def test_blind_in_a_measured_room(data, method, n_sources, floor):
    filters = np.load(data / "rooms/surrey_room_a.npz")["filters"][:, [8, 28, 18][:n_sources]]
    scene = mix(voices(data, n_sources, 7, 16000, first=4), filters)
    out = torchsep.separate(scene.mixture, n_sources=n_sources, sample_rate=16000, method=method)
    assert evaluate(scene.images[:, 0], out.sources, permute=True).sdr.mean() > floor


@pytest.mark.parametrize(("method", "floor"), [("stereo-mp", 12), ("assd", 2), ("ksvd", 8)])
def test_two_voices_told_apart_by_delay(data, method, floor):
    filters = np.eye(21)[[[11, 11], [0, 20]]]
    scene = mix(voices(data, 2, 2.5, 16000, first=8), filters)
    out = torchsep.separate(scene.mixture, sample_rate=16000, method=method)
    assert out.delays.tolist() == [-11, 9]
    assert evaluate(scene.images[:, 0], out.sources).sdr.mean() > floor
