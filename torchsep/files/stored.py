"""Filters as their file holds them, and choosing sources among their positions."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np

from torchsep import errors
from torchsep.errors import InputError, spelled

MAX_BYTES = 1 << 30

_AZIMUTH_TOLERANCE_DEGREES = 1.0
_ELEVATION_TOLERANCE = 10.0
# Positions with wider gaps are scattered loudspeakers, and not a ring.
_MAX_RING_STEP_DEGREES = 10.0


@dataclass(frozen=True)
class Stored:
    """Filters as a file holds them.

    Attributes:
        array: Three axes; or fewer, for one source or for plain gains.
        rate: In Hz, if the file says.
        ordered: Whether the format fixes the axes as (mic, source, tap).
        directions: (source, 2) azimuth and elevation in degrees, if the file says.
        delays: (mic, source) samples by which each filter is still to be delayed.
    """

    array: np.ndarray
    rate: float | None = None
    ordered: bool = False
    directions: np.ndarray | None = None
    delays: np.ndarray | None = None


def check_size(path: Path, size: int) -> None:
    """Refuse to read that many bytes, if they are too many."""
    if size > MAX_BYTES:
        raise InputError(
            f"filters: {path} holds over {MAX_BYTES >> 30} GiB; save only the positions in use"
        )


def h5py_for(path: Path) -> ModuleType:
    """The library that reads `path`, which is an extra."""
    try:
        import h5py
    except ImportError:
        raise InputError(f"filters: reading {path} needs h5py; run `pip install h5py`") from None
    module: ModuleType = h5py
    return module


def choose(
    name: str,
    count: int,
    directions: np.ndarray | None,
    positions: Sequence[int] | None,
    azimuths: Sequence[float] | None,
    elevation: float | None,
) -> list[int]:
    """Indices among `count` sources, whose (source, 2) azimuths and elevations may be known."""
    if azimuths is None:
        if elevation is not None:
            raise InputError("an elevation was given without azimuths; give those too")
        chosen = list(range(count) if positions is None else positions)
        if not chosen or not all(0 <= index < count for index in chosen):
            raise InputError(f"positions are {chosen}, but {name} has 0 to {count - 1}")
        return chosen
    if positions is not None:
        raise InputError("both positions and azimuths were given; choose the sources by one")
    if directions is None or not np.isfinite(directions).all():
        raise InputError(
            f"{name} states no azimuths; choose the sources with {spelled('positions')}"
        )
    known, heights = directions.T
    misses = np.abs(heights - (elevation or 0))
    if misses.min() > _ELEVATION_TOLERANCE and elevation is not None:
        errors.warn(f"{name} has no elevation {elevation:g}; took {heights[misses.argmin()]:.4g}")
    level = misses <= misses.min() + _ELEVATION_TOLERANCE / 2
    chosen = []
    for azimuth in azimuths:
        gaps = np.abs((known - azimuth + 180) % 360 - 180)
        nearest = np.where(level, gaps, np.inf).argmin()
        # The rings of a sphere have other azimuths, and must not stand in for a missing one.
        near = (gaps <= _AZIMUTH_TOLERANCE_DEGREES) & (
            level | (gaps[nearest] > _MAX_RING_STEP_DEGREES)
        )
        if not near.any():
            found = (directions[nearest].round(2) + 0).tolist()
            raise InputError(
                f"{name} has no azimuth {azimuth:g}; the nearest is {found[0]:g}, at an "
                f"elevation of {found[1]:g}"
            )
        chosen.append(int(np.where(near, gaps + misses, np.inf).round(6).argmin()))
        if not level[chosen[-1]]:
            height = heights[chosen[-1]]
            errors.warn(f"{name} has azimuth {azimuth:g} only at an elevation of {height:.4g}")
    return chosen


def overview(count: int, directions: np.ndarray | None) -> str:
    """What there is to choose from, and how."""
    advice = f"choose the sources with {spelled('positions')}, from 0 to {count - 1}"
    if directions is None:
        return f"{count} positions; {advice}"
    (left, low), (right, high) = directions.min(0).round() + 0, directions.max(0).round() + 0
    return (
        f"{count} positions, at azimuths from {left:g} to {right:g} and elevations from {low:g} "
        f"to {high:g} degrees; {advice}, or with {spelled('azimuths')} and {spelled('elevation')}"
    )
