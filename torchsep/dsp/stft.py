"""The STFT: windows that follow the sample rate, and whitening for the spatial models."""

import math
from collections.abc import Iterable
from functools import cached_property

import torch
from torch import Tensor

from torchsep.algebra import (
    Scatter,
    floor_of,
    loaded,
    matvec,
    per_item,
    planes,
    power,
    product,
)
from torchsep.dsp.matrices import identity, pack, unpack
from torchsep.operators import GaborFrame
from torchsep.operators.gabor import shared_frame

_SIZES = [odd << shift for odd in (1, 3, 5, 7, 9) for shift in range(2, 24)]

# This share of each frame's power keeps the covariances invertible, whatever the channels hold.
_DITHER = 1e-5
# A bin with less than this share of the mixture's power is silent.
_SILENT_POWER = 1e-10
_AUDIBLE = 1e-6
_SUBSPACE_ITERATIONS = 4


def window_size(milliseconds: float, sample_rate: float) -> int:
    """The nearest quick FFT size: 8, 9, 10, 12 or 14 times a power of two, a multiple of 4."""
    wanted = milliseconds * sample_rate / 1000
    return min(_SIZES, key=lambda size: abs(math.log(size / wanted)))


def window_size_within(milliseconds: float, sample_rate: float) -> int:
    """The largest such size that is no longer."""
    return max(size for size in _SIZES if size <= milliseconds * sample_rate / 1000)


def gabor_frame(
    like: Tensor, rate: float, window_ms: float, overlap: float = 0.5, window: str | None = None
) -> GaborFrame:
    """A frame for signals such as `like`, which is (..., time); by default of smooth windows."""
    window = window or ("sine" if overlap == 0.5 else "hann")
    size = window_size(window_ms, rate)
    return shared_frame(like, like.shape[-1], size, overlap, window)


class WhitenedSTFT:
    """An STFT whitened in each bin, which keeps float32 covariances well conditioned.

    Args:
        coefficients: Complex (batch, mic, frame, bin) of a mixture at unit power.
        decorrelate: False only scales each bin to unit power.
        sensor_noise: The (batch,) power of white noise to add to its statistics.

    Attributes:
        x: Complex (batch, mic, bin, frame), with uncorrelated channels of unit power.
        colour: Complex (batch, mic, mic, bin): takes `x` back to the mixture.
        audible: (batch, 1, bin, 1): about 1, but 0 in an empty band.
    """

    def __init__(
        self, coefficients: Tensor, decorrelate: bool = True, sensor_noise: Tensor | None = None
    ) -> None:
        x = coefficients.mT.contiguous()
        level = power(x).mean((1, 3), keepdim=True)
        self.audible = level / (level + _AUDIBLE)
        if decorrelate:
            self.x, self.colour = whiten(x, 1e-8 * level.squeeze(1) + _SILENT_POWER)
        else:
            size = (level + _SILENT_POWER).sqrt()
            self.x, self.colour = x / size, size.mT * identity(x.transpose(1, 2))
        self.n_mics, self.n_bins, self.n_frames = x.shape[1:]
        self._sensor_noise = sensor_noise
        self._products: Tensor | None = None

    @property
    def products(self) -> Tensor:
        """Real (batch, bin, entry, frame): `x x*`, packed."""
        if self._products is None:  # `cached_property` takes a lock, which cannot be compiled
            self._products = self._packed_products()
        return self._products

    def _packed_products(self) -> Tensor:
        real, imag = (part.transpose(1, 2).contiguous() for part in planes(self.x))
        square = real.unsqueeze(2) * (real + imag).unsqueeze(3)
        packed = square.addcmul_(imag.unsqueeze(2), (imag - real).unsqueeze(3)).flatten(2, 3)
        dither = _DITHER * (real * real).addcmul_(imag, imag).sum(2, keepdim=True)
        square.diagonal(0, 2, 3).mT.add_(dither)
        if self._sensor_noise is None:
            return packed
        rows = self.whitening.permute(0, 3, 1, 2)
        noise = pack((rows @ rows.mH).unsqueeze(-1))
        return packed.addcmul_(noise, per_item(self._sensor_noise, noise))

    @property
    def whitening(self) -> Tensor:
        """The inverse of `colour`."""
        return self.whiten(identity(self.colour).expand_as(self.colour).unsqueeze(1)).squeeze(1)

    @cached_property
    def silent(self) -> Tensor:
        """(batch, 1, 1, frame): 1 in digital silence, such as padding, and else 0."""
        return (power(self.x.detach()).sum((1, 2), keepdim=True) == 0).to(self.audible)

    def whiten(self, images: Tensor) -> Tensor:
        """Whiten (batch, source, mic, frame, bin) as the mixture was, by forward substitution."""
        done: list[Tensor] = []
        rows = self.colour.unflatten(0, (-1, 1, 1)).unbind(3)
        for mic, (channel, row) in enumerate(zip(images.unbind(2), rows, strict=True)):
            known = sum(row.select(3, earlier) * white for earlier, white in enumerate(done))
            done.append((channel - known) / torch.real(row.select(3, mic)))
        return torch.stack(done, 2)

    def restore(self, images: Tensor) -> Tensor:
        """Whitened (batch, source, mic, bin, frame) to coefficients, (..., frame, bin)."""
        return matvec(self.colour.unsqueeze(1).unsqueeze(-1), images, axes=2).mT

    def covariances(self, weights: Tensor, products: Tensor | None = None) -> Tensor:
        """The weighted means of `x x*`, or of other packed `products`, over the frames.

        Shapes: (batch, source, bin or 1, frame) to (batch, source, mic, mic, bin).
        """
        products = self.products if products is None else products
        if weights.shape[2] == 1:  # one large product is quicker than one for each bin
            sums = (weights.squeeze(2) @ products.flatten(1, 2).mT).unflatten(
                2, products.shape[1:3]
            )
        else:
            sums = product(weights.transpose(1, 2), products.mT).transpose(1, 2)
        return unpack(sums.mT.contiguous(), 1 / self.n_frames)

    def quadratic(self, matrices: Tensor, products: Tensor | None = None) -> Tensor:
        """`x* Q x`, or the trace of `Q` times other packed `products`.

        Shapes: (batch, source, mic, mic, bin) to (batch, source, bin, frame).
        """
        products = self.products if products is None else products
        return product(pack(matrices).permute(0, 3, 1, 2).contiguous(), products).transpose(1, 2)

    def broadband(self, matrices: Tensor) -> Tensor:
        """`quadratic`, averaged over the audible bins: (batch, source, 1, frame)."""
        rows = (pack(matrices).mT * self.audible).flatten(2) / self.n_bins
        return (rows @ self.products.flatten(1, 2)).unsqueeze(2)


