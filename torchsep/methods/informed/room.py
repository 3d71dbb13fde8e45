"""The exact convolution model of a recording, on a circle where the FFT diagonalises it."""

from typing import Annotated, Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchsep.methods.base import Batch
from torchsep.methods.informed.base import Informed, filters_of
from torchsep.methods.informed.noise import noise_profile
from torchsep.methods.options import about, with_options
from torchsep.methods.result import Separation
from torchsep.operators import SpectralConvolution, fast_length

Ridge = Annotated[
    float, about("Least ε of the preconditioner, as a share of the filters' power.", ge=1e-7)
]

_NOISE_WINDOW_MS = 46
_NOISE_RIDGE = 6.0  # the mixture's power over that of the error which a step has to correct


class Room:
    """A batch laid out for wideband methods.

    The sources begin `taps - 1` samples before the recording, because what sounded then still
    rings in it. Outside a `cut` recording the microphones are unknown, and masked out.

    Attributes:
        mixing: Maps (batch, source, circle) to (batch, mic, circle).
        target: (batch, mic, circle): the mixture.
        mask: (batch, 1, circle): 1 where it was recorded.
    """

    def __init__(self, batch: Batch, cut: bool, equalise: bool = True) -> None:
        self.filters, self.gains = filters_of(batch, equalise)
        self.lead = self.filters.shape[-1] - 1
        self.target = pad(batch.mixture, (self.lead, 0))
        self.mask = pad(batch.observed, (self.lead, 0))
        if not cut:
            self.mask = torch.ones_like(self.mask)
        self.mixing = SpectralConvolution.from_filters(self.filters, self.target.shape[-1])

    def place(self, sources: Tensor) -> Tensor:
        """Dry (batch, source, time) signals on the circle."""
        return pad(sources * self.gains, (self.lead, 0))

    def dry(self, sources: Tensor) -> Tensor:
        """The inverse of `place`; there may be more axes in front."""
        return sources[..., self.lead :] / self.gains

    def result(self, sources: Tensor, **extras: Any) -> Separation:
        """The dry sources and the images of (batch, source, circle) signals."""
        spectra = self.mixing.response.transpose(1, 2) * torch.fft.rfft(sources).unsqueeze(2)
        images = torch.fft.irfft(spectra, self.mixing.length)[..., self.lead :]
        return Separation(self.dry(sources), images, **extras)


@with_options
class RoomMethod(Informed):
    """A method that works on a `Room`, with the regularised inverse of its filters."""

    cut: Annotated[
        bool, about("The recording may start and end mid-sound; false takes it to lie in silence.")
    ] = True
    ridge: Ridge = 3e-4
    snr_db: Annotated[
        float | None,
        about("Signal-to-noise ratio of the recording; by default estimated.", ge=-40, le=300),
    ] = None

    def working_length(self, length: int, filters: Tensor | None) -> int:
        assert filters is not None
        lead = filters.shape[-1] - 1
        return fast_length(length + lead) - lead

    def inverse(self, batch: Batch, room: Room) -> tuple[SpectralConvolution, Tensor]:
        """`A* (A A* + εI)⁻¹`, and the (batch, 1, 1) noise power relative to the mixture.

        ε rises at the frequencies where noise is a large part of the mixture.
        """
        frame = self.frame(batch.mixture, _NOISE_WINDOW_MS)
        noise, spectrum = noise_profile(batch, frame, self.snr_db)
        n_sources, n_frequencies = room.mixing.response.shape[-2:]
        share = interpolate(noise / spectrum, n_frequencies, mode="linear", align_corners=True)
        ridge = n_sources * (self.ridge + _NOISE_RIDGE * share)
        return room.mixing.pseudo_inverse(ridge.unsqueeze(1)), noise
