"""A recording in the Gabor domain, with each source's delay taken out of its filters."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsep.methods.base import Batch
from torchsep.methods.informed.base import filters_of
from torchsep.methods.result import Separation
from torchsep.operators import Convolution, ConvolutiveTransfer, GaborFrame, NarrowbandMixing
from torchsep.operators.subband import window_correlation


class Subbands:
    """A batch laid out for the narrowband and CTF methods.

    A model within each frequency bin holds only for filters centred on lag 0. So these methods
    estimate delayed sources, and `result` takes the delay out again.

    Attributes:
        target: Complex (batch, mic, frame, bin): the mixture.
        mixing: Maps (batch, source, frame, bin) to the same.
    """

    mixing: NarrowbandMixing | ConvolutiveTransfer

    def __init__(
        self, batch: Batch, frame: GaborFrame, *, convolutive: bool = False, equalise: bool = True
    ) -> None:
        self.frame = frame
        self.filters, self.gains = filters_of(batch, equalise)
        energy = self.filters.detach().square().sum(1)
        self.delays = _onset(energy) if convolutive else _focus(energy, frame)
        aligned = shift(pad(self.filters, (frame.size, 0)), self.delays.unsqueeze(1))
        model = ConvolutiveTransfer if convolutive else NarrowbandMixing
        self.mixing = model.from_filters(aligned, frame, origin=frame.size)
        self.target: Tensor = frame(batch.mixture)

    def place(self, sources: Tensor) -> Tensor:
        """The coefficients of dry (batch, source, time) signals."""
        return self.frame.forward(shift(sources * self.gains, -self.delays))

    def result(self, coefficients: Tensor, objective: Tensor | None = None) -> Separation:
        """The dry sources and the images of (batch, source, frame, bin) coefficients."""
        sources = shift(self.frame.adjoint(coefficients), self.delays)
        each = Convolution(self.filters.transpose(1, 2).unsqueeze(3), self.frame.length, "causal")
        return Separation(sources / self.gains, each(sources.unsqueeze(2)), objective=objective)


def shift(x: Tensor, advance: Tensor) -> Tensor:
    """`x[t + advance]`, with zeros from outside; `advance` is (..., 1) and broadcasts."""
    length = x.shape[-1]
    index = torch.arange(length, device=x.device) + advance
    return x.gather(-1, index.clamp(0, length - 1).expand_as(x)) * ((index >= 0) & (index < length))


def _focus(energy: Tensor, frame: GaborFrame) -> Tensor:
    """The delay at which a narrowband model captures most of the (..., tap) energy."""
    taper = window_correlation(frame).square().view(1, 1, -1)
    taps = energy.shape[-1]
    captured: Tensor = Convolution(taper.double(), taps)(energy.double().unsqueeze(-2))
    return captured.squeeze(-2).narrow(-1, frame.size, taps).argmax(-1, keepdim=True)


def _onset(energy: Tensor) -> Tensor:
    """The first tap with a quarter of the largest (..., tap) energy."""
    return (energy >= energy.amax(-1, keepdim=True) / 4).byte().argmax(-1, keepdim=True)
