"""Inputs that break comparable tools, for every method."""

import numpy as np
import pytest
import torch

import torchsep
from tests.methods.cases import cases, differentiable, every_method, informed
from tests.support import RATE, gap, snr, toy_scene
from torchsep import InputError, SeparationWarning

pytestmark = pytest.mark.filterwarnings("ignore::torchsep.SeparationWarning")


@every_method
def test_silence_stays_silent_and_spares_the_batch(case):
    scene = toy_scene(n_sources=case.n_sources)
    mixture = scene.mixture.double()
    out = case(torch.stack([torch.zeros_like(mixture), mixture]), scene.filters)
    assert not out.sources[0].any()
    assert not out.images[0].any()
    assert gap(out.sources[1], case(mixture, scene.filters).sources) < 1e-6


@every_method
def test_a_silent_stretch_is_silent(case):
    scene = toy_scene(n_sources=case.n_sources)
    mixture = torch.cat([scene.mixture, torch.zeros(2, 16000), scene.mixture], -1)
    sources = case(mixture, scene.filters).sources
    assert sources[:, 10000:11000].abs().max() < 1e-3 * sources.abs().max()


@differentiable
def test_gradients_are_finite_on_silence_and_denormals(case):
    scene = toy_scene(n_sources=case.n_sources)
    gains = torch.tensor([0, 1e-40, 1e-22, 1, 1]).view(-1, 1, 1)
    mixture = scene.mixture * gains
    mixture[3, :, 500:], mixture[4, :, 500:] = 0, 1e-41
    given = [mixture.requires_grad_(), *[scene.filters.requires_grad_()] * case.informed]
    gradients = torch.autograd.grad(case(mixture, scene.filters).images.sum(), given)
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


@every_method
@pytest.mark.parametrize("second", [1, 0], ids=["identical", "dead"])
def test_one_live_channel_warns(case, second):
    scene = toy_scene(n_sources=case.n_sources)
    gains = torch.tensor([[1.0], [second]])
    with pytest.warns(SeparationWarning, match="nothing spatial"):
        out = case(scene.mixture[:1] * gains, scene.filters[:1] * gains[..., None])
    assert out.images.abs().max() < 20 * scene.mixture.abs().max()


@every_method
def test_an_empty_band_stays_empty(case):
    scene = toy_scene(n_sources=case.n_sources, length=1200)

    def at_48k(x):
        return torch.fft.irfft(torch.fft.rfft(x), 6 * x.shape[-1])

    faded = at_48k(scene.mixture) * torch.hann_window(7200)
    layer = case.layer(sample_rate=48000)
    sources = layer(faded, at_48k(scene.filters) if case.informed else None).sources
    spectrum = torch.fft.rfft(sources).abs().square()
    assert spectrum[:, 1200:].sum() < 0.02 * spectrum.sum()


@cases(lambda case: "stereo" not in case.method.needs)
@pytest.mark.parametrize(("n_mics", "n_sources"), [(3, 5), (4, 2), (2, 1)])
def test_any_number_of_microphones_and_sources(case, n_mics, n_sources):
    scene = toy_scene(n_mics, n_sources)
    if n_sources > n_mics and not case.method.underdetermined:
        with pytest.raises(InputError, match=r"5 sources with 3 microphones.*mnmf"):
            case(scene.mixture, scene.filters)
        return
    out = case(scene.mixture, scene.filters)
    assert (out.sources.shape, out.images.shape) == (scene.sources.shape, scene.images.shape)
    assert snr(scene.mixture, out.images.sum(0)) > 1
    if case.informed:
        assert snr(scene.sources, out.sources) > 0.5


@every_method
@pytest.mark.parametrize("length", [1, 2, 31, 1001])
def test_any_length_without_a_burst(case, length):
    scene = toy_scene(n_sources=case.n_sources, taps=300)
    out = case(scene.mixture[:, 1000 : 1000 + length], scene.filters)
    assert out.sources.shape == (case.n_sources, length)
    assert out.sources.abs().max() < 4 * scene.sources.abs().max()


@every_method
def test_a_gain_in_is_that_gain_out(case):
    scene = toy_scene(n_sources=case.n_sources)
    pcm = (scene.mixture * 20000).round()
    if "lam" in case.options:
        pytest.skip("a stated λ has the mixture's unit")
    gains = torch.tensor([1, 1e-10, 1e2], dtype=torch.float64).view(3, 1, 1)
    unit, *others = case(pcm * gains, scene.filters).sources / gains
    assert all(gap(other, unit) < 1e-5 for other in others)
    integers = case(pcm.numpy().astype(">i2"), scene.filters).sources
    assert torch.equal(integers, case(pcm, scene.filters).sources)


@informed
def test_filters_of_unequal_length_and_gain(case):
    if "lam" in case.options:
        pytest.skip("a stated λ has the filters' unit")
    scene, gains = toy_scene(), torch.tensor([[1e-4], [1], [1e4]])
    scene.filters[:, 0, 25:] = 0
    ragged = [[np.trim_zeros(h, "b") for h in mic] for mic in (scene.filters * gains).numpy()]
    layer = case.layer()
    scaled, plain = layer(scene.mixture, ragged), layer(scene.mixture, scene.filters)
    assert gap(scaled.sources * gains, plain.sources) < 2e-3


@informed
def test_a_source_with_zero_filters_is_silent(case):
    scene = toy_scene()
    scene.filters[:, 1] = 0
    sources = case(scene.mixture, scene.filters).sources
    assert sources.isfinite().all()
    assert not sources[1].any()


@every_method
@pytest.mark.parametrize(
    ("mixture", "message"),
    [
        (torch.full((2, 99), torch.nan), "mixture holds NaN"),
        (torch.tensor([[0, torch.inf, 0], [0, 1, 0]]), "mixture holds NaN or infinity"),
        (torch.zeros(2, 0), "no samples"),
        (torch.zeros(1, 1).expand(10**9, 2), "transpose"),
        (torch.ones(30, 2), "transpose"),
        (torch.zeros(1, 1).expand(2, 10**9), "over the limit"),
        (torch.ones(2, 9, dtype=torch.cfloat), "real samples"),
        ("mixture.wav", "torchsep.load"),
    ],
)
def test_bad_mixtures_are_refused(case, mixture, message):
    with pytest.raises(InputError, match=message):
        case(mixture, toy_scene(n_sources=case.n_sources).filters)


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        (torch.ones(3, 4, 9), "has 2 microphones but the filters are for 3"),
        (torch.ones(2, 9), r"pass \(\.\.\., mic, source, tap\)"),
        (torch.ones(900, 2, 3), r"pass \(\.\.\., mic, source, tap\)"),
        (torch.full((2, 3, 9), torch.nan), "filters holds NaN"),
        (torch.ones(5, 2, 3, 9), "do not broadcast"),
        (None, "needs filters"),
    ],
)
def test_bad_filters_are_refused(filters, message):
    with pytest.raises(InputError, match=message):
        torchsep.separate(torch.ones(4, 2, 99), filters, sample_rate=RATE, method="duet")
