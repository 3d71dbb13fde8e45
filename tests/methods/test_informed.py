"""That each method with known filters solves the problem that it is named for."""

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

import torchsep
from tests.methods.cases import cases
from tests.support import RATE, gap, mix, snr, tone_bursts, toy_scene
from torchsep.operators import Convolution, GaborFrame, fast_length
from torchsep.shrinkage import L1
from torchsep.solvers import FISTA, LeastSquares


def separate(scene, method, **options):
    return torchsep.separate(
        scene.mixture, scene.filters, sample_rate=RATE, method=method, **options
    )


@cases(lambda case: case.informed and not case.options)
def test_estimates_line_up_in_time_and_level(case):
    scene = toy_scene(length=8000, taps=8)
    late = mix(scene.sources.numpy(), np.pad(0.01 * scene.filters, ((0, 0), (0, 0), (700, 0))))
    assert snr(late.sources[:, :7000], separate(late, case.name).sources[:, :7000]) > 5


@cases(lambda case: case.informed and case.name != "learned-palm")  # which corrects them
def test_images_are_the_sources_through_their_filters(case):
    scene = toy_scene()
    out = case(scene.mixture, scene.filters)
    expected = fftconvolve(scene.filters.transpose(0, 1), out.sources[:, None], axes=-1)
    assert gap(out.images[..., 40:], torch.tensor(expected[..., 40:2400])) < 1e-4


def test_a_stated_lambda_gives_the_papers_problem_with_any_solver():
    scene, lam = toy_scene(length=fast_length(400) - 9, taps=10, dtype=torch.float64), 0.02
    scene.filters *= torch.tensor([[1], [2], [0.7]])
    length = scene.mixture.shape[-1] + 9
    frame = GaborFrame(length, 32, dtype=torch.float64)
    fit = LeastSquares(Convolution(scene.filters, length, "valid") @ frame.H, scene.mixture[None])
    step = 1 / torch.fft.rfft(scene.filters, 512).abs().square().sum((0, 1)).max()
    start = frame(torch.zeros(1, 3, length, dtype=torch.float64))
    best = FISTA()(fit, L1(), start, torch.full((1500,), lam), step).estimate
    # It is the optimum: no correlation with the residual exceeds λ.
    assert fit.descent(best).abs().max() == pytest.approx(lam, rel=1e-3)

    for solver in ("fista", "nesterov"):
        out = separate(
            scene, "wideband-lasso", precondition=False, lam=lam, window_ms=4, solver=solver,
            n_iter=600, continuation=50, history=True,
        )  # fmt: skip
        assert gap(out.objective[-1], fit(best) + lam * best.abs().sum()) < 1e-4
        assert gap(out.sources, frame.H(best)[0, :, 9:]) < 0.02


@pytest.mark.parametrize("method", ["wideband-lasso", "hybrid-lasso"])
def test_the_fast_path_reaches_the_optimum_of_the_plain_one(method):
    short = toy_scene(length=500, taps=20)
    scene = mix(np.pad(short.sources, ((0, 0), (0, 20))), short.filters.numpy())
    options = {"lam_stop": 1e-4, "cut": False} | (
        {"window_ms": 16} if "wide" in method else {"tonal_ms": 16}
    )
    plain = separate(scene, method, precondition=False, n_iter=1500, **options).sources
    fast = separate(scene, method, n_iter=400, snr_db=200, **options).sources
    early = separate(scene, method, n_iter=3, snr_db=200, **options).sources
    assert gap(fast, plain) < 0.03 < gap(early, plain) / 6


@pytest.mark.parametrize("method", ["wideband-lasso", "hybrid-wgl", "auto"])
def test_as_many_microphones_as_sources_inverts_even_noise(method):
    scene = mix(
        np.random.default_rng(1).standard_normal((2, 8000)), toy_scene(3, 2).filters.numpy()
    )
    assert snr(scene.sources, separate(scene, method).sources) > 25


def test_narrowband_l1_fits_exactly_and_beats_least_squares():
    scene = toy_scene(taps=1)
    out = separate(scene, "narrowband-l1")
    assert snr(scene.mixture, out.images.sum(0)) > 50
    least = scene.filters[..., 0].pinverse() @ scene.mixture
    assert snr(scene.sources, out.sources) > snr(scene.sources, least) + 2


def test_duet_recovers_as_many_simultaneous_sources_as_it_is_allowed():
    rng = np.random.default_rng(1)
    sources = rng.standard_normal((4, 3000)) * np.array([[1], [0], [1], [0]])
    scene = mix(sources, rng.standard_normal((3, 4, 1)))
    one, two = (separate(scene, "duet", n_active=n).sources for n in (1, 2))
    assert snr(scene.sources[::2], two[::2]) > 25 > 10 > snr(scene.sources[::2], one[::2])


def test_layers_are_the_tone_and_the_clicks():
    tone, clicks = 0.1 * np.sin(np.arange(8000) * 0.3), np.zeros(8000)
    clicks[500::1000] = 1
    scene = mix((tone + clicks)[None], toy_scene(2, 1).filters.numpy())
    out = separate(scene, "hybrid-lasso")
    torch.testing.assert_close(out.layers.sum(0), out.sources)
    assert snr(tone, out.layers[0, 0]) > 15
    assert snr(clicks, out.layers[1, 0]) > 10
    assert separate(scene, "hybrid-lasso", mu=0.99).layers[0].norm() < out.layers[0].norm() / 2


@pytest.mark.parametrize(
    "method", ["narrowband-lasso", "ctf-lasso", "wideband-lasso", "hybrid-wgl"]
)
def test_a_warm_start_saves_iterations(method):
    scene = toy_scene()
    cold, warm = (separate(scene, method, n_iter=2, init=i).sources for i in (None, scene.sources))
    assert snr(scene.sources, warm) > snr(scene.sources, cold) + 3


def test_noise_needs_no_tuning():
    scene = toy_scene(length=8000, taps=200)
    scene.mixture += 0.3 * scene.mixture.std() * torch.randn(2, 8000)
    blind_to_it, stated, estimated = (
        snr(scene.sources, separate(scene, "wideband-wgl", snr_db=snr_db).sources)
        for snr_db in (200, 10, None)
    )
    assert estimated > max(blind_to_it + 2, stated - 0.5)


@pytest.mark.parametrize("n_iter", [24, 300])
def test_a_cut_recording_is_as_good_at_its_start_and_never_diverges(n_iter):
    whole = mix(tone_bursts(np.random.default_rng(2), 3, 6000), toy_scene(taps=600).filters.numpy())
    whole.mixture, truth = whole.mixture[:, 2000:5000], whole.sources[:, 2000:5000]
    error = separate(whole, "wideband-lasso", n_iter=n_iter).sources - truth
    assert error[:, :600].std() < 1.5 * error[:, 600:2400].std() < 0.75 * truth.std()
    assert error.abs().max() < truth.abs().max()


def test_inductor_gives_the_same_result_and_gradient():
    scene = toy_scene()
    scene.mixture.requires_grad_()
    fused, eager = (separate(scene, "wideband-lasso", compile=c).sources for c in (True, False))
    assert gap(fused.detach(), eager.detach()) < 1e-3
    assert gap(*(torch.autograd.grad(x.norm(), scene.mixture)[0] for x in (fused, eager))) < 1e-2
