"""A mixture seen through one Gabor frame, and the way between its images and its masks."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchsep.algebra import Scatter, matvec, power
from torchsep.methods.blind.parts.whitened import Whitened
from torchsep.operators import GaborFrame


class View:
    """A whitened spectrogram of (batch, mic, time), in at most `rank` channels.

    A model has `rank²` numbers to fit in each bin. So with many microphones or few frames, only
    each bin's principal components are kept, and the rest counts as noise. `hiss` is the share
    of the mixture's power that the statistics take to be white noise besides.

    Attributes:
        z: Complex (batch, mic, frame, bin).
        data: Its principal components, whitened.
    """

    def __init__(self, mixture: Tensor, frame: GaborFrame, rank: int, hiss: float = 0) -> None:
        self.frame = frame
        self.z: Tensor = frame(mixture)
        reduced, self.basis = self.z, None
        if rank < mixture.shape[1]:
            by_bin = self.z.permute(0, 3, 1, 2).contiguous()
            self.basis = _principal_axes(by_bin, rank)
            reduced = (self.basis.mH @ by_bin).permute(0, 2, 3, 1)
        noise = hiss * mixture.square().mean((1, 2)) if hiss else None
        self.data = Whitened(reduced, hiss=noise)

    @property
    def colour(self) -> Tensor:
        """(batch, bin, mic, channel): takes `data.x` back to the microphones."""
        colour = self.data.colour.permute(0, 3, 1, 2)
        return colour if self.basis is None else self.basis @ colour

    @property
    def powers(self) -> Tensor:
        """(batch, 1, bin, frame), at the average microphone."""
        return power(self.z).mean(1, keepdim=True).mT.contiguous()

    def masks(self, images: Tensor) -> Tensor:
        """(batch, source, mic, time) to (batch, source + 1, bin, frame); the last is the rest's."""
        rows = self.data.whitening.permute(0, 3, 1, 2)
        rows = rows if self.basis is None else rows @ self.basis.mH
        whitening = rows.permute(0, 2, 3, 1).contiguous().unsqueeze(3)
        parts, rest = [], self.data.x.mT.contiguous()
        for image in images.unbind(1):
            white = matvec(whitening, self.frame(image), axes=2)
            parts.append(power(white).sum(1, keepdim=True))
            rest = rest - white
        powers = torch.cat([*parts, power(rest).sum(1, keepdim=True)], 1).mT + 1e-8
        return (powers / powers.sum(1, keepdim=True)).contiguous()

    def masked(self, masks: Tensor) -> Tensor:
        """The way back, for the sources' masks alone."""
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
    """One source at a time, as a spectrogram of all is the largest tensor that there would be."""
    return torch.stack([frame.adjoint(z.contiguous()) for z in sources], 1)


@torch.no_grad()
def _principal_axes(by_bin: Tensor, rank: int) -> Tensor:
    """(batch, bin, mic, frame) to (batch, bin, mic, rank), the strongest first."""
    axes: Tensor = torch.linalg.eigh(Scatter(by_bin)()).eigenvectors
    return axes.flip(-1).narrow(-1, 0, rank)
