"""Random rooms and arrays, and the paths of the people in them."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from torchsep.simulation.noises import log_uniform
from torchsep.simulation.rooms import Room, unit

_WAYPOINT_METRES, _MAX_WAYPOINTS = 0.05, 36
# In this share of the rooms, nothing keeps two talkers apart.
_ANY_SEATS_SHARE = 0.25


class SimulatedRoom(Room):
    """A room that seats its own talkers and noises."""

    @classmethod
    def draw(cls, n_mics: int, rate: int, dry_share: float, rng: Generator) -> "SimulatedRoom":
        """A line, a circle, a scatter or a coincident array, from 1 cm to 3 m across."""
        size = rng.uniform((3.2, 3.2, 2.3), (9, 7.5, 3.8))
        rt60 = rng.uniform(0.15, 0.8) if rng.random() > dry_share else log_uniform(0.005, 0.15, rng)
        least, most = (0.035, 0.6) if rng.random() < 0.85 else (0.01, 3)
        width = log_uniform(least, most, rng)
        angles = rng.uniform(0, 2 * np.pi) + 2 * np.pi * np.arange(n_mics) / n_mics
        circle = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
        line = np.outer(np.linspace(-1, 1, n_mics), circle[0])
        offsets = (line, circle, rng.uniform(-1, 1, (n_mics, 3)) * (1, 1, 0.3))[rng.integers(3)]
        axes = unit(circle + rng.normal(0, 0.7, circle.shape) * (1, 1, 0.3))
        if n_mics <= 4 and rng.random() < 0.08:  # XY, mid-side or B-format
            width = log_uniform(0.001, 0.03, rng)
            turn = angles[0] + np.arange(n_mics) * rng.uniform(1.4, 2.2)
            axes = np.stack([np.cos(turn), np.sin(turn), 0 * turn], 1)
            directivity = rng.choice((0.5, 0.5, 1, 1), 1) * np.ones(n_mics)
            directivity[0] = min(directivity[0], rng.choice((0, 0.5, 0.5)) if n_mics > 2 else 0.5)
        else:
            directivity = np.full(n_mics, rng.uniform(0.1, 0.6) * (rng.random() < 0.2))
        centre = [*rng.uniform(0.8, size[:2] - 0.8), rng.uniform(0.7, 1.5)]
        mics = (centre + width / 2 * offsets).clip(0.1, size - 0.1)
        return cls(size, rt60, mics, rate, axes * directivity[:, None])

    def talkers(self, count: int, seconds: float, rng: Generator) -> list[np.ndarray]:
        """(waypoint, mic, tap) responses for each of some people, who may sway or walk."""
        sway = rng.choice((0, 0, 0.005, 0.01, 0.02))
        walkers = rng.choice((0, 0.5, 1), p=(0.72, 0.12, 0.16))
        paths = []
        for seat in self._seats(count, rng):
            if rng.random() < walkers:
                path = self._walk(seat, seconds, rng)
            else:
                path = seat + rng.normal(0, sway, (2 + int(seconds / 2) if sway else 1, 3))
            paths.append(path.clip(0.2, self.size - 0.2))
        return [self.sampled_responses(path, rng) for path in paths]

    def noise(self, rng: Generator) -> np.ndarray:
        """The (1, mic, tap) responses from anywhere in the room."""
        place, centre = rng.uniform(0.3, self.size - 0.3, (1, 3)), self.mics.mean(0)
        return self.sampled_responses(place + 0.1 * unit(place - centre), rng)

    def diffuse(self, rng: Generator) -> np.ndarray:
        """(1, mic, tap) responses with no direct sound: plane waves from all around."""
        images = unit(rng.normal(size=(600, 3))) * rng.uniform(10, 80, (600, 1))
        return self.heard(self.mics.mean(0) + images, rng.normal(size=600), 0.25)[None]

    def _walk(self, seat: np.ndarray, seconds: float, rng: Generator) -> np.ndarray:
        """(waypoint, 3): an arc at 0.05 to 0.8 m/s, which turns back at the walls."""
        metres, span = log_uniform(0.05, 0.8, rng) * seconds, self.size - 0.5
        count = min(2 + int(metres / _WAYPOINT_METRES), _MAX_WAYPOINTS)
        headings = rng.uniform(0, 2 * np.pi) + np.linspace(0, rng.normal(0, 0.8), count)
        strides = np.stack([np.cos(headings), np.sin(headings), 0 * headings], 1) * metres / count
        path = 0.25 + span - np.abs((seat - 0.25 + strides.cumsum(0)) % (2 * span) - span)
        offsets = path - self.mics.mean(0)
        reach = np.linalg.norm(offsets, axis=1, keepdims=True)
        return np.asarray(path + unit(offsets) * (0.45 - reach).clip(0))

    def _seats(self, count: int, rng: Generator) -> np.ndarray:
        """The best of a few draws by the least angle between two seats."""
        centre = self.mics.mean(0)
        seats = rng.uniform((0.4, 0.4, 1), (*(self.size[:2] - 0.4), 1.8), (600, 3))
        reach = np.linalg.norm(seats - centre, axis=1)
        near = np.flatnonzero((reach > 0.5) & (reach < rng.uniform(2, 3)))
        tries = 1 if rng.random() < _ANY_SEATS_SHARE else 1 + count * count // 2
        draws = seats[rng.choice(near, (tries, count))]
        seen = unit(draws - centre) @ (self.mics - centre + self.axes).T
        gaps = np.linalg.norm(seen[:, :, None] - seen[:, None], axis=-1) + 9 * np.eye(count)
        return np.asarray(draws[gaps.min((1, 2), initial=9).argmax()])


@dataclass(frozen=True)
class MeasuredRoom:
    """The same draws from (mic, position, tap) responses that were measured at `rate`."""

    filters: np.ndarray
    rate: int

    def talkers(self, count: int, seconds: float, rng: Generator) -> list[np.ndarray]:
        """(1, mic, tap) responses of different positions, while those last."""
        places = self.filters.shape[1]
        return [self.filters[None, :, k] for k in rng.choice(places, count, count > places)]

    def noise(self, rng: Generator) -> np.ndarray:
        """Those of any position."""
        return self.talkers(1, 0, rng)[0]

    def diffuse(self, rng: Generator) -> np.ndarray:
        """Their reverberation alone."""
        whole = self.noise(rng)
        first = int(np.abs(whole[0, 0]).argmax()) + self.rate // 25
        return whole[..., min(first, whole.shape[-1] // 2) :]
