"""Parseval Gabor frames, and unions of them."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.compiler import is_compiling
from torch.nn.functional import pad

from torchsep.algebra import filled, scale, untracked
from torchsep.errors import InputError
from torchsep.fusion import fused
from torchsep.hardware import constant
from torchsep.operators.base import LinearOperator, expect_axis

WINDOWS = ("sine", "hann", "hamming", "blackman", "gauss", "boxcar")
OVERLAPS = (0.5, 0.75)


def named_window(name: str, size: int, device: torch.device | None, dtype: torch.dtype) -> Tensor:
    """One of `WINDOWS`, sampled at the midpoints so that no sample is zero: (size,)."""
    angle = (torch.arange(size, device=device, dtype=dtype) + 0.5) * (math.pi / size)
    match name:
        case "sine":
            return angle.sin()
        case "hann":
            return angle.sin().square()
        case "hamming":
            return 0.54 - 0.46 * (2 * angle).cos()
        case "blackman":
            return 0.42 - 0.5 * (2 * angle).cos() + 0.08 * (4 * angle).cos()
        case "gauss":
            return (-18 * (angle / math.pi - 0.5).square()).exp()
        case "boxcar":
            return torch.ones_like(angle)
    raise InputError(f"window is {name!r}; choose one of {', '.join(WINDOWS)}, or pass a tensor")


class GaborFrame(LinearOperator):
    """The short-time Fourier transform as a Parseval frame: `frame.H(frame(x))` is `x`.

    Maps real (..., length) to complex (..., frame, bin), with `size // 2 + 1` bins.

    Args:
        length: Samples in the signal.
        size: Samples in a window: a multiple of 2 at 50% overlap, and of 4 at 75%.
        overlap: 0.5 or 0.75.
        window: A name from `WINDOWS`, or any (size,) tensor. It is rescaled to be tight.
    """

    window: Tensor
    edge_gain: Tensor
    _part_gains: Tensor
    _half_window: Tensor

    def __init__(
        self,
        length: int,
        size: int,
        overlap: float = 0.5,
        window: str | Tensor = "sine",
        *,
        device: torch.device | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__()
        if overlap not in OVERLAPS:
            raise InputError(f"overlap is {overlap}; use 0.5 or 0.75")
        self.redundancy = round(1 / (1 - overlap))
        if length < 1 or size < 2 or size % self.redundancy:
            raise InputError(
                f"length is {length} and size is {size}; both must be positive, and size a "
                f"multiple of {self.redundancy}"
            )
        self.length, self.size, self.hop = length, size, size // self.redundancy
        self.n_bins = size // 2 + 1
        self.n_frames = math.ceil(length / self.hop) + self.redundancy - 1

        if isinstance(window, str):
            window = named_window(window, size, device, dtype)
        expect_axis(window, -1, size, "window samples")
        parts = window.to(device=device, dtype=dtype).reshape(self.redundancy, self.hop)
        tight = parts / parts.square().sum(0).sqrt().clamp_min(torch.finfo(dtype).tiny)
        # Each inner bin stands for itself and its mirror image; DC and Nyquist have none.
        self.register_buffer("window", tight.flatten() * math.sqrt(2 / size))
        self.register_buffer("_half_window", self.window / 2, False)
        inner = tight.new_full((self.n_bins - 2,), 0.5)
        self.register_buffer("edge_gain", pad(inner, (1, 1), value=math.sqrt(0.5)))
        # Those two bins are real. A CPU's `irfft` ignores their imaginary parts; cuFFT does not.
        self.register_buffer(
            "_part_gains", torch.stack([self.edge_gain, pad(inner, (1, 1))], -1), False
        )

    def forward(self, signal: Tensor) -> Tensor:
        expect_axis(signal, -1, self.length, "samples")
        return self._run(signal, analyse=True)

    def adjoint(self, coefficients: Tensor) -> Tensor:
        expect_axis(coefficients, -2, self.n_frames, "frames")
        expect_axis(coefficients, -1, self.n_bins, "bins")
        return self._run(coefficients, analyse=False)

    def _run(self, x: Tensor, analyse: bool) -> Tensor:
        if x.requires_grad and not (self.window.requires_grad or is_compiling()):
            result: Tensor = _Transform.apply(x, self, analyse)
            return result
        return self._analyse(x) if analyse else self._synthesise(x)

    def masked(self, signal: Tensor, gains: Tensor) -> Tensor:
        """`adjoint(forward(signal) * gains)`, for real gains that broadcast against the frames."""
        if not untracked(signal, gains, self.window):
            return self.adjoint(scale(self.forward(signal), gains))
        # The gains of the edge bins cancel, and leave the half that all bins have.
        return self._overlap_added(self._spectra(signal).mul_(gains), self._half_window)

    def _analyse(self, signal: Tensor) -> Tensor:
        spectra = self._spectra(signal)
        spectra[..., :: self.n_bins - 1].mul_(math.sqrt(0.5))
        return spectra

    def _spectra(self, signal: Tensor) -> Tensor:
        trail = filled(signal, 0).expand(*signal.shape[:-1], self.n_frames * self.hop - self.length)
        padded = torch.cat([trail.narrow(-1, 0, self.size - self.hop), signal, trail], -1)
        return torch.fft.rfft(padded.unfold(-1, self.size, self.hop) * self.window)

    def _synthesise(self, coefficients: Tensor) -> Tensor:
        if not coefficients.is_complex():
            coefficients = coefficients + 0j
        pairs = torch.view_as_real(coefficients.resolve_conj())
        return self._overlap_added(torch.view_as_complex(pairs * self._part_gains), self.window)

    def _overlap_added(self, spectra: Tensor, window: Tensor) -> Tensor:
        frames = torch.fft.irfft(spectra, self.size, norm="forward")
        parts = frames.reshape(-1, self.n_frames, self.redundancy, self.hop)
        blocks = _overlap_add(parts, window.view(self.redundancy, self.hop))
        return blocks.reshape(*frames.shape[:-2], blocks.shape[1] * self.hop)[..., : self.length]

    def extra_repr(self) -> str:
        return f"length={self.length}, size={self.size}, hop={self.hop}"


@fused
def _overlap_add(frames: Tensor, windows: Tensor) -> Tensor:
    """(signal, frame, part, sample) to blocks. Block b sums part p of each frame b + last - p."""
    parts, last = frames.unbind(2), len(windows) - 1
    blocks = parts[0][:, last:] * windows[0]
    for p in range(1, last + 1):
        blocks.addcmul_(parts[p][:, last - p : -p], windows[p])
    return blocks


@constant
def shared_frame(
    like: Tensor, length: int, size: int, overlap: float = 0.5, window: str = "sine"
) -> GaborFrame:
    """A frame on `like`'s device and in its type, which is built only once."""
    return GaborFrame(length, size, overlap, window, device=like.device, dtype=like.dtype)


