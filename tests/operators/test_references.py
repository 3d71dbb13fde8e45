"""Each operator against SciPy, NumPy or a closed form."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from tests.support import gap, toy_scene
from torchsep.operators import (
    Convolution,
    ConvolutiveTransfer,
    FrameUnion,
    GaborFrame,
    NarrowbandMixing,
    SpectralConvolution,
    fast_length,
)
from torchsep.operators.gabor import WINDOWS

F64 = {"dtype": torch.float64}


@given(
    st.integers(1, 200), st.integers(1, 16), st.sampled_from([0.5, 0.75]), st.sampled_from(WINDOWS)
)
def test_frames_are_parseval(length, quarter, overlap, window):
    frame = GaborFrame(length, 4 * quarter, overlap, window, **F64)
    x = torch.randn(2, length, **F64)
    torch.testing.assert_close(frame.H(frame(x)), x)
    torch.testing.assert_close(frame(x).norm(), x.norm())


@pytest.mark.parametrize("overlap", [0.5, 0.75])
def test_gabor_is_scipys_stft(overlap):
    frame, x = GaborFrame(96, 16, overlap, **F64), torch.randn(96, **F64)
    stft = signal.ShortTimeFFT(signal.windows.cosine(16), frame.hop, 1, phase_shift=None)
    expected = stft.stft(x.numpy()).T * np.sqrt(4 / 16 / frame.redundancy)
    expected[:, [0, -1]] /= np.sqrt(2)
    np.testing.assert_allclose(frame(x), expected, atol=1e-12)


def test_union_is_tight_and_splits_into_its_frames():
    frames = [GaborFrame(50, 16, **F64), GaborFrame(50, 4, **F64)]
    union, x = FrameUnion(frames), torch.randn(3, 50, **F64)
    torch.testing.assert_close(union.H(union(x)), 2 * x)
    torch.testing.assert_close(union.split(union(x)), [frame(x) for frame in frames])


@given(st.integers(1, 3), st.integers(1, 4), st.integers(1, 40), st.integers(40, 300))
def test_convolution_is_scipys(mics, sources, taps, length):
    filters, x = torch.randn(mics, sources, taps, **F64), torch.randn(sources, length, **F64)
    full = np.array([sum(map(signal.convolve, row, x.numpy())) for row in filters.numpy()])
    spans = {"full": full, "causal": full[:, :length], "valid": full[:, taps - 1 : length]}
    for mode, expected in spans.items():
        np.testing.assert_allclose(Convolution(filters, length, mode)(x), expected, atol=1e-10)


def test_convolution_follows_its_trained_filters():
    filters, x = torch.nn.Parameter(torch.randn(2, 3, 5)), torch.randn(3, 20)
    operator = Convolution(filters, 20)
    before = operator(x).detach()
    with torch.no_grad():
        next(operator.parameters()).mul_(2)
    torch.testing.assert_close(operator(x), 2 * before)


@pytest.mark.parametrize("shape", [(1, 3), (2, 4), (3, 5), (4, 2)])
def test_pseudo_inverse_is_numpys(shape):
    mixing = SpectralConvolution.from_filters(torch.randn(*shape, 5, **F64), 8)
    a = mixing.response.permute(2, 0, 1).numpy()
    expected = a.conj().mT @ np.linalg.inv(a @ a.conj().mT + 0.1 * np.eye(shape[0]))
    found = mixing.pseudo_inverse(0.1).response.permute(2, 0, 1)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_narrowband_is_a_matrix_product():
    a, s = torch.randn(2, 3, 5, dtype=torch.cdouble), torch.randn(3, 7, 5, dtype=torch.cdouble)
    np.testing.assert_allclose(NarrowbandMixing(a)(s), np.einsum("mnf,ntf->mtf", a, s))


@pytest.mark.parametrize(("lags", "advance"), [(1, 0), (4, 1), (12, 3)])
def test_ctf_convolves_each_bin(lags, advance):
    h = torch.randn(2, 3, lags, 4, dtype=torch.cdouble)
    s = torch.randn(3, 9, 4, dtype=torch.cdouble)
    expected = signal.fftconvolve(h, s[None], axes=2).sum(1)[:, advance : advance + 9]
    np.testing.assert_allclose(ConvolutiveTransfer(h, advance)(s), expected, atol=1e-12)


@pytest.mark.parametrize(("overlap", "bound"), [(0.5, 0.35), (0.75, 0.1)])
def test_derived_kernels_model_a_room_that_a_matrix_cannot(overlap, bound):
    filters, s = toy_scene(taps=400).filters, torch.randn(3, 4000)
    frame = GaborFrame(4000, 64, overlap)
    truth = frame(Convolution(filters, 4000, "causal")(s))
    assert gap(ConvolutiveTransfer.from_filters(filters, frame)(frame(s)), truth) < bound
    assert gap(NarrowbandMixing.from_filters(filters, frame)(frame(s)), truth) > 0.7


def test_matrices_of_plain_gains_are_those_gains():
    gains = torch.randn(2, 3, 1)
    matrices = NarrowbandMixing.from_filters(gains, GaborFrame(100, 16)).matrices
    torch.testing.assert_close(matrices, gains.expand(2, 3, 9).to(matrices))


@given(st.integers(132, 10**7))
def test_fast_lengths_waste_little(length):
    assert length <= fast_length(length) <= 1.12 * length
    assert fast_length(fast_length(length)) == fast_length(length)
