"""Synthesised sources, for the demo, for sweeps without a corpus, and as music to train on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

_PENTATONIC = (0, 2, 4, 7, 9)
_VOWELS = (
    (730, 1090, 2440),
    (530, 1840, 2480),
    (300, 2200, 3000),
    (570, 840, 2410),
    (330, 870, 2240),
)


@dataclass
class Track:
    """One instrument's part while it is being written."""

    rng: Generator
    rate: int
    samples: np.ndarray
    beat: float
    key: float

    def notes(self, beats: tuple[float, ...], rest: float) -> Iterator[tuple[float, float]]:
        """The start and length, in seconds, of each note."""
        start = 0.0
        while start * self.rate < len(self.samples):
            length = self.beat * self.rng.choice(beats)
            if start == 0 or self.rng.random() > rest:
                yield start, length
            start += length

    def pitch(self, lowest: int, degrees: int) -> float:
        """A note of the scale, in Hz, from about the MIDI note `lowest` up."""
        octave, degree = divmod(int(self.rng.integers(degrees)), len(_PENTATONIC))
        return float(440 * 2 ** ((lowest + self.key + 12 * octave + _PENTATONIC[degree] - 69) / 12))

    def clock(self, start: float, seconds: float) -> np.ndarray:
        """The times within a note, cut at the end of the track."""
        count = min(round(seconds * self.rate), len(self.samples) - int(start * self.rate))
        return np.arange(max(count, 1), dtype=np.float32) / self.rate

    def harmonics(self, pitch: float, most: int) -> np.ndarray:
        """The numbers of the harmonics that lie below the Nyquist frequency, as a column."""
        count = int(np.clip(0.47 * self.rate / pitch, 1, most))
        return np.arange(1, count + 1, dtype=np.float32)[:, None]

    def add(self, start: float, note: np.ndarray, attack: float, release: float) -> None:
        """Mix a note in, faded at both ends and at a loudness of its own."""
        t = np.arange(len(note)) / self.rate
        fade = np.minimum(1, t / attack) * np.minimum(1, t[::-1] / release)
        first = int(start * self.rate)
        self.samples[first : first + len(note)] += self.rng.uniform(0.5, 1) * fade * note


def _vibrato(track: Track, t: np.ndarray, pitch: float, depth: float) -> np.ndarray:
    wobble = np.sin(2 * np.pi * track.rng.uniform(4.5, 6.5) * t + track.rng.uniform(0, 6))
    glide = track.rng.normal(0, 2 * depth) * np.exp(-t / 0.06)
    phase: np.ndarray = np.cumsum(pitch * (1 + depth * wobble + glide)) * 2 * np.pi / track.rate
    return phase.astype(np.float32)


def voice(track: Track) -> None:
    """A melody sung on vowels."""
    lowest, depth = track.rng.choice((48, 60)), track.rng.uniform(0.003, 0.025)
    for start, length in track.notes((0.5, 1, 1, 2), rest=0.2):
        pitch, t = track.pitch(lowest, 7), track.clock(start, length)
        k = track.harmonics(pitch, 30)
        formants = np.array(_VOWELS[track.rng.integers(len(_VOWELS))])
        gains = (1 / (1 + ((k * pitch - formants) / 110) ** 2)).sum(1, keepdims=True) + 0.15
        note = (gains / k * np.sin(k * _vibrato(track, t, pitch, depth))).sum(0)
        track.add(start, note, 0.04, 0.05)


def _ringing(
    track: Track, t: np.ndarray, hz: np.ndarray, gains: np.ndarray, decays: np.ndarray
) -> np.ndarray:
    phases = track.rng.uniform(0, 6, hz.shape)
    waves = np.sin((2 * np.pi * hz * t + phases).astype(np.float32)) * np.exp(-t / decays)
    note: np.ndarray = (gains * (hz < track.rate / 2) * waves).sum(0)
    return note


