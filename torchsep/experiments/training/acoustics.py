"""Random rooms and arrays, quick enough to draw anew for every training scene.

The early reflections are the exact image sources of a box (Allen and Berkley 1979). The late ones
are too many, so a random sample of directions and distances stands for them, with the same energy.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.fft import irfft, next_fast_len, rfft

_SOUND_SPEED = 343
_EXACT_IMAGES, _SAMPLED_IMAGES = 120, 2000
_OVERSAMPLING = 4
_LATTICE = np.stack(np.meshgrid(*[np.arange(-6, 7)] * 3), -1).reshape(-1, 3)
_WAYPOINT_METRES, _MAX_WAYPOINTS = 0.05, 36


def log_uniform(low: float, high: float, rng: Generator) -> float:
    """A number between the two, each octave as likely as any other."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def convolve(responses: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """(waypoint, mic, tap) responses along a path, and a (time,) signal, to (mic, time)."""
    count, length, taps = len(responses), len(signal), responses.shape[-1]
    hop = -(-length // max(1, count - 1))
    image = np.zeros((responses.shape[1], length + taps), np.float32)
    for index, response in enumerate(responses):
        first, stop = max(0, (index - 1) * hop), min(length, (index + 1) * hop)
        fade = 1 - np.abs(np.arange(first, stop, dtype=np.float32) / hop - index) * (count > 1)
        n = next_fast_len(stop - first + taps, real=True)
        heard = irfft(rfft(response, n) * rfft(signal[first:stop] * fade, n), n)
        image[:, first : stop + taps] += heard[:, : stop - first + taps]
    return image[:, :length]


@dataclass(frozen=True)
class SimulatedRoom:
    """A box with an array in it. Lengths are in metres.

    Attributes:
        size: (3,).
        rt60: Seconds, at low frequencies.
        mics: (mic, 3) positions.
        axes: (mic, 3): where each points, times its directivity: 0.5 is a cardioid, 1 a dipole.
        rate: Samples a second.
    """

    size: np.ndarray
    rt60: float
    mics: np.ndarray
    axes: np.ndarray
    rate: int

    @classmethod
    def draw(cls, n_mics: int, rate: int, rng: Generator) -> "SimulatedRoom":
        """A line, a circle, a scatter or a coincident array, from 1 cm to 3 m across."""
        size = rng.uniform((3.2, 3.2, 2.3), (9, 7.5, 3.8))
        rt60 = rng.uniform(0.15, 0.8) if rng.random() < 0.88 else log_uniform(0.005, 0.15, rng)
        least, most = (0.035, 0.6) if rng.random() < 0.85 else (0.01, 3)
        width = log_uniform(least, most, rng)
        angles = rng.uniform(0, 2 * np.pi) + 2 * np.pi * np.arange(n_mics) / n_mics
        circle = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
        line = np.outer(np.linspace(-1, 1, n_mics), circle[0])
        offsets = (line, circle, rng.uniform(-1, 1, (n_mics, 3)) * (1, 1, 0.3))[rng.integers(3)]
        axes = _unit(circle + rng.normal(0, 0.7, circle.shape) * (1, 1, 0.3))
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
        return cls(size, rt60, mics, axes * directivity[:, None], rate)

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
        return [self._responses(path, rng) for path in paths]

    def noise(self, rng: Generator) -> np.ndarray:
        """The (1, mic, tap) responses from anywhere in the room."""
        return self._responses(rng.uniform(0.3, self.size - 0.3, (1, 3)), rng)

    def diffuse(self, rng: Generator) -> np.ndarray:
        """(1, mic, tap) responses with no direct sound: plane waves from all around."""
        images = _unit(rng.normal(size=(600, 3))) * rng.uniform(10, 80, (600, 1))
        return self._rendered(self.mics.mean(0) + images, rng.normal(size=600), 0.25)[None]

    def _walk(self, seat: np.ndarray, seconds: float, rng: Generator) -> np.ndarray:
        """(waypoint, 3): an arc at 0.05 to 0.8 m/s, which turns back at the walls."""
        metres, span = log_uniform(0.05, 0.8, rng) * seconds, self.size - 0.5
        count = min(2 + int(metres / _WAYPOINT_METRES), _MAX_WAYPOINTS)
        headings = rng.uniform(0, 2 * np.pi) + np.linspace(0, rng.normal(0, 0.8), count)
        strides = np.stack([np.cos(headings), np.sin(headings), 0 * headings], 1) * metres / count
        path = 0.25 + span - np.abs((seat - 0.25 + strides.cumsum(0)) % (2 * span) - span)
        offsets = path - self.mics.mean(0)
        reach = np.linalg.norm(offsets, axis=1, keepdims=True)
        return np.asarray(path + _unit(offsets) * (0.45 - reach).clip(0))

    def _seats(self, count: int, rng: Generator) -> np.ndarray:
        """The best of a few draws by the least angle between two seats."""
        centre = self.mics.mean(0)
        seats = rng.uniform((0.4, 0.4, 1), (*(self.size[:2] - 0.4), 1.8), (600, 3))
        reach = np.linalg.norm(seats - centre, axis=1)
        near = np.flatnonzero((reach > 0.5) & (reach < rng.uniform(2, 3)))
        draws = seats[rng.choice(near, (1 + count * count // 2, count))]
        seen = _unit(draws - centre) @ (self.mics - centre + self.axes).T
        gaps = np.linalg.norm(seen[:, :, None] - seen[:, None], axis=-1) + 9 * np.eye(count)
        return np.asarray(draws[gaps.min((1, 2), initial=9).argmax()])

    def _responses(self, path: np.ndarray, rng: Generator) -> np.ndarray:
        size, centre, volume = self.size, self.mics.mean(0), float(np.prod(self.size))
        seconds, start = min(0.75 * self.rt60, 0.5) + 0.03, path.mean(0)
        mirrors = 1 - 2 * (_LATTICE % 2)
        images = (_LATTICE + _LATTICE % 2) * size + mirrors * start
        reach = np.linalg.norm(images - centre, axis=1)
        exact = np.argsort(reach)[:_EXACT_IMAGES]
        span = reach[exact[-1]], max(_SOUND_SPEED * seconds, reach[exact[-1]] + 1)
        radii = rng.uniform(*span, _SAMPLED_IMAGES)
        sampled = centre + _unit(rng.normal(size=(_SAMPLED_IMAGES, 3))) * radii[:, None]
        # There are 4πr²/V images in each metre of distance.
        weights = radii * np.sqrt(4 * np.pi * (span[1] - span[0]) / (volume * _SAMPLED_IMAGES))
        gains = np.concatenate([np.ones(_EXACT_IMAGES), weights * rng.choice((-1, 1), len(radii))])
        travelled = np.concatenate([reach[exact], radii]) - reach.min()
        gains *= 10 ** (-3 * travelled / (_SOUND_SPEED * self.rt60))
        gains[0] *= 10 ** rng.uniform(-0.05, 0.3)  # a mouth sends most of its sound forward
        mirrors = np.concatenate([mirrors[exact], rng.choice((-1, 1), sampled.shape)])
        images = np.concatenate([images[exact], sampled])
        each = np.stack(
            [self._rendered(images + mirrors * (x - start), gains, seconds) for x in path]
        )
        # High frequencies die away sooner.
        hz = np.linspace(0, self.rate / 2, each.shape[-1] // 2 + 1, dtype=np.float32)
        high = irfft(rfft(each) * (hz / (hz + rng.uniform(1000, 5000))))
        times = np.arange(each.shape[-1], dtype=np.float32) / self.rate
        return np.asarray(
            each + high * (np.exp(-times * rng.uniform(0, 8) / max(self.rt60, 0.15)) - 1)
        )

    def _rendered(self, images: np.ndarray, gains: np.ndarray, seconds: float) -> np.ndarray:
        """(image, 3) positions and their gains to (mic, tap), by way of a finer grid."""
        taps = 2 * next_fast_len(int(seconds * self.rate / 2), real=True)
        fine, rays = taps * _OVERSAMPLING, images - self.mics[:, None]
        reach = np.sqrt(np.einsum("mik,mik->mi", rays, rays)) + 0.05
        pattern = 1 - np.linalg.norm(self.axes, axis=1)[:, None]
        pattern = pattern + np.einsum("mik,mk->mi", rays, self.axes) / reach
        place = (reach / _SOUND_SPEED + 0.002) * self.rate * _OVERSAMPLING
        values = gains * pattern / reach * (place < fine - 2)
        index = np.minimum(place.astype(int), fine - 2) + fine * np.arange(len(rays))[:, None]
        grid = np.zeros(len(rays) * fine, np.float32)
        for offset, share in enumerate((1 - place % 1, place % 1)):
            np.add.at(grid, index.ravel() + offset, (values * share).ravel().astype(np.float32))
        return np.asarray(irfft(rfft(grid.reshape(-1, fine))[:, : taps // 2 + 1], taps))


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
