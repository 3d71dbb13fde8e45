"""The quick kernels equal the plain operations that they stand for."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsep.algebra import any_nonzero, take_rows

shapes = st.lists(st.integers(1, 4), min_size=2, max_size=4)


@given(shapes, st.integers(1, 5))
def test_each_item_gives_its_own_rows(shape, count):
    x, rows = torch.randn(shape), torch.randint(shape[1], (shape[0], count))
    expected = torch.stack([item[own] for item, own in zip(x, rows, strict=True)])
    assert torch.equal(take_rows(x, rows), expected)


@given(shapes, st.sampled_from([-1.0, 1e-30, torch.nan]))
def test_one_sample_of_any_sign_is_not_silence(shape, value):
    x = torch.where(torch.rand(shape) < 0.1, value, 0)
    assert torch.equal(any_nonzero(x, 1), x.flatten(1).any(1))