def guitar(track: Track) -> None:
    """Plucked strings that ring into one another."""
    decay, slope = track.rng.uniform(0.25, 1.2), track.rng.uniform(0.7, 1.8)
    lowest, stiffness = track.rng.choice((36, 48, 48, 60)), track.rng.uniform(0, 4e-4)
    for start, length in track.notes((0.5, 0.5, 1), rest=0.1):
        for _ in range(track.rng.choice((1, 1, 2, 3))):
            pitch, t = track.pitch(lowest, 10), track.clock(start, length + decay)
            k = track.harmonics(pitch, 16)
            gains = track.rng.uniform(0.3, 1, k.shape) / k**slope
            hz = k * pitch * np.sqrt(1 + stiffness * k**2)
            track.add(start, _ringing(track, t, hz, gains, decay / np.sqrt(k)), 0.003, 0.05)


def bells(track: Track) -> None:
    """Struck bars, with few and inharmonic partials."""
    ratios = np.array([[1], [track.rng.uniform(2.7, 4)], [track.rng.uniform(5.4, 10)]])
    decay, lowest = track.rng.uniform(0.12, 0.6), track.rng.choice((60, 72))
    for start, _ in track.notes((0.5, 0.5, 1), rest=0.25):
        hz, t = ratios * track.pitch(lowest, 8), track.clock(start, 3 * decay)
        track.add(start, _ringing(track, t, hz, 1 / ratios, decay / ratios**0.7), 0.002, 0.05)


def strings(track: Track) -> None:
    """Bowed or blown notes, alone or in chords."""
    depth, slope = track.rng.uniform(0.0005, 0.012), track.rng.uniform(0.6, 1.6)
    lowest, timbre = track.rng.choice((36, 48, 60)), track.rng.uniform(0.2, 1, (24, 1))
    for _ in range(track.rng.choice((1, 1, 3))):
        for start, length in track.notes((1, 2, 2, 4), rest=0.05):
            pitch, t = track.pitch(lowest, 10), track.clock(start, length + 0.08)
            k = track.harmonics(pitch, 24)
            waves = np.sin(k * _vibrato(track, t, pitch, depth))
            note = (timbre[: len(k)] / k**slope * waves).sum(0)
            track.add(start, note + 0.01 * track.rng.standard_normal(len(t)), 0.06, 0.08)


def drums(track: Track) -> None:
    """A kit of four, from a low thump to a cymbal."""
    tunings = track.rng.uniform((50, 150, 200, 300), (110, 250, 500, 900))
    decays = track.rng.uniform((0.05, 0.04, 0.04, 0.01), (0.25, 0.12, 0.25, 0.08))
    for start, _ in track.notes((0.25, 0.5, 0.5, 0.5), rest=0.1):
        drum = track.rng.integers(4)
        t = track.clock(start, 5 * decays[drum])
        skin = np.sin(2 * np.pi * tunings[drum] * (t - 0.008 * np.exp(-t / 0.02)))
        rattle = np.diff(track.rng.standard_normal(len(t) + 1) * 0.5) if drum == 3 else (
            np.convolve(track.rng.standard_normal(len(t) + 2), (0.3, 0.4, 0.3), "valid")
        )  # fmt: skip
        share = (0.05, 0.6, 0.15, 0.9)[drum]
        hit = (1 - share) * skin + share * rattle + rattle * np.exp(-t / 0.004)
        track.add(start, hit * np.exp(-t / decays[drum]), 0.0005, 0.01)


INSTRUMENTS: dict[str, Callable[[Track], None]] = {
    instrument.__name__: instrument for instrument in (voice, guitar, bells, drums, strings)
}


def play(
    instrument: str, length: int, rate: int, rng: Generator, beat: float = 0.5, key: float = 0
) -> np.ndarray:
    """An improvised part at unit power: (length,). Parts that share `beat` and `key` agree."""
    track = Track(rng, rate, np.zeros(length), beat, key)
    INSTRUMENTS[instrument](track)
    return (track.samples / max(track.samples.std(), 1e-9)).astype(np.float32)
