"""Synthesised everyday noises, which widen a small corpus of real ones."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator

from torchsep.algebra import power, sliding_mean
from torchsep.operators import GaborFrame
from torchsep.simulation.instruments import play

_WINDOW, _CEPSTRA = 512, 36


def coloured(signal: np.ndarray, spread_db: float, rng: Generator) -> np.ndarray:
    """(..., time) through one random equaliser that is smooth on a logarithmic scale."""
    spectra = np.fft.rfft(signal)
    places = np.log1p(np.linspace(0, 80, spectra.shape[-1]))
    knots = np.linspace(0, places[-1], rng.integers(3, 12))
    gains = np.interp(places, knots, rng.normal(0, spread_db / 20, len(knots)))
    return np.asarray(np.fft.irfft(spectra * 10**gains, signal.shape[-1]), np.float32)


def log_uniform(low: float, high: float, rng: Generator) -> float:
    """A number between the two, each octave as likely as any other."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _wander(length: int, knots: float, rng: Generator) -> np.ndarray:
    count = int(knots) + 2
    return np.interp(np.linspace(0, count - 1, length), range(count), rng.standard_normal(count))


def _events(
    length: int, rate: int, gap: float, event: Callable[[], np.ndarray], rng: Generator
) -> np.ndarray:
    """Sounds about `gap` seconds apart, at uneven levels."""
    out, start, order = np.zeros(length), int(rng.random() * length / 2), rng.choice((1, 1, 30))
    while start < length:
        sound = event()[: length - start]
        out[start : start + len(sound)] += sound * 10 ** rng.normal(0, 0.25)
        start += 1 + int(rate * rng.gamma(order, gap / order))
    return out


def impacts(length: int, rate: int, rng: Generator) -> np.ndarray:
    """Knocks, steps, keys and crockery: a click, and a few modes that ring."""
    lowest, ring = log_uniform(60, 4000, rng), log_uniform(0.004, 0.25, rng)
    click, share = log_uniform(0.001, 0.05, rng), log_uniform(0.05, 8, rng)
    t = np.arange(int(5 * max(ring, click) * rate), dtype=np.float32) / rate

    def strike() -> np.ndarray:
        hz = lowest * np.exp(rng.uniform(0, 2, (rng.integers(2, 9), 1)))
        modes = np.sin(2 * np.pi * hz * t) * np.exp(-t / (ring * rng.uniform(0.3, 1, hz.shape)))
        ringing = (modes * rng.random(hz.shape) * (hz < rate / 2)).sum(0)
        return np.asarray(ringing + share * rng.standard_normal(len(t)) * np.exp(-t / click))

    kinds = [strike() for _ in range(rng.integers(1, 6))]
    gap = log_uniform(0.06, 1.2, rng)
    return _events(length, rate, gap, lambda: kinds[rng.integers(len(kinds))], rng)


def rustle(length: int, rate: int, rng: Generator) -> np.ndarray:
    """Paper, water, wind and scraping: bands of noise that swell and crackle."""

    def layer() -> np.ndarray:
        speeds = log_uniform(0.5, 8, rng), log_uniform(15, 400, rng)
        swell = sum(rng.uniform(0, 1.4) * _wander(length, x * length / rate, rng) for x in speeds)
        return np.asarray(coloured(rng.standard_normal(length), 12, rng) * np.exp(swell))

    return np.asarray(sum(x / x.std() for x in (layer() for _ in range(rng.integers(1, 4)))))


def _harmonics(pitch: np.ndarray, rate: int, rng: Generator, least: int = 1) -> np.ndarray:
    most = log_uniform(least, 30, rng)
    k = np.arange(1, int(np.clip(0.48 * rate / pitch.max(), 1, most)) + 1)
    phase = (np.cumsum(pitch) / rate % 1 * 2 * np.pi).astype(np.float32)
    gains = rng.random(len(k)) / k ** rng.uniform(0, 1.5)
    return np.asarray(gains @ np.sin(k[:, None].astype(np.float32) * phase))


def motor(length: int, rate: int, rng: Generator) -> np.ndarray:
    """Hum and whine, in a hiss."""
    drift = log_uniform(0.001, 0.15, rng) * _wander(length, length / rate, rng)
    tone = _harmonics(log_uniform(40, 900, rng) * np.exp(drift), rate, rng)
    hiss = coloured(rng.standard_normal(length), 10, rng)
    return np.asarray(tone / tone.std() + log_uniform(0.03, 2, rng) * hiss / hiss.std())


