"""Seeded scenes of real voices in a room, and what real devices do to their channels."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import butter, fftconvolve, lfilter, sosfilt

from tests.support import voices
from torchsep.simulation.rooms import responses

RATE = 16000


@dataclass
class Room:
    """(talker, time) dry voices, their (talker, mic, time) images, and (mic, time) hiss."""

    dry: np.ndarray
    images: np.ndarray
    hiss: np.ndarray
    rng: np.random.Generator

    @property
    def mixture(self):
        return self.images.sum(0) + self.hiss


def draw(data, seed, n_mics=2, n_talkers=2, seconds=8, change=lambda dry: dry):
    """Talkers about 1.3 m from a circle 8 to 16 cm across, at an RT60 of 0.3 s."""
    rng = np.random.default_rng(seed)
    size = rng.uniform([4.5, 4, 2.5], [6.5, 5.5, 3])
    centre, around = size / 2 + [0.2, -0.1, -0.2], 2 * np.pi * np.arange(n_mics) / n_mics
    mics = centre + rng.uniform(0.04, 0.08) * np.stack(
        [np.cos(around), np.sin(around), 0 * around], 1
    )
    angles = np.array([0.6, 2.4, 4.6])[:n_talkers] + rng.uniform(-0.2, 0.2, n_talkers)
    seats = centre + np.stack([1.3 * np.cos(angles), 1.3 * np.sin(angles), 0.2 + 0 * angles], 1)
    dry = change(voices(data, n_talkers, seconds, RATE, first=int(rng.integers(100))))
    filters = responses(size, 0.3, mics, seats, RATE, 40)
    images = fftconvolve(filters, dry[None], axes=-1)[..., : dry.shape[1]].swapaxes(0, 1)
    images *= (0.05 * 10 ** (rng.uniform(-2, 2, n_talkers) / 20) / images.std((1, 2)))[
        :, None, None
    ]
    return Room(dry, images, 5e-4 * rng.standard_normal(images.shape[1:]), rng)


def late(x, samples):
    return np.pad(x, (samples, 0))[: len(x)]


def envelope(x, seconds):
    pole = np.exp(-1 / (seconds * RATE))
    start = [pole * np.square(x).mean()]
    return np.sqrt(lfilter([1 - pole], [1, -pole], np.square(x), zi=start)[0])


def with_gain_control(x, seconds=0.2):
    return x * np.clip(x.std() / envelope(x, seconds), 0.3, 6)


def processed(mixture):
    """What a USB array sends as its first channel: a mix, gated, levelled and 10 ms late."""
    mix = mixture.mean(0)
    gate = np.clip(envelope(mix, 0.03) / (0.3 * mix.std()), 0.05, 1) ** 2
    return late(with_gain_control(mix) * gate, RATE // 100)


def timecode(length, rng):
    """A square wave of 1 and 2 kHz."""
    bits = rng.integers(2, size=length // 8 + 1)
    flips = np.stack([np.ones_like(bits), bits], 1).flatten()
    return 0.2 * np.repeat((-1.0) ** flips.cumsum(), 4)[:length]


def wind(length, rng):
    """Gusts at unit power, mostly below 300 Hz."""
    gusts = np.interp(
        np.arange(length), np.arange(0, length, 6000), rng.random(-(-length // 6000)) ** 2
    )
    noise = gusts * sosfilt(butter(2, 150, fs=RATE, output="sos"), rng.standard_normal(length))
    return noise / noise.std()


def with_dropped_buffer(x, at, samples):
    return np.pad(np.delete(x, slice(at, at + samples), -1), ((0, 0), (0, samples)))


def clipped(x, share):
    limit = np.quantile(np.abs(x), 1 - share)
    return x.clip(-limit, limit)
