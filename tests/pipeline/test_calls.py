"""Calls, lapel microphones, and recorders that differ."""

import json
from functools import cache

import numpy as np
import pytest
import torch

import torchsep
from tests.pipeline.routes import ANGLES, room
from tests.support import (
    RATE,
    best_snr,
    gap,
    mix,
    plane_waves,
    read_sources,
    snr,
    talker_noise,
    tone_bursts,
    write_wav,
)
from torchsep import SeparationWarning
from torchsep.frontend.clocks import find_clocks

pytestmark = pytest.mark.filterwarnings("error::torchsep.SeparationWarning")
TURNS = [("ab"[n % 2], 2 * n, 2 * n + 2) for n in range(4)]


def blind(mixture, **options):
    return torchsep.separate_in_chunks(mixture, sample_rate=RATE, **options)


@cache
def parties():
    gates = torchsep.Turns.of(TURNS).activity(800).repeat_interleave(RATE // 100, 1).numpy()
    voices = talker_noise(np.random.default_rng(1), 2, 8 * RATE)
    return gates * (voices + 0.1 * np.random.default_rng(2).standard_normal(voices.shape))


def lapels(gains=(1, 1)):
    filters = np.zeros((2, 2, 40))
    filters[0, 0, 0] = filters[1, 1, 0] = 1
    filters[0, 1, 30], filters[1, 0, 25] = 0.2, 0.2
    return mix(parties(), filters * np.reshape(gains, (2, 1, 1)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_sources": "auto", "dereverb": True},
        {"n_sources": "auto", "chunk_seconds": 3},
        {"turns": TURNS},
        {"turns": TURNS, "chunk_seconds": 2},
        {"method": "auxiva"},
    ],
)
def test_each_party_to_a_call_comes_out_whole_at_its_own_level(tmp_path, options):
    voices = parties() * [[0.2], [0.05]]
    call = torchsep.load(write_wav(tmp_path / "call.wav", voices, subtype="ULAW"))[0]
    with pytest.warns(SeparationWarning, match="taken at its nearest") as caught:
        out = blind(call, **options)
    assert (len(caught), sorted(out.ref_mics.tolist())) == (1, [0, 1])
    assert min(snr(x, y) for x, y in zip(voices, out.sources[out.ref_mics], strict=True)) > 30


@pytest.mark.parametrize("gains", [(1, 1), (30, 1), (1, 30)])
@pytest.mark.parametrize("method", ["auto", "auxiva"])
def test_the_nearest_microphone_does_not_depend_on_the_gains(gains, method):
    scene = lapels(gains)
    out = blind(scene.mixture, method=method, ref_mic="nearest")
    assert sorted(out.ref_mics.tolist()) == [0, 1]
    assert torch.equal(out.sources, out.images[[0, 1], out.ref_mics])
    assert snr(scene.images[[0, 1], [0, 1]], out.sources[out.ref_mics]) > 20


@pytest.mark.parametrize("dereverb", [False, True])
def test_a_speaker_keeps_a_microphone_through_chunks_in_which_they_are_alone(dereverb):
    scene = lapels()
    out = blind(scene.mixture, turns=TURNS, chunk_seconds=2, ref_mic="nearest", dereverb=dereverb)
    assert out.ref_mics.tolist() == [0, 1]
    assert snr(scene.images[[0, 1], [0, 1]], out.sources) > 8


def test_a_number_is_obeyed_and_the_flag_is_recorded(cli, tmp_path):
    path = write_wav(tmp_path / "x.wav", lapels().mixture)
    for flag, mics in (("0", [0, 0]), ("nearest", [0, 1])):
        assert cli("separate", path, "--ref-mic", flag, "-o", tmp_path / flag)[::2] == (0, "")
        assert sorted(json.loads((tmp_path / flag / "result.json").read_text())["ref_mics"]) == mics


def test_a_source_panned_hard_right_is_not_silent():
    pans, rng = np.array([0.2, 0.8, np.pi / 2]), np.random.default_rng(1)
    scene = mix(tone_bursts(rng, 3, RATE), np.array([np.cos(pans), np.sin(pans)])[..., None])
    with pytest.warns(SeparationWarning, match="taken at its nearest"):
        out = blind(scene.mixture)
    assert snr(scene.images[2, 1], out.sources[2]) > 15


@pytest.mark.parametrize(("delays", "late"), [((70, -60), 0), ((150, 30), 0), ((161, 158), 1)])
def test_an_offset_is_a_delay_that_all_sources_share(delays, late):
    filters = np.eye(400)[[[200, 200], 200 + np.array(delays)]]
    mixture = mix(parties(), filters).mixture[None]
    assert int(find_clocks(mixture / mixture.std(), 0, RATE).off.sum()) == late


def test_a_talker_who_shifts_in_a_seat_is_no_drift():
    noise = np.random.default_rng(1).standard_normal(8 * RATE)
    lags = np.repeat([0, 0, 1, 1, 1, 2, 2, 2], RATE)
    mixture = torch.tensor(np.array([noise, noise[np.arange(8 * RATE) - lags]])).float()
    assert not find_clocks(mixture[None], 0, RATE).drifts.any()


def test_a_quiet_channel_changes_only_its_own_level():
    mixture, gains = room(3, 2, 3), torch.tensor([[1], [0.1], [1]])
    found, plain = (blind(x, n_sources=2).images for x in (mixture * gains, mixture))
    assert best_snr(plain * gains, found) > 30


@pytest.mark.parametrize("n_mics", [2, 4])
def test_recorders_that_stop_seconds_apart_are_padded_and_lose_little(cli, tmp_path, n_mics):
    sources = talker_noise(np.random.default_rng(2), 2, 6 * RATE)
    scene = plane_waves(sources, ANGLES[:2], n_mics, hiss=0.1)[0]
    parts = scene.mixture[:-1], scene.mixture[-1:, : 4 * RATE]
    paths = [write_wav(tmp_path / f"{n}.wav", x) for n, x in enumerate(parts)]
    status, _, error = cli("separate", *paths, "--sources=2", "-o", tmp_path / "o")
    found, whole = read_sources(tmp_path / "o"), blind(scene.mixture, n_sources=2).sources
    assert (status, "2.00 s shorter" in error) == (0, True)
    assert gap(found.sum(0), scene.mixture[0]) < 1e-4
    truth = scene.images[:, 0, : 4 * RATE]
    assert best_snr(truth, found[:, : 4 * RATE]) > best_snr(truth, whole[:, : 4 * RATE]) - 3


def test_32_microphones():
    scene = plane_waves(talker_noise(np.random.default_rng(2), 2, 2 * RATE), ANGLES[:2], 32)[0]
    assert best_snr(scene.images[:, 0], blind(scene.mixture, n_sources=2).sources) > 15


def test_clipping_is_told_and_a_loud_tone_is_not_clipped():
    mixture = room(2, 2)
    top = float(mixture.abs().quantile(0.97))
    with pytest.warns(SeparationWarning, match="clipped"):
        blind(mixture.clamp(-top, top), method="auxiva")
    tones = torch.sin(torch.arange(RATE) * torch.tensor([[0.0123], [0.31]]))
    blind(tones, method="auxiva", ref_mic=0)


def test_more_than_eight_are_counted_and_the_limit_is_told():
    gates = np.arange(30 * RATE) // (3 * RATE) == np.arange(10)[:, None]
    sources = gates * talker_noise(np.random.default_rng(1), 10, 30 * RATE)
    mixture = plane_waves(sources, np.arange(10) * 0.628, 6, radius=0.15)[0].mixture
    given = {"n_sources": "auto", "keep": "all", "stages": []}
    assert int(blind(mixture, **given).counts) in (9, 10)
    with pytest.warns(SeparationWarning, match="3 sources were found, which is the limit"):
        blind(mixture[:, : 12 * RATE], config={"most_sources": 3}, **given)
