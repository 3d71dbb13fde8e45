import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import correlate

from torchsep import InputError
from torchsep.operators import FrameUnion, GaborFrame
from torchsep.shrinkage import L1, L12, Group, Layered, WindowedGroup

thresholds = st.floats(0.01, 3)
seeds = st.integers(1, 1000)
ALL = [L1(), L12(), Group(), WindowedGroup((3, 5)), WindowedGroup(torch.ones(2, 3))]


def draw(seed):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(2, 5, 6, 7, dtype=torch.cdouble, generator=generator)


def assert_subgradient(z, u, size, radius):
    """Optimality: z - u is `radius` times the direction of u, or within that ball where u is 0."""
    alive = (size(u) > 0).expand(u.shape)
    torch.testing.assert_close((z - u)[alive], (radius * u / size(u))[alive])
    assert (size(z) <= radius + 1e-12).expand(u.shape)[~alive].all()


@given(seeds, thresholds)
def test_l1_is_optimal(seed, t):
    assert_subgradient(draw(seed), L1()(draw(seed), t), torch.abs, t)


@given(seeds, thresholds, st.sampled_from([-1, -3, (-2, -1)]))
def test_group_is_optimal(seed, t, dims):
    def size(x):
        return torch.linalg.vector_norm(x, dim=dims, keepdim=True)

    assert_subgradient(draw(seed), Group(dims)(draw(seed), t), size, t)


@given(seeds, thresholds)
def test_l12_is_optimal_and_keeps_a_source_in_every_bin(seed, t):
    u = L12()(draw(seed), t)
    assert_subgradient(draw(seed), u, torch.abs, t * u.abs().sum(-3, keepdim=True))
    assert (u.abs().amax(-3) > 0).all()


@pytest.mark.parametrize("prox", [L1(), L12(), Group()])
def test_each_minimises_its_own_penalty(prox):
    def cost(u):
        return (u - draw(1)).abs().square().sum() / 2 + 0.7 * prox.penalty(u).sum()

    best = prox(draw(1), 0.7)
    assert all(cost(best) < cost(best * factor) for factor in (0.99, 1.01))


@given(seeds, thresholds, st.integers(1, 9), st.integers(1, 9), st.booleans())
def test_windowed_group_is_its_formula(seed, t, frames, bins, weighted):
    z = draw(seed)
    weights = draw(seed + 1).abs().flatten()[: frames * bins].view(frames, bins) ** weighted
    kernel = (weights / weights.sum()).numpy()[None, None]
    energy = correlate(z.abs().square().numpy(), kernel, mode="constant")
    shrink = WindowedGroup(weights if weighted else (frames, bins))
    np.testing.assert_allclose(
        shrink(z, t), z.numpy() * np.maximum(0, 1 - t / energy**0.5), atol=1e-9
    )


@pytest.mark.parametrize("neighbourhood", [(0, 1), (3,), -torch.ones(2, 2), torch.zeros(1, 1)])
def test_bad_neighbourhoods_are_refused(neighbourhood):
    with pytest.raises(InputError, match="neighbourhood"):
        WindowedGroup(neighbourhood)


def test_each_layer_gets_its_own_threshold():
    union = FrameUnion([GaborFrame(40, 8), GaborFrame(40, 4)])
    z = union(torch.randn(3, 40))
    first, second = union.split(Layered(union, [L1(), L1()], [0, 1e3])(z, torch.ones(1, 1)))
    torch.testing.assert_close(first, union.split(z)[0])
    assert not second.any()


@pytest.mark.parametrize("shrink", ALL)
def test_the_in_place_form_agrees_and_only_it_touches_the_input(shrink):
    z = draw(1)
    tracked = shrink(z.clone().requires_grad_(), 0.5)
    torch.testing.assert_close(shrink(z, 0.5), tracked)
    assert torch.equal(z, draw(1))
    torch.testing.assert_close(shrink(z, 0.5, spare=True), tracked)


@pytest.mark.parametrize("shrink", ALL)
@pytest.mark.parametrize("level", [0, 1e-40, 1e-20])
@pytest.mark.parametrize("threshold", [0.0, 1e-30, 0.1])
def test_gradients_are_finite_near_zero(shrink, level, threshold):
    z = (draw(1) * level).to(torch.cfloat).requires_grad_()
    t = torch.tensor(threshold, requires_grad=True)
    shrink(z, t).real.sum().backward()
    assert z.grad.isfinite().all()
    assert t.grad.isfinite()


def test_layers_are_shrunk_alike_in_place():
    union = FrameUnion([GaborFrame(64, 16), GaborFrame(64, 8)])
    z, layered = union(torch.randn(1, 2, 64)), Layered(union, [L1(), L1()], [0.3, 1.7])
    with torch.no_grad():
        torch.testing.assert_close(layered.overwriting(z.clone(), 0.5), layered(z, 0.5))
