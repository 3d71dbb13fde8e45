"""Where the microphones and the sources stand: in the papers' room, or around a table."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from torchsep.errors import InputError
from torchsep.simulation.rooms import responses

# This is the room of Kowalski, Vincent and Gribonval (2010), in metres.
SMALL_ROOM = (4.45, 3.55, 2.5)

# Seen from the array, two talkers are at least this far apart.
_MIN_ANGLE = np.deg2rad(25)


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

    return responses(size, rt60, mics, sources, rate, decay_db, distance + spacing)


@dataclass(frozen=True)
class Seating:
    """A room and what stands in it, in metres: its (3,) size, (mic, 3) and (source, 3)."""

    size: np.ndarray
    mics: np.ndarray
    sources: np.ndarray


def random_seating(
    rng: Generator, n_sources: int, n_mics: int, layout: str, width: float, distance: float
) -> Seating:
    """An array on a table in a room of any size, with people around it at about `distance`.

    A line cannot tell front from back, so its sources keep to one side. A circle of seven or
    more microphones has one of them at its centre.
    """
    least = 2.7 * distance + 1
    size = np.maximum(rng.uniform((4, 3.8, 2.4), (7.5, 6, 3.3)), (least, least, 0))
    centre = np.append(size[:2] / 2 + rng.uniform(-0.3, 0.3, 2), rng.uniform(0.75, 1.3))
    if layout == "line" or n_mics < 3:
        offsets, arc = np.linspace(-0.5, 0.5, n_mics) + 0j, (0.3, np.pi - 0.3)
    else:
        ring = n_mics - (n_mics >= 7)
        offsets = np.pad(np.exp(2j * np.pi * np.arange(ring) / ring) / 2, (0, n_mics - ring))
        arc = (0, 2 * np.pi - _MIN_ANGLE)
    apart = min(_MIN_ANGLE, (arc[1] - arc[0]) / n_sources)
    angles = np.sort(rng.uniform(arc[0], arc[1] - apart * (n_sources - 1), n_sources))
    angles = rng.permutation(angles + apart * np.arange(n_sources))
    spots = distance * rng.uniform(0.65, 1.35, n_sources) * np.exp(1j * angles)
    heading = np.exp(2j * np.pi * rng.random())

    def place(points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        turned = centre[0] + 1j * centre[1] + heading * points
        return np.stack([turned.real, turned.imag, heights], 1)

    mics = place(width * offsets, np.full(n_mics, centre[2]))
    return Seating(size, mics, place(spots, rng.uniform(1.1, 1.6, n_sources)))
