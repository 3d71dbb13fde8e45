"""Each source's azimuth, by SRP-PHAT of the onsets in its image."""

import math

import torch
from torch import Tensor

from torchsep.dsp.stft import gabor_frame
from torchsep.errors import InputError, spelled
from torchsep.frontend.tdoa import WINDOW_MS, Phases
from torchsep.methods import inputs
from torchsep.methods.inputs import ArrayLike

MAX_METRES = 5

_SOUND_SPEED = 343.0
_ELEVATIONS = -45, -30, -15, 0, 15, 30, 45, 60
# A wide array can tell how far a source is.
_DISTANCES = 1.0, 2.0, 6.0
# Seen from above, an array that is narrower than this share of its length is a line.
_LINE_WIDTH = 0.02
_LEAST_LAGS, _LAGS_A_SECOND = 512, 128_000


def as_positions(given: ArrayLike, n_channels: int) -> Tensor:
    """(channel, 3) in metres, from that or from (channel, 2)."""
    positions = inputs.as_real("array", given).detach().cpu().double()
    if positions.shape not in ((n_channels, 3), (n_channels, 2)):
        raise InputError(
            f"{spelled('array')} has shape {tuple(positions.shape)}, but the mixture has "
            f"{n_channels} channels; give a row of x, y and z for each"
        )
    inputs.check_finite("array", positions)
    return torch.nn.functional.pad(positions, (0, 3 - positions.shape[1]))


class Array:
    """Microphones at (mic, 3) positions.

    A line cannot tell one of its sides from the other. Its azimuths lie in the half turn that
    begins at its own, and a source above the line seems nearer to broadside than it is.
    """

    def __init__(self, positions: Tensor, rate: int) -> None:
        self.positions, self.rate = positions - positions.mean(0), rate
        width = float(torch.cdist(self.positions, self.positions).max())
        _, sizes, axes = torch.linalg.svd(self.positions[:, :2])
        if not (sizes[0] > 1e-3 and width <= MAX_METRES):
            raise InputError(
                f"{spelled('array')} must have microphones that are apart as seen from above, and "
                f"at most {MAX_METRES} m across; give the positions in metres"
            )
        self._line = None
        if sizes[1] < _LINE_WIDTH * sizes[0]:
            self._line = round(math.degrees(math.atan2(axes[0, 1], axes[0, 0]))) % 180
        self._longest = width / _SOUND_SPEED
        self._frame_ms = max(WINDOW_MS, 8000 * self._longest)
        self._spacing = 0.0

    def heard(self, images: Tensor) -> Tensor:
        """The (source, bin, mic, mic) statistics of images. Those of blocks add up."""
        images = images.detach()
        sizes = images.cpu().double().flatten(1).norm(dim=1).view(-1, 1, 1, 1)
        units = (images / images.abs().amax((1, 2), keepdim=True).clamp_min(1e-30)).float()
        frame = gabor_frame(units, self.rate, self._frame_ms)
        phases = Phases.of_onsets(units, frame, self.rate)
        self._spacing = phases.spacing
        return sizes * ((phases.units * phases.weights.square()) @ phases.units.mH).cpu()

    def azimuths(self, statistics: Tensor) -> Tensor:
        """(source,) degrees, anticlockwise from the x axis; NaN for a silent source."""
        one, other = torch.combinations(torch.arange(len(self.positions))).T
        count = max(_LEAST_LAGS, round(self._longest * _LAGS_A_SECOND))
        lags = torch.linspace(-self._longest, self._longest, count, dtype=torch.double)
        hz = self._spacing * torch.arange(statistics.shape[1]).unsqueeze(1)
        turned = torch.exp(2j * math.pi * hz * lags)
        angles, delays = self._grid()
        gaps = (delays[one] - delays[other]) / self._longest
        places = ((gaps + 1) / 2 * (count - 1)).round().long().clamp(0, count - 1)
        found = statistics.real.new_full(statistics.shape[:1], math.nan)
        for source, own in enumerate(statistics):
            powers = (own[:, one, other].T @ turned).real.gather(1, places).sum(0)
            found[source] = angles[powers.argmax()] if powers.any() else math.nan
        return found

    def distances(self, azimuths: Tensor, toward: float) -> Tensor:
        """The degrees from each to that direction, or for a line also to its mirror image."""
        both = [toward] if self._line is None else [toward, 2 * self._line - toward]
        return torch.stack([((azimuths - x + 180) % 360 - 180).abs() for x in both]).amin(0)

    def _grid(self) -> tuple[Tensor, Tensor]:
        """The azimuth of each place that is tried, and its (mic, place) delays."""
        degrees = range(360) if self._line is None else range(self._line, self._line + 181)
        axes = degrees, _ELEVATIONS if self._line is None else [0], _DISTANCES
        azimuth, elevation, distance = torch.cartesian_prod(
            *(torch.tensor(x, dtype=torch.double) for x in axes)
        ).T
        a, e = azimuth.deg2rad(), elevation.deg2rad()
        places = distance * torch.stack([a.cos() * e.cos(), a.sin() * e.cos(), e.sin()])
        return azimuth % 360, torch.cdist(self.positions, places.T) / _SOUND_SPEED
