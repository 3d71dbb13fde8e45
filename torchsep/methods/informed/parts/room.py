"""The exact convolution model of a recording, on a circle where the FFT diagonalises it."""

import math
from typing import Annotated, Any, Protocol, cast

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, avg_pool2d, pad

from torchsep.algebra import floor_of, per_item, power
from torchsep.dsp.noise import noise_floor
from torchsep.dsp.signals import fit_length, shift, stretched
from torchsep.dsp.stft import gabor_frame
from torchsep.hardware import upload
from torchsep.methods.base import Batch
from torchsep.methods.informed.base import Informed, Sparse
from torchsep.methods.informed.parts import NORM_MARGIN, Problem
from torchsep.methods.result import Separation
from torchsep.operators import (
    FrameUnion,
    GaborFrame,
    SpectralConvolution,
    fast_length,
    squared_norm,
)
from torchsep.options import about, with_options
from torchsep.solvers import LeastSquares

Cut = Annotated[
    bool, about("The recording may start and end mid-sound; false takes it to lie in silence.")
]
SnrDb = Annotated[
    float | None,
    about("Signal-to-noise ratio of the recording; by default estimated.", ge=-40, le=300),
]
Precondition = Annotated[
    bool, about("Step along A*(AA* + εI)⁻¹; false gives the papers' plain iteration.")
]
Ridge = Annotated[
    float, about("Smallest ε of the preconditioner, as a share of the filters' power.", ge=1e-7)
]

_NOISE_WINDOW_MS = 46
# This is the ratio of the mixture's power to that of the error which a step has to correct.
_NOISE_RIDGE = 6.0
# The preconditioned Lipschitz constant is 1, and FISTA stays stable up to a step of 4/3.
_LONG_STEP = 1.3

# Blocks of this many frames and bins are averaged before the quiet ones are picked.
_BLOCK = (4, 16)
_QUIET_SHARE = 0.02
# For white noise, that quantile of the blocks lies this factor below their mean.
_QUANTILE_BIAS = 1.25
# This ranges from speech at 0 dB SNR to a sound that is as stationary as noise itself.
_STATIONARITY_RANGE = (0.85, 0.95)


class RoomOptions(Protocol):
    """What a `Room` reads of its method."""

    cut: bool


class Preconditioned(Protocol):
    """What its inverse reads besides."""

    sample_rate: int
    ridge: float
    snr_db: float | None


class Stepping(Protocol):
    """What `in_time` reads of its method."""

    precondition: bool
    solver: Any


class Room:
    """A batch laid out for wideband methods.

    The sources begin `taps - 1` samples before the recording, because what sounded then still
    rings in it. Outside a `cut` recording the microphones are unknown, and masked out.

    Attributes:
        mixing: Maps (batch, source, circle) to (batch, mic, circle).
        target: (batch, mic, circle): the mixture.
        mask: (batch, 1, circle): 1 where it was recorded.
    """

    def __init__(self, batch: Batch, options: RoomOptions, equalise: bool = True) -> None:
        self.batch, self.options = batch, options
        self.filters, self.gains = batch.unit_filters(equalise)
        taps = batch.taps or [self.filters.shape[-1]]
        self.length = (batch.spans or [batch.mixture.shape[-1]])[0] + taps[0] - 1
        self._lead: int | Tensor = taps[0] - 1
        if len(set(taps)) > 1:
            self._lead = upload(taps, batch.mixture.device) - 1
        self.target, self.mask = self._delayed(batch.mixture), self._delayed(batch.observed)
        if not options.cut:
            self.mask = torch.ones_like(self.mask)
        self.mixing = SpectralConvolution.from_filters(self.filters, self.length)

    def inverse(self) -> tuple[SpectralConvolution, Tensor]:
        """`A* (A A* + εI)⁻¹`, and the (batch, 1, 1) noise power relative to the mixture.

        ε rises at the frequencies where noise is a large part of the mixture.
        """
        options = cast("Preconditioned", self.options)
        frame = gabor_frame(self.batch.mixture, options.sample_rate, _NOISE_WINDOW_MS)
        noise, spectrum = noise_profile(self.batch, frame, options.snr_db)
        n_sources, n_frequencies = self.mixing.response.shape[-2:]
        share = stretched(noise / spectrum, n_frequencies, align_corners=True)
        ridge = n_sources * (options.ridge + _NOISE_RIDGE * share)
        return self.mixing.pseudo_inverse(ridge.unsqueeze(1)), noise

    def place(self, sources: Tensor) -> Tensor:
        """Dry (batch, source, time) signals on the circle."""
        return self._delayed(sources * self.gains)

    def dry(self, sources: Tensor) -> Tensor:
        """The inverse of `place`."""
        return self.recorded(sources) / self.gains

    def recorded(self, signals: Tensor) -> Tensor:
        """The part of (batch, ..., circle) that lies in the recording: (batch, ..., time)."""
        if isinstance(self._lead, int):
            return fit_length(signals[..., self._lead :], self.batch.mixture.shape[-1])
        return shift(signals, per_item(self._lead, signals))[..., : self.batch.mixture.shape[-1]]

    def _delayed(self, signals: Tensor) -> Tensor:
        if isinstance(self._lead, int):
            return pad(signals[..., : self.length - self._lead], (self._lead, 0))
        return shift(fit_length(signals, self.length), -per_item(self._lead, signals))

    def result(self, sources: Tensor, **extras: Any) -> Separation:
        """The dry sources and the images of (batch, source, circle) signals."""
        spectra = self.mixing.response.transpose(1, 2) * torch.fft.rfft(sources).unsqueeze(2)
        images = self.recorded(torch.fft.irfft(spectra, self.length))
        return Separation(self.dry(sources), images, **extras)