def bursts(length: int, rate: int, rng: Generator) -> np.ndarray:
    """Noise whose level jumps in all bands at once, as that of a tool or a spray does."""
    step = int(rate * log_uniform(0.05, 0.5, rng))
    levels = np.repeat(rng.random(length // step + 1) ** rng.uniform(0, 6), step)[:length]
    levels += max(0, rng.uniform(-0.3, 0.3))
    noise = coloured(levels * rng.standard_normal(length), 6 * rng.random() ** 2, rng)
    return np.asarray(noise / noise.std())


def buzz(length: int, rate: int, rng: Generator) -> np.ndarray:
    """Mains hum of 50 or 60 Hz, with up to 60 harmonics."""
    k = np.arange(1, rng.integers(4, 61), rng.choice((1, 1, 2)))[:, None]
    turns = (np.arange(length) * rng.choice((50, 60)) * rng.normal(1, 1e-3) / rate % 1).astype("f")
    gains = rng.uniform(0.3, 1, len(k)) / k[:, 0] ** rng.uniform(0, 1.2)
    return np.asarray(gains @ np.sin(2 * np.pi * (k * turns + rng.random(k.shape)), dtype="f"))


def calls(length: int, rate: int, rng: Generator) -> np.ndarray:
    """Beeps, squeaks, birds and pets: short tones above the pitch of speech."""
    pitch, seconds = log_uniform(450, 3500, rng), log_uniform(0.05, 1, rng)
    bend, rough = log_uniform(0.002, 0.3, rng), log_uniform(0.003, 0.5, rng)

    def call() -> np.ndarray:
        count = int(rate * seconds * rng.uniform(0.6, 1.4))
        glide = bend * (_wander(count, int(rng.integers(1, 6)), rng) + rng.normal())
        tone = _harmonics(pitch * np.exp(glide), rate, rng) + rough * rng.standard_normal(count)
        return np.asarray(tone * np.hanning(count) ** rng.uniform(0.1, 1))

    return _events(length, rate, seconds * log_uniform(1, 5, rng), call, rng)


def cries(length: int, rate: int, rng: Generator) -> np.ndarray:
    """Barks, wails, crowing and bleating: a rough voice whose vocal tract hardly moves."""
    pitch, seconds = log_uniform(170, 1100, rng), log_uniform(0.1, 1.6, rng)
    arch, jitter = rng.uniform(0, 0.7), log_uniform(0.003, 0.08, rng)
    breath, rasp, decay = log_uniform(0.02, 2, rng), rng.uniform(-0.7, 0.7), rng.uniform(-2, 5)
    formants, width = np.exp(rng.uniform(6, 8.3, (rng.integers(1, 4), 1))), rng.uniform(0.1, 0.5)

    def cry() -> np.ndarray:
        count = 256 * (1 + int(rate * seconds * rng.uniform(0.6, 1.4)) // 256)
        t = np.linspace(0, 1, count)
        glide = arch * np.sqrt(t * (1 - t)) + 0.05 * _wander(count, 4 * seconds, rng)
        glide += jitter * _wander(count, 80 * seconds, rng) + rng.normal(0, 0.06)
        turns = np.cumsum(pitch * np.exp(glide)) / rate
        source = _harmonics(pitch * np.exp(glide), rate, rng, 12)
        source *= 1 + max(rasp, 0) * np.sin(np.pi * turns)  # subharmonics
        source = source / source.std() + breath * rng.standard_normal(count)
        gaps = np.log((np.fft.rfftfreq(count, 1 / rate) + 1) / formants) + rng.normal(0, 0.05)
        sound = np.fft.irfft(np.fft.rfft(source) * (1 / (1 + (gaps / width) ** 4)).sum(0))
        return np.asarray(sound * np.hanning(count) ** 0.3 * np.exp(-max(decay, 0) * t))

    return _events(length, rate, seconds * log_uniform(1.2, 5, rng), cry, rng)


def disguised(signal: np.ndarray, spread: float, rng: Generator) -> np.ndarray:
    """A (time,) sound as another of its kind might be, so that no recording is learned by heart.

    Its formants move apart from its pitch, by about the share `spread`, and its dynamic range is
    compressed or expanded.
    """
    frame = GaborFrame(len(signal), _WINDOW)
    z = frame(torch.tensor(signal).float())
    powers = power(z) + 1e-5 * power(z).mean() + 1e-20
    cepstra = (
        torch.fft.irfft(powers.log() / 2)[:, :_CEPSTRA] * torch.hann_window(2 * _CEPSTRA)[_CEPSTRA:]
    )
    angles = np.linspace(0, np.pi, z.shape[1])
    moved = (angles * np.exp(spread * _wander(len(angles), 1, rng))).clip(0, np.pi)
    orders = np.arange(_CEPSTRA)[:, None]
    change = torch.from_numpy(2 * (np.cos(orders * moved) - np.cos(orders * angles))).float()
    levels = sliding_mean(powers.mean(1), 5, 0).unsqueeze(1) / powers.mean() + 0.03
    gains = (cepstra @ change).clamp(-2, 2).exp() * levels ** rng.uniform(-0.25, 0.12)
    sound = frame.adjoint(z * gains)
    return np.asarray(sound.numpy() * (signal.std() / (float(sound.std()) + 1e-12)))


def music(length: int, rate: int, rng: Generator) -> np.ndarray:
    """One of the instruments, but for the voice."""
    instrument = rng.choice(("guitar", "bells", "drums", "strings"))
    return play(instrument, length, rate, rng, rng.uniform(0.25, 0.7), rng.uniform(-6, 6))


_KINDS = (impacts, impacts, impacts, rustle, rustle, motor, calls, music, music)


def synthesised_noise(length: int, rate: int, rng: Generator) -> np.ndarray:
    """A noise of any kind, at unit power: (length,)."""
    noise = coloured(_KINDS[rng.integers(len(_KINDS))](length, rate, rng), 6, rng)
    return np.asarray(noise / max(noise.std(), 1e-9))
