"""One update of each blind model, against its formula written out point by point."""

import numpy as np
import pytest
import torch

import torchsep
from tests.support import RATE, gap, plane_waves, talker_noise
from torchsep.config import Config
from torchsep.dsp import noise
from torchsep.dsp.noise import noise_floor
from torchsep.dsp.stft import WhitenedSTFT, gabor_frame
from torchsep.frontend import tdoa
from torchsep.models import binwise
from torchsep.models.cacgmm import CACGMM
from torchsep.models.nmf import itakura_saito, random_factors, update_factors


def spectrogram(n_mics=3):
    data = WhitenedSTFT(torch.randn(1, n_mics, 60, 4, dtype=torch.complex128))
    return data, data.x[0].permute(1, 2, 0)  # (bin, frame, mic)


def scatter(weights, x):
    return torch.einsum("kft,ftm,ftn->kfmn", weights + 0j, x, x.conj())


def form(matrices, x):
    return torch.einsum("ftm,kfmn,ftn->kft", x.conj(), matrices, x).real


def projected(variances, x):
    """The images after one round of iterative projection from the identity."""
    demixing = torch.eye(2, dtype=x.dtype).repeat(4, 1, 1)
    for n, weighted in enumerate(scatter(1 / variances / 60, x)):
        row = (demixing @ weighted).inverse()[..., n : n + 1]
        demixing[:, n] = (row / (row.mH @ weighted @ row).sqrt())[..., 0].conj()
    return torch.einsum("fmn,fnk,ftk->nmft", demixing.inverse(), demixing, x)


def test_the_cacgmm_is_itos_em():
    (data, x), masks = spectrogram(), torch.randn(3, 4, 60).double().softmax(0)
    found = CACGMM(data, torch.ones(1, 1, 4, 60).double(), 100).fit(masks[None], 3, local=0)
    x, distances = x / x.norm(dim=-1, keepdim=True), 1
    for _ in range(3):
        shapes = scatter(masks / distances, x)
        distances = form(shapes.inverse(), x)
        odds = masks.mean(1, keepdim=True) / (shapes.det().real[..., None] * distances**3)
        masks = odds / odds.sum(0)
    assert gap(found[0], masks) < 0.01


def test_clustering_around_lines_is_sawadas_em():
    data, x = spectrogram(2)
    x = x / x.norm(dim=-1, keepdim=True)
    masks = (x.abs().square().permute(2, 0, 1) * 20 + torch.tensor([[[4]], [[0]]])).softmax(0)
    values, vectors = torch.linalg.eigh(scatter(masks, x))
    across, counts = vectors[..., :1] @ vectors[..., :1].mH, masks.sum(-1, keepdim=True)
    variance = values[..., :1] / counts
    odds = (counts / 60 + 0.5) / variance * (-form(across, x) / variance).exp()
    assert gap(binwise.cluster(data, masks[None], 1)[0], odds / odds.sum(0)) < 0.01


@pytest.mark.parametrize("long", [False, True])
def test_nmf_takes_fevottes_steps(long):
    powers, (w, h) = torch.rand(5, 7) + 0.1, (torch.rand(5, 2) + 0.1, torch.rand(2, 7) + 0.1)
    found = update_factors(w, h, lambda model, chain: itakura_saito(powers, model, chain), long)
    exponent = 1 if long else 0.5
    w = w * ((powers / (w @ h) ** 2) @ h.T / ((w @ h) ** -1 @ h.T)) ** exponent
    h = h * (w.T @ (powers / (w @ h) ** 2) / (w.T @ (w @ h) ** -1)) ** exponent
    assert gap(found[0] @ found[1], w @ h) < 1e-5


def test_an_iteration_of_ilrma_is_kitamuras():
    data, x = spectrogram(2)
    found = torchsep.ILRMA(sample_rate=RATE, n_iter=1, warm_up=0).fit(data, 2, None)[0]
    powers = data.x.abs().square()
    start = random_factors(data, 2, 2, 1)
    w, h = update_factors(*start, lambda model, chain: itakura_saito(powers, model, chain))
    assert gap(found, projected((w @ h)[0], x)) < 1e-3


def test_delays_are_found_to_microseconds_in_noise():
    sources = talker_noise(np.random.default_rng(1), 3, 4 * RATE)
    scene, truth = plane_waves(sources, np.array([0.3, 2.0, 4.2]), 6, hiss=1.0)
    mixture = scene.mixture[None] / scene.mixture.std()
    phases = tdoa.Phases.of_onsets(mixture, gabor_frame(mixture, RATE, 32), RATE)
    errors = tdoa.locate(phases, 3 + Config().spare_classes)[0, :, 0].numpy()[:, None] - (
        truth - truth[:, :1]
    )
    assert np.sqrt(np.square(errors).mean(-1)).min(0).max() < 9e-6


def test_sources_are_located_by_level_and_polarity_where_no_delay_differs():
    gains = np.array([[1, 1.3, 0.2], [1, -0.5, 1.2]])
    sources = talker_noise(np.random.default_rng(1), 2, 4 * RATE)
    mixture = torch.tensor(gains.T @ sources / sources.std()).float()[None]
    phases = tdoa.Phases.of_onsets(mixture, gabor_frame(mixture, RATE, 32), RATE)
    found = tdoa.locate(phases, 2)[0, :, 1].numpy()
    cosines = found @ (gains / np.linalg.norm(gains, axis=1, keepdims=True)).T / np.sqrt(3)
    assert np.abs(cosines).max(0).min() > 0.99


def test_the_post_filter_takes_the_noise_out_of_the_pauses_and_leaves_the_rest():
    source = 10 * torch.randn(1, 2, 200, 40, dtype=torch.cfloat) * (torch.arange(200) < 80)[:, None]
    noisy = source + torch.randn_like(source)
    found = noise.post_filter(noisy, 3.3, 0.1)
    assert found[:, :, 90:].norm() < 0.2 * noisy[:, :, 90:].norm()
    assert gap(found[:, :, :80], noisy[:, :, :80]) < 0.05


@pytest.mark.parametrize(("model", "exponent"), [("laplace", 0.5), ("gauss", 1)])
def test_an_iteration_of_auxiva_is_onos(model, exponent):
    data, x = spectrogram(2)
    found = torchsep.AuxIVA(sample_rate=RATE, n_iter=1, model=model).fit(data, 2, None)[0]
    variances = data.x[0].abs().square().mean(1, keepdim=True).expand(-1, 4, -1) ** exponent
    assert gap(found, projected(variances, x)) < 1e-3


@pytest.mark.parametrize("n_silent", [0, 7, 49])
def test_the_noise_floor_is_a_quantile_of_the_frames_that_sound(n_silent):
    powers = torch.rand(3, 50) + 0.1
    powers[:, :n_silent] = 0
    ranks = [int(share * (50 - n_silent)) for share in (0.07, 0.5)]
    expected = powers[:, n_silent:].sort().values[:, ranks]
    assert torch.equal(noise_floor(powers, (0.07, 0.5)), expected)