def circle_length(method: object, length: int, filters: Tensor | None) -> int:
    """`Separator.working_length` for a method that works on a `Room`."""
    assert filters is not None
    lead = filters.shape[-1] - 1
    return fast_length(length + lead) - lead


@with_options
class OnCircle(Informed):
    """A method that works on a `Room`. Filters of any length can share a circle."""

    cut: Cut = True

    def working_length(self, length: int, filters: Tensor | None) -> int:
        return circle_length(self, length, filters)

    def call_shape(self, working: int, taps: int) -> int:
        return working + taps


@with_options
class Wideband(OnCircle, Sparse):
    """A sparse method with the true convolution, in time."""

    ridge: Ridge = 3e-4
    snr_db: SnrDb = None
    precondition: Precondition = True


def in_time(room: Room, frame: GaborFrame | FrameUnion, method: Stepping) -> Problem:
    """The wideband data term `|x - A Φ* α|² / 2`, for the coefficients α of the dry sources."""
    model, inverse, lam_floor = room.mixing @ frame.H, None, None
    n_layers = len(frame.frames) if isinstance(frame, FrameUnion) else 1
    if method.precondition:
        inverse, noise = room.inverse()
        fit = LeastSquares(model, room.target, room.mask, back=frame @ inverse)
        first = fit.back(room.target)
        step = room.target.new_full((), (_LONG_STEP if method.solver == "fista" else 1) / n_layers)
        lam_floor = (noise / first.shape[1]).clamp_min(floor_of(noise)).sqrt()
    else:
        fit = LeastSquares(model, room.target, room.mask)
        first = fit.back(room.target)
        step = 1 / (NORM_MARGIN * squared_norm(model, first, n_iter=50))

    def finish(coefficients: Tensor) -> Separation:
        if isinstance(frame, FrameUnion):
            layers = torch.stack(frame.synthesise_layers(coefficients))
        else:
            layers = frame.adjoint(coefficients).unsqueeze(0)
        if inverse is not None:  # one last step gives back what the threshold took from the fit
            residual = (room.target - room.mixing(layers.sum(0))) * room.mask
            layers = layers + inverse(residual) / n_layers
        dry = torch.stack([room.dry(x) for x in layers.unbind()], 1) if n_layers > 1 else None
        return room.result(layers.sum(0), layers=dry)

    init = room.batch.init
    start = None if init is None else frame(room.place(init)) / n_layers
    return Problem(room.batch, fit, first, step, start, finish, lam_floor)


def noise_profile(batch: Batch, frame: GaborFrame, snr_db: float | None) -> tuple[Tensor, Tensor]:
    """The power of the white noise, (batch, 1, 1), and the mixture's spectrum, (batch, 1, bin).

    Both are relative to the mixture's mean power. `snr_db` states the noise in place of a guess.
    """
    # At this scale, white noise of unit power has unit power in every coefficient.
    spectrogram = power(frame(batch.mixture)).mean(1, keepdim=True) * (frame.redundancy / 2)
    spectrum = spectrogram.sum(2) * frame.hop / batch.observed.sum(-1, keepdim=True)
    spectrum = avg_pool1d(spectrum, 5, 1, 2, count_include_pad=False) + 1e-9
    if snr_db is not None:
        return torch.full_like(batch.level, 1 / (1 + 10 ** (snr_db / 10))), spectrum

    shape = min(_BLOCK[0], frame.n_frames), min(_BLOCK[1], frame.n_bins)
    blocks = avg_pool2d(spectrogram, shape)
    if min(batch.spans, default=frame.length) < frame.length:  # keep those that it has alone
        own = [(math.ceil(span / frame.hop) + 1) // shape[0] for span in batch.spans]
        inside = torch.arange(blocks.shape[2]) < torch.tensor(own).view(-1, 1, 1)
        blocks = blocks * inside.to(blocks).unsqueeze(-1)
    # Padding and digital silence say nothing about the noise in the rest.
    sounding = blocks.sum(-1, keepdim=True) > 1e-10
    count = sounding.sum(2, keepdim=True).clamp_min(1)
    silent = ~sounding.expand_as(blocks).flatten(1)
    floor = _QUANTILE_BIAS * noise_floor(blocks.flatten(1), (_QUIET_SHARE,), silent).unsqueeze(-1)

    # Sources that never pause, such as test noise, hide the noise floor. Steadiness is
    # the geometric over the arithmetic mean of each band's power in time.
    geometric = ((blocks + 1e-12).log().mul(sounding).sum(2, keepdim=True) / count).exp()
    steadiness = geometric.sum(-1) / (blocks.sum((2, 3)).unsqueeze(-1) / count.squeeze(-1) + 1e-9)
    trust = (
        (_STATIONARITY_RANGE[1] - steadiness) / (_STATIONARITY_RANGE[1] - _STATIONARITY_RANGE[0])
    ).clamp(0, 1)
    return floor * trust, spectrum