def whiten(x: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal channels by Gram-Schmidt, and the triangular matrices that rebuild `x`.

    Shapes: (..., mic, bin, frame) to the same and (..., mic, mic, bin). `floor`, (..., bin, 1), is
    added to the power that each channel has beside those before it.
    """
    channels: list[Tensor] = []
    rows = []
    for channel in x.unbind(-3):
        rest, row = channel, []
        for earlier in channels:
            row.append(torch.linalg.vecdot(earlier, rest).unsqueeze(-1) / x.shape[-1])
            rest = torch.addcmul(rest, row[-1], earlier, value=-1)
        size = (power(rest).mean(-1, keepdim=True) + floor).sqrt()
        channels.append(rest * size.reciprocal())
        row += [size.to(x.dtype), *[torch.zeros_like(size, dtype=x.dtype)] * x.shape[-3]]
        rows.append(torch.stack(row[: x.shape[-3]], -3))
    return torch.stack(channels, -3), torch.stack(rows, -4).squeeze(-1)


class ReducedSTFT:
    """The whitened STFT of (batch, mic, time) in at most `rank` channels, and its ratio masks.

    A model has `rank²` numbers to fit in each bin. So with many microphones or few frames, only
    each bin's principal components are kept, and the rest counts as noise. `sensor_noise` is the
    (batch,) share of the mixture's power that the statistics take to be white noise besides.

    Attributes:
        z: Complex (batch, mic, frame, bin).
        data: Its principal components, whitened.
    """

    def __init__(
        self, mixture: Tensor, frame: GaborFrame, rank: int, sensor_noise: Tensor | None = None
    ) -> None:
        self.frame = frame
        self.z: Tensor = frame(mixture)
        reduced, self.basis = self.z, None
        if rank < mixture.shape[1]:
            by_bin = self.z.permute(0, 3, 1, 2).contiguous()
            self.basis = principal_axes(by_bin, rank)
            reduced = (self.basis.mH @ by_bin).permute(0, 2, 3, 1)
        noise = None if sensor_noise is None else sensor_noise * mixture.square().mean((1, 2))
        self.data = WhitenedSTFT(reduced, sensor_noise=noise)

    @property
    def colour(self) -> Tensor:
        """(batch, bin, mic, channel): takes `data.x` back to the microphones."""
        colour = self.data.colour.permute(0, 3, 1, 2)
        return colour if self.basis is None else self.basis @ colour

    @property
    def whitening(self) -> Tensor:
        """(batch, bin, channel, mic): takes the microphones to `data.x`."""
        rows = self.data.whitening.permute(0, 3, 1, 2)
        return rows if self.basis is None else rows @ self.basis.mH

    @property
    def powers(self) -> Tensor:
        """(batch, 1, bin, frame), at the average microphone."""
        return power(self.z).mean(1, keepdim=True).mT.contiguous()

    def masks(self, images: Tensor) -> Tensor:
        """(batch, source, mic, time) to (batch, source + 1, bin, frame); the last is the rest's."""
        whitening = self.whitening.permute(0, 2, 3, 1).contiguous().unsqueeze(3)
        parts, rest = [], self.data.x.mT.contiguous()
        for image in images.unbind(1):
            white = matvec(whitening, self.frame(image), axes=2)
            parts.append(power(white).sum(1, keepdim=True))
            rest = rest - white
        powers = torch.cat([*parts, power(rest).sum(1, keepdim=True)], 1).mT + 1e-8
        return (powers / powers.sum(1, keepdim=True)).contiguous()

    def masked(self, masks: Tensor) -> Tensor:
        """The (batch, source, mic, time) images that (batch, source, bin, frame) masks give."""
        return _masked(self.z, self.frame, masks)

    def images(self, sources: Iterable[Tensor]) -> Tensor:
        """Each source's (batch, mic, bin, frame) to (batch, source, mic, time)."""
        return _synthesise(self.frame, (z.mT for z in sources))


def masked(mixture: Tensor, frame: GaborFrame, masks: Tensor) -> Tensor:
    """The (batch, source, mic, time) images that (batch, source, bin, frame) masks cut out."""
    return _masked(frame(mixture), frame, masks)


def _masked(z: Tensor, frame: GaborFrame, masks: Tensor) -> Tensor:
    return _synthesise(frame, (z * mask.mT.unsqueeze(1) for mask in masks.unbind(1)))


def _synthesise(frame: GaborFrame, sources: Iterable[Tensor]) -> Tensor:
    """One source at a time, as an STFT of all is the largest tensor that there would be."""
    return torch.stack([frame.adjoint(z.contiguous()) for z in sources], 1)


@torch.no_grad()
def principal_axes(by_bin: Tensor, rank: int) -> Tensor:
    """(batch, bin, mic, frame) to orthonormal (batch, bin, mic, rank), the strongest first.

    Orthogonal iteration, unlike `eigh`, never waits for the device. It converges slowly only
    between axes of about equal power, where the choice does not matter.
    """
    scatter = loaded(Scatter(by_bin)(), 1e-5)
    n_mics = scatter.shape[-1]
    scatter = scatter / torch.real(scatter.diagonal(0, -2, -1)).sum(-1)[..., None, None]
    mics = torch.arange(n_mics, device=by_bin.device).to(torch.real(scatter))
    # Chirps, since a Fourier basis would be orthogonal to some eigenvectors of a regular array.
    angles = torch.outer(mics + 0.618 * mics.square(), mics[:rank] + 1)
    axes, floor = torch.complex(angles.cos(), angles.sin()), mics.new_full((), 1e-20)
    for _ in range(_SUBSPACE_ITERATIONS):
        axes = whiten((scatter @ axes).movedim(-1, -3), floor)[0].movedim(-3, -1)
    return whiten(axes.movedim(-1, -3), floor)[0].movedim(-3, -1) / math.sqrt(n_mics)


def whiten_bins(x: Tensor) -> tuple[Tensor, Tensor]:
    """`whiten` for (..., bin, mic, frame), with (..., bin, mic, mic) matrices."""
    level = power(x.detach()).mean((-2, -1)).clamp_min(floor_of(x)).unsqueeze(-1)
    white, colour = whiten(x.transpose(-3, -2), 1e-5 * level)
    return white.transpose(-3, -2).contiguous(), colour.movedim(-1, -3)
