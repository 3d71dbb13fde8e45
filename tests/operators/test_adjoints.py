"""What every operator must pass. Add a new one to OPERATORS."""

import copy

import numpy as np
import pytest
import torch

from tests.support import dense, fake_cuda
from torchsep import InputError
from torchsep.operators import (
    Convolution,
    ConvolutiveTransfer,
    FrameUnion,
    GaborFrame,
    LinearOperator,
    NarrowbandMixing,
    SpectralConvolution,
    dot_test,
    squared_norm,
)


def real(*shape):
    return torch.randn(shape, dtype=torch.float64)


def cplx(*shape):
    return torch.randn(shape, dtype=torch.complex128)


def gabor(length, size, *args):
    return GaborFrame(length, size, *args, dtype=torch.float64)


def circle(mics, sources, length):
    return SpectralConvolution.from_filters(real(mics, sources, 4), length)


OPERATORS = {
    "gabor": lambda: (gabor(21, 8), real(1, 21)),
    "gabor-75": lambda: (gabor(21, 8, 0.75, real(8)), real(1, 21)),
    "gabor-short": lambda: (gabor(3, 16), real(1, 3)),
    "synthesis": lambda: (gabor(12, 8).H, cplx(1, 4, 5)),
    "union": lambda: (FrameUnion([gabor(21, 8), gabor(21, 4, 0.75)]), real(2, 21)),
    "full": lambda: (Convolution(real(2, 3, 5), 11), real(3, 11)),
    "causal": lambda: (Convolution(real(3, 2, 15), 11, "causal"), real(2, 11)),
    "valid": lambda: (Convolution(real(2, 3, 5), 11, "valid"), real(3, 11)),
    "circle-odd": lambda: (circle(2, 3, 11), real(3, 11)),
    "pseudo-inverse": lambda: (circle(2, 3, 12).pseudo_inverse(0.1), real(2, 12)),
    "narrowband": lambda: (NarrowbandMixing(cplx(2, 3, 5)), cplx(3, 4, 5)),
    "ctf": lambda: (ConvolutiveTransfer(cplx(2, 3, 4, 2), 1), cplx(3, 6, 2)),
    "ctf-long": lambda: (ConvolutiveTransfer(cplx(2, 3, 11, 2), 2), cplx(3, 7, 2)),
    "product": lambda: (Convolution(real(2, 3, 5), 8) @ gabor(8, 4).H, cplx(3, 5, 3)),
}


@pytest.fixture(params=OPERATORS)
def case(request):
    return OPERATORS[request.param]()


def test_dot_test(case):
    operator, x = case
    assert dot_test(operator, x.expand(2, 3, *x.shape)) < 1e-14


def test_adjoint_is_the_transposed_matrix(case):
    operator, x = case
    torch.testing.assert_close(dense(operator.H, operator(x)), dense(operator, x).T)


def test_power_iteration_finds_the_spectral_norm(case):
    operator, x = case
    exact = np.linalg.norm(dense(operator, x), 2) ** 2
    estimate = float(squared_norm(operator, x[None], n_iter=300))
    assert 0.99 * exact < estimate < exact * (1 + 1e-9)


def test_gradients(case):
    operator, x = case
    assert torch.autograd.gradcheck(operator, x.requires_grad_(), fast_mode=True)
    assert torch.autograd.gradgradcheck(operator, x, fast_mode=True)


def test_follows_a_cast(case):
    operator, x = case
    single = x.to(torch.complex64 if x.is_complex() else torch.float32)
    output = copy.deepcopy(operator).to(torch.float32)(single)
    assert output.real.dtype == torch.float32
    torch.testing.assert_close(output, operator(x).to(output.dtype), atol=1e-4, rtol=1e-4)


def test_runs_on_fake_cuda(case):
    operator, x = case
    with fake_cuda():
        operator = operator.to("cuda")
        assert operator.H(operator(x.to("cuda"))).is_cuda


def test_refuses_an_input_of_another_size(case):
    operator, x = case
    with pytest.raises(InputError, match="the operator takes"):
        operator(x.repeat([2] * x.ndim))


def test_power_iteration_is_per_item():
    gains = torch.tensor([1.0, 30.0, 0.01], dtype=torch.float64)
    norms = squared_norm(Convolution(real(2, 3, 5) * gains.view(3, 1, 1, 1), 11), real(3, 3, 11))
    torch.testing.assert_close(norms.flatten(), norms[0, 0, 0] * gains**2)


def test_dot_test_catches_a_wrong_adjoint():
    class Delay(LinearOperator):
        def forward(self, x):
            return x.roll(1)

        adjoint = forward

    assert dot_test(Delay(), real(20)) > 1e-3
