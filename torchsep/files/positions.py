"""Choosing sources among the positions that filter files hold."""

from collections.abc import Sequence

import numpy as np

from torchsep import errors
from torchsep.errors import InputError

_AZIMUTH_TOLERANCE = 1.0  # degrees
_ELEVATION_TOLERANCE = 10.0
_RING_STEP = 10.0  # positions with wider gaps are scattered loudspeakers, not a ring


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
        raise InputError(f"{name} states no azimuths; choose the sources with --positions")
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
        near = (gaps <= _AZIMUTH_TOLERANCE) & (level | (gaps[nearest] > _RING_STEP))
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
    advice = f"choose the sources with --positions, from 0 to {count - 1}"
    if directions is None:
        return f"{count} positions; {advice}"
    (left, low), (right, high) = directions.min(0).round() + 0, directions.max(0).round() + 0
    return (
        f"{count} positions, at azimuths from {left:g} to {right:g} and elevations from {low:g} "
        f"to {high:g} degrees; {advice}, or with --azimuths and --elevation"
    )
