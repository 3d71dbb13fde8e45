"""The element-wise kernels that iterations spend their time in."""

import math
from typing import Any

import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.compiler import is_compiling
from torch.nn.functional import avg_pool2d, layer_norm, pad

from torchsep.fusion import fused
from torchsep.hardware import constant, upload

# On fewer numbers, two plain operations are quicker than the call of a fused one.
_LARGE = 1 << 18


def floor_of(like: Tensor) -> float:
    """A tiny power whose reciprocal, and the derivatives of that, are still finite."""
    return 1e-40 if like.dtype in (torch.float64, torch.complex128) else 1e-18


def alike(x: Tensor) -> dict[str, Any]:
    """Arguments that make a constant on `x`'s device and in its type, which spares an upload."""
    return {"device": x.device, "dtype": x.dtype}


def untracked(*tensors: Tensor) -> bool:
    """Whether neither autograd nor a compiler is watching, so a temporary may be overwritten.

    These kernels are bound by memory traffic, and working in place saves about a third of it.
    """
    watched = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return not (is_compiling() or watched)


def pairs(z: Tensor) -> Tensor:
    """Complex (...) as real (..., 2), which is how a fused kernel takes it."""
    return view_as_real(z.resolve_conj())


def planes(z: Tensor) -> tuple[Tensor, ...]:
    """The real and the imaginary part, as views."""
    return pairs(z).unbind(-1)


def from_planes(real: Tensor, imag: Tensor) -> Tensor:
    """The inverse of `planes`."""
    return view_as_complex(torch.stack([real, imag], -1))


def power(z: Tensor) -> Tensor:
    """Squared magnitude. Unlike `abs`, it is smooth at zero."""
    if not z.is_complex():
        return z.square()
    if z.is_contiguous() and z.numel() > _LARGE:  # one shape of the kernel serves all
        return _flat_power(pairs(z).view(-1, 2)).view(z.shape)
    return pair_power(pairs(z))


def pair_power(parts: Tensor) -> Tensor:
    """`power` of `pairs`."""
    real, imag = parts.square().unbind(-1)  # squaring each plane apart would not be vectorised
    return real + imag


_flat_power = fused(pair_power)


def energy_of(x: Tensor) -> Tensor:
    """The sum of squares over the last axis, without a temporary of `x`'s size."""
    return torch.linalg.vector_norm(x, dim=-1).square()


def magnitude(z: Tensor) -> Tensor:
    """Magnitude, with a finite gradient at zero."""
    return power(z).clamp_min(floor_of(z)).sqrt()


def scale(z: Tensor, gain: Tensor, *, spare: bool = False) -> Tensor:
    """`z` times a real `gain`. A `spare` `z` may be overwritten."""
    if spare and untracked(z, gain):
        return z.mul_(gain)
    return z * gain


def add_scaled(z: Tensor, direction: Tensor, gain: Tensor, *, spare: bool = False) -> Tensor:
    """`z + gain * direction` for a real `gain`. A `spare` direction may be overwritten."""
    if z.is_complex() and gain.ndim == 0:  # one real number is quicker on the real view
        parts = (pairs(x) for x in (z, direction))
        return view_as_complex(add_scaled(next(parts), next(parts), gain, spare=spare))
    if spare and untracked(z, direction, gain):
        return torch.addcmul(z, direction, gain.to(z.dtype), out=direction)
    return torch.addcmul(z, direction, gain.to(z.dtype))


def lerp(start: Tensor, end: Tensor, weight: Tensor) -> Tensor:
    """`start + weight * (end - start)` for a real scalar `weight`."""
    if start.is_complex():
        return view_as_complex(lerp(view_as_real(start), view_as_real(end), weight))
    return torch.lerp(start, end, weight)


