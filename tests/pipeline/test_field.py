"""Blind `auto` on arrays, in noise, and with faulty channels."""

import warnings
from functools import cache

import numpy as np
import pytest
import torch
from scipy.signal import resample

import torchsep
from tests.support import (
    RATE,
    best_snr,
    gap,
    mix,
    plane_waves,
    snr,
    talker_noise,
    tone_bursts,
)
from torchsep import SeparationWarning
from torchsep.frontend.clocks import Clocks
from torchsep.pipeline import State, WienerPostFilter, stages

ANGLES = np.array([0.3, 2.0, 4.2])
NO_VOICES = {"keep": "all"}  # bursts of noise only resemble speech
pytestmark = pytest.mark.filterwarnings("error::torchsep.SeparationWarning")


@cache
def room(n_mics=4, n_sources=2, hiss=0.01, seconds=4):
    sources = talker_noise(np.random.default_rng(2), n_sources, seconds * RATE)
    return plane_waves(sources, ANGLES[:n_sources], n_mics, hiss=hiss)


def blind(mixture, n_sources=2, **options):
    return torchsep.separate(mixture, n_sources=n_sources, sample_rate=RATE, **options)


def on_another_clock(signal, late, ppm):
    """(..., time) by SciPy's resampling and linear interpolation."""
    length = signal.shape[-1]
    fine = resample(signal.numpy(), 16 * length, axis=-1).reshape(-1, 16 * length)
    times = 16 * (np.arange(length) - late) / (1 + ppm * 1e-6)
    moved = [np.interp(times, np.arange(16 * length), row, 0, 0) for row in fine]
    return torch.tensor(np.reshape(moved, signal.shape)).float()


def test_three_bursts_of_noise_are_found_without_a_warning():
    assert blind(room(3, 3)[0].mixture, 3).sources.any(-1).all()


@pytest.mark.parametrize(("n_mics", "n_sources", "ref_mic"), [(3, 3, 0), (5, 2, 3), (16, 3, 1)])
def test_tdoas_are_the_delays_of_each_image(n_mics, n_sources, ref_mic):
    scene, delays = room(n_mics, n_sources)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "1 of the 3 sources that were asked for")
        out = blind(scene.mixture, n_sources, ref_mic=ref_mic)
    order = torchsep.metrics.evaluate(
        scene.images[:, ref_mic], out.sources, permute=True
    ).permutation
    np.testing.assert_allclose(out.tdoas[order], delays - delays[:, [ref_mic]], atol=1e-5)
    assert snr(scene.images, out.images[order]) > 16
    assert (out.noise, out.counts, out.activity) == (None, None, None)


@pytest.mark.parametrize(("n_mics", "n_sources"), [(4, 1), (4, 2), (2, 1), (2, 2)])
def test_denoise_keeps_the_noise_apart_and_loses_nothing(n_mics, n_sources):
    scene, _ = room(n_mics, n_sources, hiss=0.5)
    plain, clean = (
        blind(scene.mixture, n_sources, denoise=on, **NO_VOICES) for on in (False, True)
    )
    assert gap(plain.images.sum(0), scene.mixture) < 1e-5
    assert gap(clean.images.sum(0) + clean.noise, scene.mixture) < 1e-5
    assert torch.equal(clean.sources, clean.images[:, 0])
    assert best_snr(scene.images, clean.images) > best_snr(scene.images, plain.images) + 0.5
    assert snr(scene.mixture - scene.images.sum(0), clean.noise) > 3


def test_a_steady_source_is_not_taken_for_noise_by_the_last_stage():
    images = torch.randn(1, 1, 2, 4 * RATE)
    assert gap(WienerPostFilter()(State.of(images[:, 0], RATE)).images, images) < 0.05


def test_more_microphones_do_no_harm():
    scores = []
    for n_mics in (3, 6, 16):
        scene, _ = room(n_mics, hiss=0.3)
        scores.append(best_snr(scene.images[:, 0], blind(scene.mixture, denoise=True).sources))
    assert scores == sorted(scores)


@pytest.mark.parametrize("method", ["auto", "auxiva", "c-palm"])
def test_a_dead_first_channel_gives_way_to_a_live_one(method):
    scene, _ = room(4)
    with pytest.warns(SeparationWarning, match="channel 0 is dead.*channel 1 is the reference"):
        out = blind(scene.mixture * torch.tensor([[0], [1], [1], [1]]), method=method)
    assert torch.equal(out.sources, out.images[:, 1])
    assert out.sources.norm() > 0.3 * scene.images[:, 1].norm()
    if method == "auto":
        assert best_snr(scene.images[:, 1], out.sources) > 20
        assert out.tdoas.isnan().tolist() == [[True, False, False, False]] * 2


@pytest.mark.parametrize("level", [1e-3, 1])
def test_a_hissing_channel_is_left_out_of_its_own_item(level):
    scene, _ = room(4)
    hissing = scene.mixture.clone()
    hissing[2] = level * hissing.std() * torch.randn(hissing.shape[1])
    with pytest.warns(SeparationWarning, match="channel 2 is dead or noise only") as caught:
        out = blind(torch.stack([hissing, scene.mixture]))
    assert len(caught) == 1
    assert gap(out.images[0].sum(0), hissing) < 1e-5
    without = best_snr(scene.images[:, 0], blind(scene.mixture[[0, 1, 3]]).sources)
    assert best_snr(scene.images[:, 0], out.sources[0]) > without - 1
    assert out.tdoas[1].isfinite().all()


