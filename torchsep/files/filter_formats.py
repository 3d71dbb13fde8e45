"""One reader for each kind of filter file. None of them unpickles anything."""

import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from torchsep.errors import InputError

ARCHIVE_VERSION = 1
MAX_BYTES = 1 << 30

_RATE_NAMES = ("sample_rate", "fs", "sr", "samplerate", "sampling_rate", "rate")


@dataclass(frozen=True)
class Stored:
    """Filters as a file holds them.

    Attributes:
        array: Three axes, or two for plain (mic, source) gains.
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


def read_stored(path: Path, variable: str | None) -> Stored:
    """Read a file whose suffix is in `READERS`."""
    try:
        return READERS[path.suffix.lower()](path, variable)
    except InputError:
        raise
    except _UNREADABLE as error:
        reason = (
            "it holds Python objects, or is not a NumPy file" if "pickle" in str(error) else error
        )
        raise InputError(
            f"filters: cannot read {path} ({reason}); it must hold arrays of numbers, so save or "
            "copy it again"
        ) from None


_UNREADABLE = (OSError, ValueError, EOFError, KeyError, IndexError, TypeError, MemoryError,
               zipfile.BadZipFile, zlib.error)  # fmt: skip


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"filters: {path} holds over {MAX_BYTES >> 30} GiB; save only the positions in use"
        )


def _numpy(path: Path, variable: str | None) -> Stored:
    content = np.load(path, allow_pickle=False, mmap_mode="r")
    if isinstance(content, np.ndarray):
        _check_size(path, content.nbytes)
        return Stored(np.array(content))
    with content:
        _check_size(path, sum(member.file_size for member in content.zip.infolist()))
        version = int(content["format_version"]) if "format_version" in content else 1
        if version > ARCHIVE_VERSION:
            raise InputError(f"filters: {path} has format version {version}; upgrade torchsep")
        ours = "filters" in content and variable in (None, "filters")
        return _from_variables(path, content, variable, ordered=ours)


def _matlab(path: Path, variable: str | None) -> Stored:
    from scipy.io import loadmat, matlab

    try:
        if matlab.matfile_version(str(path))[0] < 2:
            _check_size(path, path.stat().st_size)
            return _from_variables(path, loadmat(str(path)), variable)
    except matlab.MatReadError as error:
        raise ValueError(error) from None
    h5py = _h5py(path)
    with h5py.File(path, "r") as file:
        sets = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
        _check_size(path, sum(item.nbytes for item in sets.values()))
        # MATLAB is column-major, so HDF5 shows its axes in reverse.
        return _from_variables(path, {name: item[()].T for name, item in sets.items()}, variable)


def _from_variables(
    path: Path, variables: Mapping[str, Any], variable: str | None, ordered: bool = False
) -> Stored:
    names = [name for name in variables if not name.startswith("__")]
    if variable is None and "filters" not in names:
        cubes = [name for name in names if np.ndim(variables[name]) == 3]
        variable = cubes[0] if len(cubes) == 1 else ""
    variable = "filters" if variable is None else variable
    if variable not in names:
        raise InputError(
            f"filters: {path} holds {', '.join(names) or 'nothing'}; name the (mic, source, tap) "
            "array `filters`, or say which it is with --variable (variable= in Python)"
        )
    stated = [variables[name] for key in _RATE_NAMES for name in names if name.lower() == key]
    rate = float(np.asarray(stated[0]).item()) if stated else None
    return Stored(np.asarray(variables[variable]), rate, ordered)


def _sofa(path: Path, variable: str | None) -> Stored:
    with _h5py(path).File(path, "r") as file:
        if "Data.IR" not in file or file["Data.IR"].ndim != 3:
            raise InputError(
                f"filters: {path} has no Data.IR of (measurement, receiver, sample); "
                "use a SOFA file of the FIR data type"
            )
        _check_size(path, file["Data.IR"].nbytes)
        responses = file["Data.IR"][()]
        delays = file["Data.Delay"][()] if "Data.Delay" in file else 0.0
        directions = _directions(file, "SourcePosition", origin="ListenerPosition")
        # A set is measured either by moving the source or by turning the listener.
        directions = directions - _directions(file, "ListenerView")
        return Stored(
            responses.transpose(1, 0, 2),
            float(np.ravel(file["Data.SamplingRate"])[0]),
            ordered=True,
            directions=np.broadcast_to(directions, (len(responses), 2)),
            delays=np.broadcast_to(delays, responses.shape[:2]).T,
        )


def _directions(file: Any, name: str, origin: str | None = None) -> np.ndarray:
    """Azimuths and elevations; a spherical position counts as seen from the listener."""
    if name not in file:
        return np.zeros((1, 2))
    points = np.reshape(file[name], (-1, 3))
    if "spherical" in str(file[name].attrs.get("Type", "")).lower():
        return points[:, :2]
    if origin is not None and origin in file:
        points = points - np.reshape(file[origin], (-1, 3))
    x, y, z = points.T
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], 1))


def _h5py(path: Path) -> ModuleType:
    try:
        import h5py
    except ImportError:
        raise InputError(f"filters: reading {path} needs h5py; run `pip install h5py`") from None
    module: ModuleType = h5py
    return module


READERS: dict[str, Callable[[Path, str | None], Stored]] = {
    ".npz": _numpy,
    ".npy": _numpy,
    ".mat": _matlab,
    ".sofa": _sofa,
}
