"""Simulated rooms, by the image method of pyroomacoustics."""

import numpy as np
import pyroomacoustics as pra
from numpy.random import Generator

from torchsep.errors import InputError

SMALL_ROOM = (4.45, 3.55, 2.5)  # metres; the room of Kowalski, Vincent and Gribonval (2010)


def simulate_room(
    rng: Generator,
    rate: int,
    n_sources: int,
    n_mics: int = 2,
    rt60: float = 0.25,
    spacing: float = 1.0,
    distance: float = 1.2,
    size: tuple[float, float, float] = SMALL_ROOM,
    decay_db: float = 60,
) -> np.ndarray:
    """Filters from sources on an arc to a line of microphones: (mic, source, tap).

    Args:
        rng: Moves the array and the sources a little.
        rate: Samples a second.
        n_sources: Spread from 30 to 150 degrees.
        n_mics: Microphones.
        rt60: Reverberation time in seconds; 0 is anechoic.
        spacing: Metres between the outer microphones.
        distance: Metres from the array's centre to each source.
        size: Of the room, in metres.
        decay_db: The filters end once the reverberation has fallen this far.
    """
    centre = np.array(size) * (0.5, 0.42, 0.55) + rng.uniform(-0.05, 0.05, 3)
    offsets = np.linspace(-0.5, 0.5, n_mics) * spacing * (n_mics > 1)
    mics = centre + offsets[:, None] * (1, 0, 0)
    slots = (np.arange(n_sources) + rng.uniform(0.25, 0.75, n_sources)) / n_sources
    angles = np.deg2rad(20 + 140 * slots)
    sources = centre + distance * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
    points = np.concatenate([mics, sources])
    if (points <= 0).any() or (points >= size).any():
        raise InputError(
            f"spacing {spacing} m and distance {distance} m do not fit a room of {size} m"
        )

    # Eyring's formula, which unlike Sabine's reaches any short reverberation. A bare box rings
    # about a quarter longer than the diffuse room that it assumes.
    volume, surface = np.prod(size), 2 * np.dot(size, np.roll(size, 1))
    absorption = 1 - np.exp(-1.25 * 0.161 * volume / (surface * rt60)) if rt60 else 1.0
    seconds = rt60 * decay_db / 60
    order = int(np.ceil(343 * seconds * surface / (4 * volume) * 1.2))
    room = pra.ShoeBox(size, fs=rate, materials=pra.Material(float(absorption)), max_order=order)
    room.add_microphone_array(mics.T)
    for source in sources:
        room.add_source(source)
    room.compute_rir()
    taps = int(rate * (seconds + (distance + spacing) / 343)) + pra.constants.get(
        "frac_delay_length"
    )
    return np.array([[np.pad(h, (0, taps))[:taps] for h in mic] for mic in room.rir], np.float32)
