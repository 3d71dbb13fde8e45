import numpy as np
import pytest
import torch

import torchsep
from tests.support import (
    RATE,
    best_snr,
    gap,
    mix,
    read_sources,
    snr,
    tone_bursts,
    toy_scene,
    write_room,
    write_wav,
)
from torchsep.jobs.chunks import plan_chunks


def long_scene(seconds, n_sources=3, taps=400):
    rng = np.random.default_rng(1)
    sources = np.concatenate([tone_bursts(rng, n_sources, RATE) for _ in range(seconds)], -1)
    return mix(sources, toy_scene(2, n_sources, taps=taps).filters.numpy())


@pytest.mark.parametrize("method", ["wideband-lasso", "auto"])
def test_known_filters_lose_nothing_and_leave_no_seam(method):
    scene = long_scene(9)
    given, shares = {"sample_rate": RATE, "method": method}, []
    whole = torchsep.separate(scene.mixture, scene.filters, **given)
    parts = torchsep.separate_in_chunks(
        scene.mixture, scene.filters, chunk_seconds=3, progress=shares.append, **given
    )
    assert snr(scene.sources, parts.sources) > snr(scene.sources, whole.sources) - 0.2
    assert snr(scene.images, parts.images) > snr(scene.images, whole.images) - 0.2
    errors = [
        (x.sources - scene.sources).square().sum(0).view(-1, 800).sum(1) for x in (parts, whole)
    ]
    assert (errors[0] < 2 * errors[1] + errors[1].mean()).all()
    assert (shares, shares[-1]) == (sorted(shares), 1)


@pytest.mark.parametrize("length", [16001, 21373, 40000])
def test_chunks_join_to_the_sample(length):
    mixture = torch.randn(2, length)
    out = torchsep.separate_in_chunks(
        mixture,
        torch.eye(2)[..., None],
        sample_rate=RATE,
        method="narrowband-l1",
        n_iter=1,
        chunk_seconds=2,
    )
    assert (out.sources - mixture).abs().max() < 1e-3


@pytest.mark.parametrize("method", ["auxiva", "auto"])
def test_blind_sources_keep_their_place_through_silence(method):
    rng = np.random.default_rng(1)
    levels = np.repeat(rng.uniform(0, 1, (2, 300)) ** 4, 800, 1)
    levels[0, : 7 * RATE] = levels[:, 12 * RATE : 18 * RATE] = levels[1, 22 * RATE :] = 0
    scene = mix(
        levels * rng.standard_normal(levels.shape), toy_scene(2, 2, taps=100).filters.numpy()
    )
    given = {"sample_rate": RATE, "method": method, "n_sources": 2}
    parts = torchsep.separate_in_chunks(scene.mixture, chunk_seconds=10, **given)
    assert best_snr(scene.images, parts.images) > 15


def test_the_size_of_a_chunk_does_not_grow_with_the_recording():
    method, filters = torchsep.Auto(sample_rate=48000), torch.ones(2, 4, 9000)
    sizes = [
        plan_chunks(method, 2, minutes * 60 * 48000, filters, None).size for minutes in (2, 20, 600)
    ]
    assert max(sizes) < 1.2 * min(sizes) < 20 * 48000


def test_the_command_streams_what_the_function_returns(cli, tmp_path):
    scene = long_scene(5)
    files = (
        write_wav(tmp_path / "x.wav", scene.mixture),
        "--filters",
        write_room(tmp_path / "r.npz", scene.filters),
    )
    assert (
        cli("separate", *files, "--method=duet", "--chunk-seconds=2", "--out", tmp_path / "out")[0]
        == 0
    )
    expected = torchsep.separate_in_chunks(
        scene.mixture, scene.filters, sample_rate=RATE, method="duet", chunk_seconds=2
    )
    assert gap(read_sources(tmp_path / "out"), expected.sources) < 1e-5


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 48000])
def test_the_chunks_of_a_conversation_are_hardly_padded(rate):
    method = torchsep.Auto(sample_rate=rate, n_sources="auto")
    turns = torchsep.Turns.of([("a", 0, 1)])
    size = plan_chunks(method, 4, 3600 * rate, None, None, turns).size
    assert size <= method.working_length(size, None) < 1.01 * size
