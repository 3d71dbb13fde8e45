"""Filters as their file holds them, and what the readers of those files share."""

from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np

from torchsep.errors import InputError

MAX_BYTES = 1 << 30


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
