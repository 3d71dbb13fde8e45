"""The room model: the image sources of a box (Allen and Berkley 1979)."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy.fft import irfft, next_fast_len, rfft
from scipy.signal import butter, sosfiltfilt

SOUND_SPEED = 343

# A fractional delay is a windowed sinc of so many taps, tabulated at so many steps in a sample.
_SINC_TAPS, _SINC_STEPS = 81, 20
# The images are all positive, so they add up to a rumble that no room has.
_HIGH_PASS_HZ = 10
_EXACT_IMAGES, _SAMPLED_IMAGES = 120, 2000
_PLANE_WAVES = 64


@dataclass(frozen=True)
class Room:
    """A box with microphones in it. Lengths are in metres.

    Attributes:
        size: (3,).
        rt60: Seconds; 0 is anechoic.
        mics: (mic, 3) positions.
        rate: Samples a second.
        axes: (mic, 3): where each points, times its directivity: 0.5 is a cardioid, 1 a dipole.
            By default they are omnidirectional.
    """

    size: np.ndarray
    rt60: float
    mics: np.ndarray
    rate: int
    axes: np.ndarray | None = None

    def responses(
        self, sources: np.ndarray, decay_db: float = 60, farthest: float = 3
    ) -> np.ndarray:
        """(mic, source, tap) from (source, 3) points up to `farthest` away, with every image.

        They end once the reverberation has fallen by `decay_db`.
        """
        size, seconds = self.size, self.rt60 * decay_db / 60
        volume, surface = np.prod(size), 2 * np.dot(size, np.roll(size, 1))
        # Eyring's formula, which unlike Sabine's reaches any short reverberation. A bare box rings
        # about a quarter longer than the diffuse room that it assumes.
        reflected = np.exp(-1.25 * 0.161 * volume / (2 * surface * self.rt60)) if self.rt60 else 0.0
        cells = _cells(int(np.ceil(SOUND_SPEED * seconds * surface / (4 * volume) * 1.2)))
        gains, corners = reflected ** np.abs(cells).sum(1), (cells + cells % 2) * size
        taps = int(self.rate * (seconds + farthest / SOUND_SPEED)) + _SINC_TAPS
        high_pass = butter(2, _HIGH_PASS_HZ, "highpass", fs=self.rate, output="sos")
        filters = np.zeros((len(self.mics), len(sources), taps), np.float32)
        for index, source in enumerate(sources):
            images = corners + (1 - 2 * (cells % 2)) * source
            for mic, row in enumerate(filters[:, index]):
                whole = sosfiltfilt(high_pass, self._heard(mic, images, gains))[:taps]
                row[: len(whole)] = whole
        return filters

    def sampled_responses(self, path: np.ndarray, rng: Generator) -> np.ndarray:
        """(waypoint, mic, tap) along a (waypoint, 3) path, quickly enough for each training scene.

        A random sample of directions and distances stands for the late images, with their energy.
        The direct sound is louder or softer, as a mouth's is, and high frequencies die away sooner.
        """
        centre, start, cells = self.mics.mean(0), path.mean(0), _cells(9)
        seconds, mirrors = min(0.75 * self.rt60, 0.5) + 0.03, 1 - 2 * (cells % 2)
        images = (cells + cells % 2) * self.size + mirrors * start
        reach = np.linalg.norm(images - centre, axis=1)
        exact = np.argsort(reach)[:_EXACT_IMAGES]
        span = reach[exact[-1]], max(SOUND_SPEED * seconds, reach[exact[-1]] + 1)
        radii = rng.uniform(*span, _SAMPLED_IMAGES)
        sampled = centre + unit(rng.normal(size=(_SAMPLED_IMAGES, 3))) * radii[:, None]
        # There are 4πr²/V images in each metre of distance.
        weights = radii * np.sqrt(4 * np.pi * np.ptp(span) / (self.size.prod() * _SAMPLED_IMAGES))
        gains = np.concatenate([np.ones(_EXACT_IMAGES), weights * rng.choice((-1, 1), len(radii))])
        travelled = np.concatenate([reach[exact], radii]) - reach.min()
        gains *= 10 ** (-3 * travelled / (SOUND_SPEED * self.rt60))
        gains[0] *= 10 ** rng.uniform(-0.05, 0.3)
        mirrors = np.concatenate([mirrors[exact], rng.choice((-1, 1), sampled.shape)])
        images = np.concatenate([images[exact], sampled])
        each = np.stack([self.heard(images + mirrors * (x - start), gains, seconds) for x in path])
        hz = np.linspace(0, self.rate / 2, each.shape[-1] // 2 + 1, dtype=np.float32)
        high = irfft(rfft(each) * (hz / (hz + rng.uniform(1000, 5000))))
        times = np.arange(each.shape[-1], dtype=np.float32) / self.rate
        decay = np.exp(-times * rng.uniform(0, 8) / max(self.rt60, 0.15))
        return np.asarray(each + high * (decay - 1))

    def heard(self, images: np.ndarray, gains: np.ndarray, seconds: float) -> np.ndarray:
        """(mic, tap) of that duration, from (image, 3) points with those gains."""
        taps = 2 * next_fast_len(int(seconds * self.rate + _SINC_TAPS) // 2, real=True)
        each = (self._heard(mic, images, gains)[:taps] for mic in range(len(self.mics)))
        return np.array([np.pad(x, (0, taps - len(x))) for x in each])

    def _heard(self, mic: int, images: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Each image goes on a fine grid, each of whose phases then passes its own sinc."""
        rays = images - self.mics[mic]
        reach = np.sqrt(np.einsum("ik,ik->i", rays, rays))
        values = gains / reach
        if self.axes is not None:
            values = values * (1 - np.linalg.norm(self.axes[mic]) + rays @ self.axes[mic] / reach)
        place = reach * (self.rate * _SINC_STEPS / SOUND_SPEED)
        step, count = place.astype(int), int(place.max() / _SINC_STEPS) + 2
        later = values * (place - step)
        grid = np.bincount(step, values - later, count * _SINC_STEPS)
        grid[1:] += np.bincount(step, later, len(grid) - 1)
        # With a zero more in each row than it is read with, row k is delayed by k samples.
        rows = np.zeros((_SINC_TAPS, count + _SINC_TAPS + 1), np.float32)
        np.matmul(_sincs(), grid.astype(np.float32).reshape(count, -1).T, out=rows[:, :count])
        return np.asarray(rows.ravel()[:-_SINC_TAPS].reshape(_SINC_TAPS, -1).sum(0))


