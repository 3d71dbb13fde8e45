import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from nara_wpe.wpe import wpe
from scipy.signal import fftconvolve
from torchaudio.transforms import PSD, SoudenMVDR

import torchsep
from tests.support import RATE, fake_cuda, gap, snr, talker_noise
from torchsep.algebra import Scatter
from torchsep.beamforming import MVDR, WPE
from torchsep.beamforming import wpe as our_wpe


def noise(*shape):
    return torch.randn(shape, dtype=torch.complex128)


@given(st.integers(1, 4), st.integers(1, 5), st.integers(1, 3), st.integers(1, 3))
def test_wpe_is_nara_wpes(n_mics, taps, delay, n_iter):
    torch.manual_seed(n_mics)
    z = noise(2, n_mics, 300, 3) * (1 + torch.rand(300, 1))
    ours = WPE(taps, delay, n_iter, floor=0, loading=0)(z)
    peer = np.array([wpe(x.permute(2, 0, 1).numpy(), taps, delay, n_iter) for x in z])
    assert gap(ours, torch.tensor(peer).permute(0, 2, 3, 1)) < 1e-5


def test_wpe_is_the_same_in_bands_and_in_float32_on_close_microphones(monkeypatch):
    z = noise(1, 200, 9) + 1e-2 * noise(3, 200, 9)
    whole = WPE(3)(z)
    monkeypatch.setattr(our_wpe, "_CPU_BYTES", 1)
    assert gap(WPE(3)(z), whole) < 1e-10
    assert gap(WPE(3)(z.cfloat()), whole) < 1e-3


@pytest.mark.parametrize("ref_mic", [0, 2])
def test_mvdr_is_soudens_formula(ref_mic):
    z, masks = noise(2, 3, 80, 5), torch.rand(2, 4, 80, 5).double()
    own, rest = (
        torch.einsum("bstf,bmtf,bntf->bsfmn", m + 0j, z, z.conj()) for m in (masks, 1 - masks)
    )
    ratio = torch.linalg.solve(rest, own)
    weights = ratio[..., ref_mic] / ratio.diagonal(0, -2, -1).sum(-1, keepdim=True)
    expected = torch.einsum("bsfm,bmtf->bstf", weights.conj(), z)
    assert gap(MVDR(ref_mic, loading=0)(z, masks), expected) < 1e-6


def test_mvdr_is_torchaudios():
    z, masks = noise(2, 3, 80, 5), torch.rand(2, 1, 80, 5).double()
    own, rest = (PSD()(z.mT, mask[:, 0].mT) for mask in (masks, 1 - masks))
    expected = SoudenMVDR()(z.mT, own, rest, reference_channel=1, diagonal_loading=False)
    assert gap(MVDR(1, loading=0)(z, masks)[:, 0], expected.mT) < 1e-6


def test_wpe_fitted_to_every_third_frame_takes_out_nearly_as_much():
    dry = noise(1, 3000, 2) * torch.rand(3000, 1) ** 2
    wet = dry + 0.6 * dry.roll(2, 1)
    whole, sampled = (gap(WPE(8, 2, stride=stride)(wet), dry) for stride in (1, 3))
    assert whole != sampled < min(1.1 * whole, 0.6 * gap(wet, dry))


def test_mvdr_keeps_its_source_and_cancels_another():
    directions, sources = noise(2, 3, 1, 4), noise(2, 1, 400, 4)
    sources[0, :, 300:] = sources[1, :, :100] = 0
    images, alone = (
        directions * sources,
        (torch.arange(400.0)[None, :, None] < 100).expand(1, -1, 4),
    )
    found = MVDR(1)(images.sum(0), alone.double(), alone.flip(1).double())
    assert gap(found[0], images[0, 1]) < 1e-2


@pytest.mark.parametrize("module", [WPE(2, 1), MVDR()], ids=["wpe", "mvdr"])
def test_they_are_differentiable_also_on_silence_and_run_on_fake_cuda(module):
    def run(z):
        return module(z) if isinstance(module, WPE) else module(z, z.real.sigmoid())

    module.loading = 0
    assert torch.autograd.gradcheck(run, noise(2, 12, 2).requires_grad_(), atol=1e-4)
    silence = torch.zeros(2, 12, 2, dtype=torch.cfloat, requires_grad=True)
    assert torch.autograd.grad(run(silence).real.sum(), silence)[0].isfinite().all()
    with fake_cuda():
        assert run(torch.randn(3, 2, 20, 5, dtype=torch.cfloat, device="cuda")).is_cuda


@pytest.mark.parametrize(("n_mics", "seconds", "gain"), [(1, 8, 0.7), (3, 8, 3), (2, 61, 2)])
def test_dereverberate_takes_out_the_late_sound(n_mics, seconds, gain):
    rng = np.random.default_rng(1)
    dry = talker_noise(rng, 1, seconds * RATE)
    filters = 0.04 * rng.standard_normal((n_mics, 2400)) * np.exp(-np.arange(2400) / 700)
    filters[:, :400], filters[:, 0] = 0, 1
    wet = fftconvolve(filters, dry, axes=-1)[:, : dry.shape[1]]
    found = torchsep.dereverberate(np.stack([wet, 1e-5 * wet]), sample_rate=RATE)
    assert snr(dry, found[0]) > snr(dry, wet) + gain
    assert gap(1e5 * found[1], found[0]) < 1e-6


def test_dereverberate_refuses_bad_input_and_passes_the_shortest():
    for mixture, message in ((torch.ones(40, 2), "transpose"), (torch.ones(2, 9) / 0, "infinity")):
        with pytest.raises(torchsep.InputError, match=message):
            torchsep.dereverberate(mixture, sample_rate=RATE)
    assert gap(torchsep.dereverberate(torch.ones(2, 9), sample_rate=RATE), torch.ones(2, 9)) < 1e-6


def test_scatter_is_the_weighted_sum_of_outer_products():
    x, weights = torch.randn(3, 4, 9, dtype=torch.cdouble), torch.rand(3, 1, 9).double()
    assert gap(Scatter(x)(weights), (x * weights) @ x.mH) < 1e-12
    assert gap(Scatter(x.conj())(), x.conj() @ x.mT) < 1e-12
