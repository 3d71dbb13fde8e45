"""That the blind methods separate, and agree with their peers and with linear algebra."""

import numpy as np
import pyroomacoustics as pra
import pytest
import scipy.linalg
import torch
from scipy.optimize import linear_sum_assignment

import torchsep
from tests.methods.cases import cases
from tests.support import RATE, best_snr, gap, mix, snr, tone_bursts, toy_scene
from torchsep.dsp import matrices as mx
from torchsep.dsp.stft import WhitenedSTFT
from torchsep.models import fastmnmf, mnmf
from torchsep.models.binwise import align, best_permutation, permute
from torchsep.models.mnmf import expectation_maximisation, mnmf_step
from torchsep.models.nmf import factorise
from torchsep.operators import GaborFrame
from torchsep.shrinkage import Group
from torchsep.shrinkage.composite import Sparsest
from torchsep.solvers import PALM

blind = cases(lambda case: not case.informed)


def talkers(n_mics=2, n_sources=2, length=24000):
    """Noise that comes and goes in all bands together, through short filters."""
    rng = np.random.default_rng(3)
    levels = np.repeat(rng.uniform(0, 1, (n_sources, length // 800)) ** 6, 800, 1)
    filters = 0.1 * rng.standard_normal((n_mics, n_sources, 6))
    filters[..., 0] += np.cos(
        np.add.outer(np.arange(n_mics) * np.pi / n_mics, np.arange(n_sources) * np.pi / n_sources)
    )
    return mix(levels * rng.standard_normal(levels.shape), filters)


@cases(lambda case: case.method.needs == "2+ mics")
@pytest.mark.parametrize(("n_mics", "n_sources", "floor"), [(2, 2, 6), (3, 2, 6), (2, 3, 3.5)])
def test_separates(case, n_mics, n_sources, floor):
    if n_sources > n_mics and case.name in ("auxiva", "ilrma", "fastmnmf"):
        pytest.skip("its spatial model has no more directions than microphones")
    scene = talkers(n_mics, n_sources)
    out = case.method(sample_rate=RATE, n_sources=n_sources, window_ms=32, n_iter=20)(scene.mixture)
    assert best_snr(scene.images, out.images) > floor


@blind
def test_ref_mic_chooses_the_image(case):
    mixture = toy_scene(2, 2).mixture
    out = case.layer(ref_mic=1)(mixture)
    assert torch.equal(out.sources, out.images[:, 1])
    with pytest.raises(torchsep.InputError, match="ref_mic is 2"):
        case.layer(ref_mic=2)(mixture)


@blind
def test_mono_is_refused(case):
    with pytest.raises(torchsep.InputError, match="1 channel"):
        case.layer()(torch.randn(999))


@pytest.mark.parametrize(("n_mics", "n_sources"), [(2, 2), (2, 3), (3, 2)])
def test_the_images_of_auto_sum_to_the_mixture(n_mics, n_sources):
    scene = talkers(n_mics, n_sources)
    out = torchsep.separate(scene.mixture, n_sources=n_sources, sample_rate=RATE)
    assert out.pans is None
    assert gap(out.images.sum(0), scene.mixture) < 1e-5
    assert best_snr(scene.images, out.images) > 4


def test_auto_tells_a_panned_mix_from_a_room_within_one_batch():
    pans = np.array([0.3, 0.8, 1.3])
    sources = tone_bursts(np.random.default_rng(1), 3, 24000)
    panned = mix(sources, np.array([np.cos(pans), np.sin(pans)])[..., None])
    room = mix(talkers().sources.numpy(), toy_scene(2, 2).filters.numpy()).mixture
    out = torchsep.separate(torch.stack([room, panned.mixture]), sample_rate=RATE)
    np.testing.assert_allclose(out.pans, [[np.nan] * 3, pans], atol=0.02)
    assert snr(panned.images, out.images[1]) > 12
    assert gap(out.images[1].sum(0) + out.noise[1], panned.mixture) < 1e-5
    assert gap(out.images[0, :2], torchsep.separate(room, sample_rate=RATE).images) < 1e-3
    assert not out.images[0, 2].any()


def test_auxiva_ends_where_pyroomacoustics_does():
    scene = talkers()
    frame = GaborFrame(24000, 256, 0.75, "hann")
    outputs = pra.bss.auxiva(frame(scene.mixture).permute(1, 2, 0).numpy(), n_iter=50)
    peer = frame.H(torch.tensor(outputs, dtype=torch.cfloat).permute(2, 0, 1))
    ours = torchsep.AuxIVA(sample_rate=RATE, window_ms=32, ref_mic=0)(scene.mixture).sources
    assert best_snr(peer, ours) > 20


def gaussian_cost(data, covariance):
    x = data.x.permute(0, 2, 3, 1).unsqueeze(-1)
    fit = (x.mH @ torch.linalg.solve(covariance, x)).real.mean()
    return fit + torch.linalg.slogdet(covariance).logabsdet.mean()


@pytest.mark.parametrize("n_mics", [2, 3])
@pytest.mark.parametrize("model", ["full-rank", "mnmf"])
def test_each_iteration_raises_the_likelihood(n_mics, model):
    data = WhitenedSTFT(
        GaborFrame(8000, 32, dtype=torch.float64)(talkers(n_mics, 3, 8000).mixture.double()[None])
    )
    state = mnmf.start_from_masks(data, torch.randn(1, 3, *data.x.shape[2:]).double().softmax(1))
    step = expectation_maximisation
    if model == "mnmf":
        step, state = mnmf_step, (*factorise(data, state[0], 3, 1), state[1])
    costs = []
    for _ in range(8):
        powers = state[0] @ state[1] if model == "mnmf" else state[0]
        covariance = torch.einsum("bsft,bsmnf->bftmn", powers + 0j, state[-1])
        costs.append(gaussian_cost(data, covariance))
        before, state = state, step(data, state)
        assert all(gap(new, old) > 1e-3 for new, old in zip(state, before, strict=True))
    assert (torch.stack(costs).diff() < 0).all(), costs


def test_small_matrix_routines_agree_with_scipy():
    factors = torch.randn(2, 3, 5, dtype=torch.complex128)
    a, b = (factors @ factors.mH).unsqueeze(-1)
    root = scipy.linalg.sqrtm(a[..., 0])
    mean = (
        root
        @ scipy.linalg.sqrtm(np.linalg.solve(root, b[..., 0].numpy()) @ np.linalg.inv(root))
        @ root
    )
    np.testing.assert_allclose(mx.geometric_mean(a, b)[..., 0], mean, atol=1e-8)
    np.testing.assert_allclose(mx.inverse(a)[..., 0], np.linalg.inv(a[..., 0]), atol=1e-10)
    np.testing.assert_allclose(
        mx.unpack(mx.inverse_and_logdet(mx.pack(a))[0]), mx.inverse(a), atol=1e-10
    )
    assert mx.inverse_and_logdet(mx.pack(a))[1] == pytest.approx(np.linalg.slogdet(a[..., 0])[1])
    leading = np.linalg.eigh(a[..., 0])[1][:, -1:]
    np.testing.assert_allclose(mx.principal(a, 9)[..., 0], leading @ leading.conj().T, atol=1e-8)
    assert (mx.pack(a) * mx.pack(b)).sum() == pytest.approx((a[..., 0] @ b[..., 0]).trace().real)


def test_permutations_agree_with_scipy_and_alignment_undoes_a_shuffle():
    scores = torch.randn(20, 4, 4)
    expected = [linear_sum_assignment(x, maximize=True)[1].tolist() for x in scores]
    assert best_permutation(scores).argmax(-1).tolist() == expected
    for n_sources in (3, 7):
        activity = torch.rand(1, n_sources, 1, 200) + 0.5 * torch.rand(1, n_sources, 80, 200)
        shuffle = torch.rand(1, n_sources, 80, 1).argsort(1)
        order = align(activity.take_along_dim(shuffle, 1), torch.ones(1, 1, 80, 1))
        assert (permute(order, shuffle, 2).diff(dim=2) == 0).all()


@pytest.mark.parametrize("options", [{"start": "random"}, {"start": "binwise"}, {"sparsity": 0.02}])
def test_ctf_methods_give_unit_kernels_from_any_start(options):
    scene = talkers()
    out = torchsep.CPALM(sample_rate=RATE, window_ms=32, n_lags=4, n_iter=30, **options)(
        scene.mixture
    )
    assert out.kernels.shape == (2, 2, 4, 129)
    torch.testing.assert_close(out.kernels.abs().square().sum((0, 2)), torch.ones(2, 129))
    assert snr(scene.mixture, out.images.sum(0)) > 1


def test_civa_keeps_its_groups_under_the_sparsity_rule():
    target, start = torch.randn(1, 2, 50, 9, dtype=torch.cfloat), torch.zeros(1, 2, 50, 9) + 0j
    kernels = torch.randn(1, 2, 2, 3, 9, dtype=torch.cfloat)
    found = PALM()(target, Sparsest(Group(-1), 0.2), start, kernels, torch.ones(4)).estimate
    kept = (found.abs() > 1e-5).sum(-1)
    assert set(kept.flatten().tolist()) == {0, 9}


def test_the_band_of_lciva_runs_from_l1_to_whole_frames():
    mixture, options = talkers().mixture, {"sample_rate": RATE, "window_ms": 32, "n_iter": 8}
    narrow, middle, whole = (torchsep.LCIVA(band=x, **options)(mixture) for x in (0.001, 0.2, 1))
    assert gap(narrow.images, torchsep.CPALM(**options)(mixture).images) < 1e-5
    assert gap(whole.images, torchsep.CIVA(**options)(mixture).images) < 1e-5
    assert min(gap(middle.images, narrow.images), gap(middle.images, whole.images)) > 3e-3
    assert torchsep.LCIVA(band=0.2, **options).own_shrinkage(129)[0].shape == (1, 25)


def test_palm_goes_on_while_lambda_falls_whatever_the_tolerance():
    options = {"sample_rate": RATE, "window_ms": 32, "lam_start": 1e3, "lam_stop": 0.05}
    scene = talkers()
    assert (
        best_snr(
            scene.images, torchsep.CPALM(tol=0.3, start_iter=1, **options)(scene.mixture).images
        )
        > 1
    )


@pytest.mark.parametrize("n_mics", [2, 3])
@pytest.mark.parametrize("long", [False, True], ids=["fastmnmf", "with-noise"])
def test_each_iteration_of_fastmnmf_raises_the_likelihood(n_mics, long):
    mixture = talkers(n_mics, 2, 8000).mixture.double()[None]
    data = WhitenedSTFT(
        GaborFrame(8000, 32, dtype=torch.float64)(mixture + 0.02 * torch.randn_like(mixture))
    )
    masks = torch.randn(1, 3, *data.x.shape[2:]).double().softmax(1)
    state, costs = fastmnmf.start_from_masks(data, masks, 3, 1), []
    state = state if long else state._replace(noise=state.noise[..., :0])
    for _ in range(10):
        _, mixing, bases, activations, shares, noise = state
        powers = torch.einsum("bms,bsft->bmft", shares, bases @ activations) + noise.sum(-1, True)
        covariance = torch.einsum("bmof,boft,bnof->bftmn", mixing, powers + 0j, mixing.conj())
        costs.append(gaussian_cost(data, covariance))
        assert float(costs[-1]) == pytest.approx(float(fastmnmf.cost(data, state)), 1e-3, 2e-3)
        before, state = state, fastmnmf.step(data, state, long)
        assert all(gap(a, b) > 1e-4 for a, b in zip(state, before, strict=True) if a.numel())
    assert (torch.stack(costs).diff() < 0).all(), costs