class _Transform(torch.autograd.Function):
    """Differentiates each direction of a frame by the other, which is quicker than autograd."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, frame: GaborFrame, analyse: bool) -> Tensor:
        return frame._analyse(x) if analyse else frame._synthesise(x).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.frame, ctx.analyse = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.frame._run(gradient, not ctx.analyse), None, None


class FrameUnion(LinearOperator):
    """Several Gabor frames side by side: `union.H(union(x))` is `len(frames) * x`.

    Maps real (..., length) to complex (..., coefficient), one frame's layer after another.
    """

    def __init__(self, frames: Sequence[GaborFrame]) -> None:
        super().__init__()
        if len({frame.length for frame in frames}) != 1:
            raise InputError("frames must be one or more GaborFrames of the same length")
        self.frames = cast("Sequence[GaborFrame]", nn.ModuleList(frames))
        self.shapes = [(frame.n_frames, frame.n_bins) for frame in frames]

    def split(self, coefficients: Tensor) -> list[Tensor]:
        """Views of the layers: (..., coefficient) to one (..., frame, bin) for each frame."""
        layers = coefficients.split([frames * bins for frames, bins in self.shapes], -1)
        return [z.unflatten(-1, shape) for z, shape in zip(layers, self.shapes, strict=True)]

    def join(self, layers: Sequence[Tensor]) -> Tensor:
        """The inverse of `split`."""
        return torch.cat([layer.flatten(-2) for layer in layers], -1)

    def synthesise_layers(self, coefficients: Tensor) -> list[Tensor]:
        """Each layer as a signal: (..., coefficient) to one (..., length) for each frame."""
        layers = self.split(coefficients)
        return [frame.adjoint(z) for frame, z in zip(self.frames, layers, strict=True)]

    def forward(self, signal: Tensor) -> Tensor:
        return self.join([frame.forward(signal) for frame in self.frames])

    def adjoint(self, coefficients: Tensor) -> Tensor:
        first, *rest = self.synthesise_layers(coefficients)
        return sum(rest, first)
