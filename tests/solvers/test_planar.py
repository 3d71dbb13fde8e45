"""Compiled iterations hold complex numbers as planes, and compute the same."""

import torch

from torchsep.algebra import from_planes, planes, scale
from torchsep.solvers import unroll


def start():
    return torch.randn(2, 5, dtype=torch.cfloat, generator=torch.Generator().manual_seed(1))


def test_nothing_complex_is_left_between_planes(graphs):
    def step(state, gain):
        return scale(scale(state[0], gain), gain), state[1] + 1

    z, count = unroll(
        step, (start(), torch.zeros(2)), 2, [torch.tensor([2, 3.0])], compile=True
    ).state
    assert torch.allclose(z, 36 * start())
    assert count.tolist() == [2, 2]
    graphs[0].graph.eliminate_dead_code()
    assert "view_as_complex" not in str(graphs[0].graph)


def test_a_value_that_is_overwritten_is_not_bypassed(graphs):
    def step(state):
        z = from_planes(*planes(state[0]))
        z.mul_(1j)
        return (from_planes(*planes(z)),)

    assert torch.allclose(unroll(step, (start(),), 3, compile=True).estimate, -1j * start())


def test_stopping_and_history_see_complex_values(graphs):
    def step(state):
        return (state[0] * torch.tensor([[0.999], [0.5j]]),)

    options = {"tol": 0.01, "objective": lambda state: state[0].imag.sum(1)}
    fused, eager = (unroll(step, (start(),), 4, compile=c, **options) for c in (True, False))
    assert torch.allclose(fused.estimate, start() * torch.tensor([[0.999], [0.5**4]]))
    assert torch.allclose(fused.history, eager.history)