@pytest.mark.parametrize(
    ("late", "ppm", "message"),
    [
        (400, 0, r"50\.\d ms late"),
        (0, 20, r"drifts by (19|20)\.\d"),
        (-900, -50, "early and drifts"),
    ],
)
@pytest.mark.parametrize("chunk_seconds", [None, 6])
def test_another_recorder_is_aligned_and_comes_back_on_its_own_clock(
    late, ppm, message, chunk_seconds
):
    sources = resample(talker_noise(np.random.default_rng(2), 2, 8 * RATE), 10 * RATE, axis=1)
    scene, _ = plane_waves(sources, ANGLES[:2], 2, hiss=0.03)
    mixture, images = scene.mixture.clone(), scene.images.clone()
    mixture[1], images[:, 1] = (on_another_clock(x, late, ppm) for x in (mixture[1], images[:, 1]))
    given = {"sample_rate": RATE, "n_sources": 2, "chunk_seconds": chunk_seconds}
    with pytest.warns(SeparationWarning, match=message):
        out = torchsep.separate_in_chunks(mixture, **given)
    inner = slice(1000, -1000)  # at its ends, only one recorder was running
    synchronous = torchsep.separate_in_chunks(scene.mixture, **given).images
    goal = best_snr(scene.images[..., inner], synchronous[..., inner]) - 2
    assert best_snr(images[..., inner], out.images[..., inner]) > goal
    assert gap(out.images.sum(0), mixture) < 1e-5


def test_moving_a_channel_agrees_with_scipy():
    signal = torch.tensor(tone_bursts(np.random.default_rng(1), 1, RATE)).float()
    clocks = Clocks.of(torch.tensor([[[12.3]]]), torch.tensor([[[150e-6]]]))
    assert snr(on_another_clock(signal, 12.3, 150), clocks.inverse.align(signal[None])[0]) > 40


def test_an_inverted_microphone_changes_only_its_own_sign():
    mixture, signs = room(4)[0].mixture, torch.tensor([[1], [1], [-1], [1]])
    assert gap(blind(mixture * signs).images, blind(mixture).images * signs) < 1e-3


@pytest.mark.parametrize("method", ["auto", "stereo-mp"])
def test_so_does_an_inverted_channel_of_a_panned_mix(method):
    pans, signs = np.array([0.3, 0.8, 1.3]), torch.tensor([[1], [-1]])
    scene = mix(
        tone_bursts(np.random.default_rng(1), 3, RATE),
        np.array([np.cos(pans), np.sin(pans)])[..., None],
    )
    plain, inverted = (blind(scene.mixture * x, None, method=method) for x in (1, signs))
    np.testing.assert_allclose(inverted.pans, pans, atol=0.02)
    assert gap(inverted.images, plain.images * signs) < 1e-4
    if method == "stereo-mp":
        assert snr(scene.mixture * signs, inverted.atoms.synthesise(RATE)) > 10


def test_recomputing_the_stages_saves_memory_and_keeps_the_gradient(monkeypatch):
    def run(checkpoint):
        mixture, held = room(3, seconds=1)[0].mixture.double().requires_grad_(), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: held.append(x.numel()) or x, lambda x: x
        ):
            loss = blind(mixture, checkpoint=checkpoint).sources.square().sum()
        return sum(held), torch.autograd.grad(loss, mixture)[0]

    (saved, found), (_, nested) = run(False), run(True)
    monkeypatch.setattr(stages, "recomputed", lambda stage, state: stage(state))
    plain, expected = run(False)
    assert saved < plain / 3
    assert max(gap(found, expected), gap(nested, expected)) < 1e-6


def test_a_panned_mix_is_told_under_torch_compile_too():
    pans = np.array([0.3, 0.8, 1.3])
    mixture = torch.tensor(
        np.array([np.cos(pans), np.sin(pans)]) @ tone_bursts(np.random.default_rng(1), 3, 2400)
    ).float()
    layer = torchsep.Auto(sample_rate=RATE)
    assert gap(torch.compile(layer, backend="eager")(mixture).images, layer(mixture).images) < 1e-3


def test_a_dc_offset_is_noise():
    mixture = room(4)[0].mixture
    offset = 3 * mixture.std() * torch.tensor([[1], [-0.5], [0.2], [2]])
    found, expected = (blind(x, denoise=True) for x in (mixture + offset, mixture))
    assert best_snr(expected.images, found.images) > 30


def test_digital_silence_does_not_hide_the_noise():
    scene, _ = room(4, hiss=0.3)
    padded = torch.nn.functional.pad(scene.mixture, (4 * RATE, 0))
    found, plain = (blind(x, denoise=True, **NO_VOICES).images for x in (padded, scene.mixture))
    assert best_snr(scene.images, found[..., 4 * RATE :]) > best_snr(scene.images, plain) - 2