@cache
def _sincs() -> np.ndarray:
    """(tap, step)."""
    lags = np.arange(_SINC_TAPS)[:, None] - _SINC_TAPS // 2 - np.arange(_SINC_STEPS) / _SINC_STEPS
    return (np.hanning(_SINC_TAPS)[:, None] * np.sinc(lags)).astype(np.float32)


def _cells(order: int) -> np.ndarray:
    """(image, 3): the mirrored rooms that at most so many reflections lead to."""
    steps = np.abs(np.arange(-order, order + 1, dtype=np.int16))
    return np.argwhere(steps[:, None, None] + steps[:, None] + steps <= order) - order


def unit(vectors: np.ndarray) -> np.ndarray:
    """(..., 3), at length 1."""
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def responses(
    size: ArrayLike,
    rt60: float,
    mics: np.ndarray,
    sources: np.ndarray,
    rate: int,
    decay_db: float = 60,
    farthest: float = 3,
) -> np.ndarray:
    """`Room.responses`, in one call."""
    return Room(np.asarray(size), rt60, mics, rate).responses(sources, decay_db, farthest)


def diffuse_noise(rng: Generator, mics: np.ndarray, length: int, rate: int) -> np.ndarray:
    """The hum of a room, which comes from everywhere at once: (mic, length), at unit power."""
    hz = np.fft.rfftfreq(length, 1 / rate)
    spectra = np.zeros((len(mics), len(hz)), np.complex64)
    # Plane waves from directions spread evenly over the sphere.
    heights = (np.arange(_PLANE_WAVES) + 0.5) / _PLANE_WAVES * 2 - 1
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(_PLANE_WAVES))
    for direction in np.stack([around.real, around.imag, heights], 1):
        turns = np.outer((mics - mics[0]) @ direction / SOUND_SPEED, hz)
        phase = (2 * np.pi * turns).astype(np.float32)
        wave = rng.standard_normal(2 * len(hz), np.float32).view(np.complex64)
        spectra += wave * (np.cos(phase) + 1j * np.sin(phase))
    noise = np.fft.irfft(spectra * rumble(rng, hz), length)
    return np.asarray(noise / noise.std())


def rumble(rng: Generator, hz: np.ndarray) -> np.ndarray:
    """A gain for each frequency: flat up to a few hundred Hz, then falling 3 to 6 dB an octave."""
    return np.asarray(np.hypot(1, hz / rng.uniform(150, 500)) ** -rng.uniform(0.5, 1))