def real_at_the_ends(spectra: Tensor, length: int) -> Tensor:
    """(..., length // 2 + 1) with no imaginary part at 0 Hz or the Nyquist frequency.

    A slice of a longer spectrum has them. `irfft` ignores them on a CPU, but cuFFT does not.
    """
    real, imag = planes(spectra)
    inner = pad(real.new_ones((length - 1) // 2), (1, 1 - length % 2))
    return from_planes(real, imag * inner)


@constant
def filled(like: Tensor, value: float, *shape: int) -> Tensor:
    """A constant of one value."""
    return like.new_full(shape, value)


@constant
def eye(like: Tensor, size: int) -> Tensor:
    """The identity matrix."""
    return torch.eye(size, **alike(like))


def standardised(x: Tensor) -> Tensor:
    """Layer normalisation of the last axis. A CPU vectorises it only if it has weights."""
    size = x.shape[-1]
    return layer_norm(x, (size,), filled(x, 1, size), filled(x, 0, size))


def any_nonzero(x: Tensor, first: int) -> Tensor:
    """`x.flatten(first).any(-1)` for real `x`, by reductions that are far quicker."""
    values = x.detach().flatten(first)
    return (values.amax(-1) != 0) | (values.amin(-1) != 0)


def take_rows(x: Tensor, rows: Tensor) -> Tensor:
    """(batch, row, ...) at each item's own (batch, n) rows. Whole rows are quick to copy."""
    starts = torch.arange(len(x), device=x.device).unsqueeze(1) * x.shape[1]
    return x.flatten(0, 1).index_select(0, (starts + rows).flatten()).unflatten(0, rows.shape)


def matvec(matrices: Tensor, vectors: Tensor, axes: int = 1) -> Tensor:
    """A small matrix product at every point of the last `axes` axes.

    Shapes: (..., row, column, *points) and (..., column, *points) to (..., row, *points).
    """
    column = -axes - 1
    vectors = vectors.unsqueeze(column - 1)
    first, *rest = zip(matrices.unbind(column), vectors.unbind(column), strict=True)
    total = first[0] * first[1]
    for entries, values in rest:
        total.addcmul_(entries, values)
    return total


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, without the work of broadcasting where the leading axes are equal."""
    if left.ndim < 3 or left.shape[:-2] != right.shape[:-2]:
        return left @ right
    return torch.bmm(left.flatten(0, -3), right.flatten(0, -3)).unflatten(0, left.shape[:-2])


def gram(matrices: Tensor) -> Tensor:
    """`A A*` at every point: (..., row, column, point) to (..., row, row, point)."""
    return matvec(matrices.unsqueeze(-4).conj(), matrices)


class Scatter:
    """Weighted sums of `x x*` over the last axis of complex (..., row, point).

    A Hermitian matrix is known from its real plus its imaginary part. That sum is one real
    product, of half as many operations as the complex one.
    """

    def __init__(self, x: Tensor) -> None:
        self._rows, self._turned = side_by_side(x), side_by_side(x * (1 + 1j)).mT

    def __call__(self, weights: Tensor | None = None) -> Tensor:
        """Real (..., 1, point) weights to (..., row, row)."""
        rows = self._rows
        if weights is not None:
            rows = rows * torch.stack([weights, weights], -1).flatten(-2)
        half = rows @ self._turned / 2
        return torch.complex(half + half.mT, half - half.mT)


def side_by_side(z: Tensor) -> Tensor:
    """Complex (..., n) as real (..., 2n)."""
    return pairs(z).flatten(-2)


def solve_positive(matrices: Tensor, right: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
    """`(matrices + ridge I)⁻¹ right` for small positive definite matrices at every point.

    Shapes: (..., n, n, point), (..., n, column, point), and a ridge of (..., 1, 1, point).
    Gauss-Jordan elimination across all points at once is many times faster than a LAPACK call
    for each, and positive definite matrices need no pivoting.
    """
    n = matrices.shape[-2]
    left = matrices + ridge * eye(matrices.real, n).unsqueeze(-1)
    right = right.expand(*left.shape[:-2], right.shape[-2], left.shape[-1])
    rows = list(torch.cat([left, right], -2).unbind(-3))
    for k in range(n):
        pivot = rows[k][..., :1, :].real.clamp_min(floor_of(right))
        unit = rows[k][..., 1:, :] * pivot.reciprocal()
        rows = [
            unit if i == k else torch.addcmul(row[..., 1:, :], row[..., :1, :], unit, value=-1)
            for i, row in enumerate(rows)
        ]
    return torch.stack(rows, -3)


def item_sum(values: Tensor) -> Tensor:
    """Sum over all axes but the first: (batch, ...) to (batch,)."""
    return values.flatten(1).sum(1)


def per_item(values: Tensor, like: Tensor) -> Tensor:
    """Reshape (batch,) so that it broadcasts against `like`, which is (batch, ...)."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def seeded_noise(shape: tuple[int, ...], like: Tensor, seed: int, uniform: bool = False) -> Tensor:
    """Random numbers of `like`'s type that are the same on every device and in any precision."""
    draw = torch.rand if uniform else torch.randn
    dtype = torch.complex64 if like.is_complex() else torch.float32
    generator = torch.Generator().manual_seed(seed)
    drawn = draw(shape, generator=generator, dtype=dtype, device=generator.device)
    return upload(drawn, like.device, like.dtype)


def source_weights(present: Tensor) -> Tensor:
    """(batch, 1, source) weights of the mean over those that are 1 in (batch, source)."""
    return (present / present.sum(1, keepdim=True).clamp_min(1)).unsqueeze(1)


def mean_among(x: Tensor, weights: Tensor | None) -> Tensor:
    """The mean of (batch, source, ...) by `source_weights`, or over all sources."""
    if weights is None:
        return x.mean(1, keepdim=True)
    return (weights @ x.flatten(2)).unflatten(2, x.shape[2:])


def sliding_sum(x: Tensor, width: int, dim: int) -> Tensor:
    """The sum of the `width` values around each along `dim`, with zeros beyond the ends."""
    if width == 1:
        return x
    if dim % x.ndim == x.ndim - 1:
        return _doubled_sums(pad(x, (width // 2, (width - 1) // 2)), width)
    # A CPU vectorises along the later axes only if they are the channels of the image. CUDA gives
    # wrong gradients for that layout (torch 2.11), so there they are its columns.
    size = x.shape[dim]
    image = x.reshape(-1, size, 1, math.prod(x.shape[dim:][1:]))
    image = image.permute(0, 3, 1, 2) if x.is_cpu else image.view(len(image), 1, size, -1)
    sums = avg_pool2d(image, (width, 1), 1, (width // 2, 0), divisor_override=1)
    return sums.narrow(2, 0, size).permute(0, 2, 3, 1).reshape(x.shape)


def sliding_mean(x: Tensor, width: int, dim: int) -> Tensor:
    """`sliding_sum` over `width`."""
    return x if width == 1 else sliding_sum(x, width, dim) / width


def _doubled_sums(x: Tensor, width: int) -> Tensor:
    """Sums of `width` neighbours by doubling: a running sum would lose quiet bins to rounding."""
    if width == 1:
        return x
    count, half = x.shape[-1] - width + 1, width // 2
    halves = _doubled_sums(x, half)
    total = halves.narrow(-1, 0, count) + halves.narrow(-1, half, count)
    return total.add_(x.narrow(-1, width - 1, count)) if width % 2 else total


def loaded(matrices: Tensor, loading: float) -> Tensor:
    """(..., n, n) Hermitian matrices, plus that share of their mean diagonal on the diagonal."""
    mean = torch.real(matrices.diagonal(0, -2, -1)).mean(-1, keepdim=True).unsqueeze(-1)
    return matrices + (loading * mean + floor_of(mean) ** 0.5) * eye(mean, matrices.shape[-1])


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """`matrices⁻¹ right` for positive definite (..., n, n), without waiting for the device.

    On CUDA, `linalg.solve_ex` past 16 unknowns and `cholesky_solve` go to MAGMA, which waits.
    """
    root = torch.linalg.cholesky_ex(matrices).L
    half = torch.linalg.solve_triangular(root, right, upper=False)
    return torch.linalg.solve_triangular(root.mH, half, upper=True)
