"""Learned PALM, and how `auto` treats filters that are not quite right."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve

import torchsep
from tests.support import RATE, best_snr, dense, gap, mix, snr, talker_noise, toy_scene, voices
from torchsep.algebra import real_at_the_ends
from torchsep.models import rirs as refit
from torchsep.models import weights
from torchsep.models.palm import Bands
from torchsep.models.rirs import Circle
from torchsep.operators import GaborFrame
from torchsep.simulation.rooms import responses
from torchsep.simulation.seating import random_seating


def circle_of(sources, filters, given=None):
    length = sources.shape[-1]
    true, known = (
        torch.fft.rfft(x, length)[None] for x in (filters, filters if given is None else given)
    )
    target = torch.fft.irfft((true * torch.fft.rfft(sources)).sum(2), length)
    return Circle(target, torch.ones_like(target[:, :1]), known, 1000, filters.shape[-1] / 1000)


@given(st.integers(0, 400), st.integers(20, 500))
def test_a_band_is_the_same_convolution(lowest, width):
    sources, filters = torch.randn(3, 4000).double(), torch.randn(2, 3, 30).double()
    band = circle_of(sources, filters).band(lowest, lowest + width)
    assert band.lowest_hz <= lowest
    assert band.lowest_hz + band.rate / 2 >= min(lowest + width, 500) - 0.5
    mixed = (band.response * torch.fft.rfft(band.cut(sources))).sum(2)
    assert gap(mixed[..., 1:-1], torch.fft.rfft(band.target)[..., 1:-1]) < 1e-9


@pytest.mark.parametrize("length", [8, 9])
def test_a_spectrum_with_real_ends_is_that_of_a_signal(length):
    spectrum = torch.randn(length // 2 + 1, dtype=torch.cdouble)
    expected = np.fft.rfft(np.fft.irfft(spectrum.numpy(), length))
    np.testing.assert_allclose(real_at_the_ends(spectrum, length), expected, atol=1e-12)


def test_the_refit_solves_its_weighted_least_squares():
    sources, filters = torch.randn(2, 200).double(), torch.randn(1, 2, 6).double()
    circle = circle_of(sources, filters, filters + 0.3 * torch.randn_like(filters))
    frame = GaborFrame(200, 8, dtype=torch.float64)
    step, doubt = refit.Refit(circle, frame, n_steps=60), torch.rand(1, 2, 5).double()
    found = step(circle.response, frame(sources[None]), doubt)

    def change(unknown):
        root = (step.envelope * doubt[:, None, :, None]).sqrt()
        return circle.spectra(step.lags.H(root * unknown))

    def heard(response):
        return frame(torch.fft.irfft((response * torch.fft.rfft(sources)).sum(2)))

    misfit = frame(circle.target) - heard(circle.response)
    root, like = refit._weights(misfit).sqrt(), step.envelope.to(torch.cdouble)
    matrix = dense(lambda unknown: root * heard(change(unknown)), like)
    right = matrix.T @ torch.view_as_real(root * misfit).flatten()
    best = torch.linalg.solve(matrix.T @ matrix + torch.eye(len(right)), right)
    assert gap(found, change(torch.view_as_complex(best.view(-1, 2)).view(like.shape))) < 1e-4


def test_filters_are_read_off_sources_and_their_images():
    sources, filters = torch.randn(2, 16000), torch.randn(2, 2, 20)
    circle = circle_of(sources, filters)
    images = torch.fft.irfft(circle.response * torch.fft.rfft(sources)).transpose(1, 2)
    found = circle.estimate_rirs(images, sources[None]).response
    cosines = (
        (found.conj() * circle.response).sum(1).real
        / found.norm(dim=1)
        / circle.response.norm(dim=1)
    )
    assert cosines.mean() > 0.99


@torch.no_grad()
def test_hints_add_to_a_solvers_guide():
    sources, solver = torch.randn(2, 2000), Bands().high
    circle, nothing = circle_of(sources, torch.randn(2, 2, 30)), torch.zeros(())
    plain, hinted = (
        solver(circle, sources[None], 2, hints=x).sources
        for x in ((), [nothing] * len(solver.band.windows_ms))
    )
    assert gap(hinted, plain) < 1e-6


def test_reordering_the_sources_reorders_the_output():
    scene, layer, order = toy_scene(2, 4), torchsep.LearnedPALM(sample_rate=RATE), [2, 0, 3, 1]
    moved = layer(scene.mixture, scene.filters[:, order]).sources
    assert gap(moved, layer(scene.mixture, scene.filters).sources[order]) < 1e-3


def test_weights_are_small_and_belong_to_one_method(tmp_path):
    assert weights.shipped("learned-palm").stat().st_size < 1e6
    scene, layer = toy_scene(), torchsep.LearnedPALM(sample_rate=RATE)
    layer.bands.high.steps *= 0.5
    layer.save(mine := tmp_path / "mine.safetensors")
    given, expected = (scene.mixture, scene.filters), layer(scene.mixture, scene.filters).sources
    own, shipped = (torchsep.Auto(sample_rate=RATE, weights=path).palm for path in (mine, None))
    assert gap(own(*given).sources, expected) < 1e-5
    assert gap(shipped(*given).sources, expected) > 1e-2
    with pytest.raises(torchsep.InputError, match="is for learned-palm, not for unrolled"):
        torchsep.Unrolled(sample_rate=RATE, weights=mine)


@pytest.fixture(scope="module")
def room(data):
    """Three voices, and their filters from where they sit and from 8 cm away."""
    seating = random_seating(np.random.default_rng(3), 3, 2, "line", 0.3, 1.1)
    here, there = (
        responses(seating.size, 0.25, seating.mics, seating.sources + move, RATE, 40)
        for move in (0, np.array([0.05, -0.05, 0.04]))
    )
    return mix(voices(data, 3, 5, RATE), here), torch.from_numpy(there)


def images_snr(scene, mixture, filters, **options):
    out = torchsep.separate(mixture, filters, sample_rate=RATE, **options)
    return snr(scene.images[:, 0], out.images[:, 0])


def test_auto_corrects_the_filters_of_talkers_who_moved_and_leaves_exact_ones(room):
    scene, moved = room
    trusting = images_snr(scene, scene.mixture, moved, exact_filters=True)
    both = torchsep.separate(scene.mixture, torch.stack([moved, scene.filters]), sample_rate=RATE)
    assert snr(scene.images[:, 0], both.images[0, :, 0]) > max(trusting + 5, 8)
    exact = torchsep.Unrolled(sample_rate=RATE)(scene.mixture, scene.filters)
    assert gap(both.sources[1], exact.sources) < 1e-3


def test_far_filters_are_about_as_good_as_none_and_give_dry_sources_in_order(room):
    scene, moved = room
    out = torchsep.separate(scene.mixture, moved, sample_rate=RATE)
    blind = torchsep.separate(scene.mixture, n_sources=3, sample_rate=RATE)
    truth = scene.images[:, 0]
    assert snr(truth, out.images[:, 0]) > max(12, best_snr(truth, blind.sources) - 1)
    assert torchsep.metrics.evaluate(scene.sources, out.sources).sdr.min() > 6
    assert ((out.sources.std(-1) / scene.sources.std(-1)).log().abs() < 0.7).all()


@pytest.mark.parametrize(("n_mics", "wrong"), [(2, False), (3, False), (2, True)])
def test_an_inverse_is_kept_for_any_sources_unless_it_leaks(n_mics, wrong):
    scene = reverberant(n_mics, 2)
    if not wrong:  # no network has anything to go by in these
        scene = mix(np.random.default_rng(1).standard_normal((2, 2 * RATE)), scene.filters.numpy())
    given = scene.mixture, scene.filters * (1 + 0.3 * wrong * torch.randn_like(scene.filters))
    found, inverse = (
        torchsep.separate(*given, sample_rate=RATE, exact_filters=x) for x in (False, True)
    )
    gain = snr(scene.images, found.images) - snr(scene.images, inverse.images)
    assert gain > 3 if wrong else gain == 0


def test_auto_takes_swapped_channels_in_the_order_that_fits(room):
    scene, _ = room
    with pytest.warns(torchsep.SeparationWarning, match="in the order 1,0"):
        out = torchsep.separate(scene.mixture.flip(0), scene.filters, sample_rate=RATE)
    assert snr(scene.images[:, 0], out.images[:, 1]) > 15


def reverberant(n_mics, n_sources=3, seed=1):
    rng = np.random.default_rng(seed)
    filters = rng.standard_normal((n_mics, n_sources, 900)) * np.exp(-np.arange(900) / 200)
    return mix(talker_noise(rng, n_sources, 4 * RATE), filters)


@pytest.mark.parametrize("order", [(1, 0), (2, 0, 1), (0, 1, 5, 3, 4, 2, 6), (2, 3, 4, 5, 0, 1)])
def test_the_order_that_is_named_is_the_one_that_fits(order):
    scene = reverberant(len(order))
    recorded = scene.mixture[np.argsort(order)]
    assert torch.equal(recorded[list(order)], scene.mixture)
    with pytest.warns(torchsep.SeparationWarning, match=f"order {','.join(map(str, order))} "):
        torchsep.Duet(sample_rate=RATE)(recorded, scene.filters)


def test_filters_of_another_room_get_a_warning_and_the_blind_result():
    mixture, other = reverberant(2, 2).mixture, reverberant(2, 2, seed=2).filters
    with pytest.warns(torchsep.SeparationWarning, match="another room"):
        out = torchsep.separate(mixture, other, sample_rate=RATE)
    blind = torchsep.separate(mixture, sample_rate=RATE, n_sources=2, denoise=True)
    assert snr(blind.images, out.images) > 10


def junk(scene):
    """Filters as least squares leaves them, had the sources nothing below 90 Hz."""
    rng, taps = np.random.default_rng(1), scene.filters.shape[-1]
    spectra = np.fft.rfft(rng.standard_normal(scene.filters.shape))
    low = np.fft.irfft(spectra * (np.fft.rfftfreq(taps, 1 / RATE) < 60), taps) * np.hanning(taps)
    gains = 10 ** rng.uniform(0.7, 1.3, (scene.filters.shape[1], 1))
    return scene.filters + torch.tensor(gains * low / low.std()).float() * scene.filters.std()


@pytest.mark.parametrize(
    "method", ["duet", "narrowband-lasso", "ctf-lasso", "wideband-lasso", "hybrid-wgl", "unrolled"]
)
def test_a_quiet_microphone_an_offset_and_junk_cost_little(room, method):
    high_pass = np.fft.fftshift(np.fft.irfft(np.clip(np.arange(257) - 6, 0, 3) / 3)) * np.hanning(
        512
    )
    sources = fftconvolve(room[0].sources[:, : 3 * RATE], high_pass[None], "same", axes=-1)
    scene, quiet = mix(sources, room[0].filters.numpy()), torch.tensor([[1], [0.01]])
    faults = {
        "none": (scene.mixture, scene.filters),
        "quiet": (scene.mixture * quiet, scene.filters * quiet[..., None]),
        "offset": (
            scene.mixture + scene.mixture.std() * torch.tensor([[2], [-0.5]]),
            scene.filters,
        ),
        "junk": (scene.mixture, junk(scene)),
    }
    mixtures, filters = (torch.stack(x) for x in zip(*faults.values(), strict=True))
    out = torchsep.separate(mixtures, filters, sample_rate=RATE, method=method)
    scores = dict(zip(faults, (snr(scene.sources, x) for x in out.sources), strict=True))
    assert min(scores["quiet"], scores["offset"]) > scores["none"] - 0.3, scores
    assert scores["junk"] > scores["none"] - 1, scores
    assert gap(out.images[1] / quiet, out.images[0]) < 0.1
