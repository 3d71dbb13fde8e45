"""A mixture seen through one Gabor frame, and the way between its images and its masks."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchsep.algebra import power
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
        self.basis = _principal_axes(self.z, rank) if rank < mixture.shape[1] else None
        noise = hiss * mixture.square().mean((1, 2)) if hiss else None
        self.data = Whitened(self._reduce(self.z.unsqueeze(1)).squeeze(1), hiss=noise)

    @property
    def powers(self) -> Tensor:
        """(batch, 1, bin, frame), at the average microphone."""
        return power(self.z).mean(1, keepdim=True).mT.contiguous()

    def masks(self, images: Tensor) -> Tensor:
        """(batch, source, mic, time) to (batch, source + 1, bin, frame); the last is the rest's."""
        parts, rest = [], self.data.x.mT.unsqueeze(1)
        for image in images.split(1, 1):
            white = self.data.whiten(self._reduce(self.frame(image)))
            parts.append(power(white).sum(2))
            rest = rest - white
        powers = torch.cat([*parts, power(rest).sum(2)], 1).mT + 1e-8
        return (powers / powers.sum(1, keepdim=True)).contiguous()

    def masked(self, masks: Tensor) -> Tensor:
        """The way back, for the sources' masks alone."""
        return _masked(self.z, self.frame, masks)

    def images(self, white: Iterable[Tensor]) -> Tensor:
        """Each source's whitened (batch, channel, bin, frame) to (batch, source, mic, time)."""
        colour = self.data.colour.permute(0, 3, 1, 2)
        colour = colour if self.basis is None else self.basis @ colour
        each = ((colour @ one.transpose(1, 2)).permute(0, 2, 3, 1) for one in white)
        return _synthesise(self.frame, each)

    def _reduce(self, z: Tensor) -> Tensor:
        """(batch, source, mic, frame, bin) in the principal axes."""
        if self.basis is None:
            return z
        return (self.basis.mH.unsqueeze(1) @ z.movedim(-1, 2)).movedim(2, -1)


def masked(mixture: Tensor, frame: GaborFrame, masks: Tensor) -> Tensor:
    """The (batch, source, mic, time) images that (batch, source, bin, frame) masks cut out."""
    return _masked(frame(mixture), frame, masks)


def _masked(z: Tensor, frame: GaborFrame, masks: Tensor) -> Tensor:
    return _synthesise(frame, (z * mask.mT.unsqueeze(1) for mask in masks.unbind(1)))


def _synthesise(frame: GaborFrame, sources: Iterable[Tensor]) -> Tensor:
    """One source at a time, as a spectrogram of all is the largest tensor that there would be."""
    return torch.stack([frame.adjoint(z.contiguous()) for z in sources], 1)


@torch.no_grad()
def _principal_axes(z: Tensor, rank: int) -> Tensor:
    """(batch, bin, mic, rank), the strongest first."""
    by_bin = z.permute(0, 3, 1, 2)
    axes: Tensor = torch.linalg.eigh(by_bin @ by_bin.mH).eigenvectors
    return axes.flip(-1).narrow(-1, 0, rank)
