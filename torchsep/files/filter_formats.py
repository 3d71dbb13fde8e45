"""One reader for each kind of filter file. None of them unpickles anything."""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from torchsep.errors import InputError, spelled
from torchsep.files.sofa import read_sofa
from torchsep.files.stored import MAX_BYTES, Stored, check_size, h5py_for

ARCHIVE_VERSION = 1
# An axis that is longer than this cannot be that of the microphones or the sources.
MANY_TAPS = 64

_RATE_NAMES = ("sample_rate", "fs", "sr", "samplerate", "sampling_rate", "rate")

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# These are MATLAB's numbers for classes of arrays.
_CONTAINERS, _SPARSE, _OPAQUE = (1, 2, 3), 5, (16, 17)
_HEADER_BYTES = 128
_MAX_DEPTH = 32


def read_stored(path: Path, variable: str | None) -> Stored:
    """Read a file whose suffix is in `READERS`."""
    try:
        return READERS[path.suffix.lower()](path, variable)
    except InputError:
        raise
    except Exception as error:  # the parsers of NumPy, SciPy and h5py raise all kinds on damage
        reason = (
            "it holds Python objects, or is not a NumPy file" if "pickle" in str(error) else error
        )
        raise InputError(
            f"filters: cannot read {path} ({reason}); it must hold arrays of numbers, so save or "
            "copy it again"
        ) from None


def _numpy(path: Path, variable: str | None) -> Stored:
    content = np.load(path, allow_pickle=False, mmap_mode="r")
    if isinstance(content, np.ndarray):
        check_size(path, content.nbytes)
        return Stored(np.array(content))
    with content:
        check_size(path, sum(member.file_size for member in content.zip.infolist()))
        version = int(content["format_version"]) if "format_version" in content else 1
        if version > ARCHIVE_VERSION:
            raise InputError(f"filters: {path} has format version {version}; upgrade torchsep")
        ours = "filters" in content and variable in (None, "filters")
        return _from_variables(path, content, variable, ordered=ours)


def _matlab(path: Path, variable: str | None) -> Stored:
    from scipy.io import loadmat, matlab, whosmat

    try:
        if (version := matlab.matfile_version(str(path))[0]) < 2:
            check_size(path, path.stat().st_size)
            content = io.BytesIO(path.read_bytes())  # a file would be asked for any stated size
            if version == 1:
                check_mat(content.getvalue())
            shapes = [shape for _, shape, _ in whosmat(content)]
            check_size(path, 4 * sum(map(math.prod, shapes)))
            return _from_variables(path, dict(_unnested(loadmat(content))), variable)
    except matlab.MatReadError as error:
        raise ValueError(error) from None
    h5py = h5py_for(path)
    with h5py.File(path, "r") as file:
        items = dict(file.items())
        for name, group in file.items():  # a struct
            if isinstance(group, h5py.Group) and not name.startswith("#"):
                items |= {f"{name}.{field}": item for field, item in group.items()}
        sets = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
        check_size(path, sum(item.nbytes for item in sets.values()))
        # MATLAB is column-major, so HDF5 shows its axes in reverse.
        return _from_variables(path, {name: item[()].T for name, item in sets.items()}, variable)


def _unnested(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each field of a struct as a variable of its own, such as air_info.fs."""
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            fields = {field: value[field].flat[0] for field in value.dtype.names}
            yield from _unnested(fields, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _from_variables(
    path: Path, variables: Mapping[str, Any], variable: str | None, ordered: bool = False
) -> Stored:
    names = [name for name in variables if not name.startswith("__")]
    if variable is None and "filters" not in names:
        arrays = {name: np.asarray(variables[name]) for name in names}
        numeric = [name for name, x in arrays.items() if x.dtype.kind in "fiu" and x.size > 1]
        long = [name for name in numeric if max(arrays[name].shape) > MANY_TAPS]
        likely = [name for name in numeric if arrays[name].ndim == 3] or long
        variable = likely[0] if len(likely) == 1 else ""
    variable = "filters" if variable is None else variable
    if variable not in names:
        raise InputError(
            f"filters: {path} holds {', '.join(names) or 'nothing'}; name the (mic, source, tap) "
            f"array `filters`, or say which it is with {spelled('variable')}"
        )
    fields = sorted(names, key=lambda name: "." in name)
    stated = [
        variables[x] for key in _RATE_NAMES for x in fields if x.lower().split(".")[-1] == key
    ]
    rate = float(np.asarray(stated[0]).item()) if stated else None
    return Stored(np.asarray(variables[variable]), rate, ordered)


READERS: dict[str, Callable[[Path, str | None], Stored]] = {
    ".npz": _numpy,
    ".npy": _numpy,
    ".mat": _matlab,
    ".sofa": read_sofa,
}


def check_mat(raw: bytes) -> None:
    """Raise `ValueError` unless every element is whole, and is of a type that belongs there."""
    order = "<" if raw[126:128] == b"IM" else ">"
    budget = MAX_BYTES
    for kind, body in _elements(memoryview(raw)[_HEADER_BYTES:], order):
        elements = [(kind, body)]
        if kind == _COMPRESSED:
            inflated = zlib.decompressobj().decompress(body, budget + 1)
            if (budget := budget - len(inflated)) < 0:
                raise ValueError(f"it holds over {MAX_BYTES >> 30} GiB")
            elements = list(_elements(memoryview(inflated), order))
        for _, matrix in elements:
            _check_matrix(matrix, order, 0)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    place = 0
    while place < len(data):
        kind, size = struct.unpack_from(f"{order}2I", data, place)
        start, stop = place + 8, place + 8 + size + -size % 8 * (kind != _COMPRESSED)
        if kind >> 16:  # a small element holds its data in its tag
            kind, size, start, stop = kind & 0xFFFF, kind >> 16, place + 4, place + 8
        if start + size > min(stop, len(data)) or kind not in {*_PLAIN_TYPES, _MATRIX, _COMPRESSED}:
            raise ValueError("it is damaged")
        yield kind, data[start : start + size]
        place = stop


def _check_matrix(body: memoryview, order: str, depth: int) -> None:
    if not (parts := list(_elements(body, order))):
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    kind, is_complex = flags & 0xFF, flags >> 11 & 1
    inner = [part for code, part in parts if code not in _PLAIN_TYPES]
    sound = len(parts[0][1]) == 8 and depth < _MAX_DEPTH
    if kind in _CONTAINERS:
        shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}I", parts[1][1])
        sound &= math.prod(shape) <= max(1, len(inner))
    elif kind not in _OPAQUE:
        sound &= not inner and len(parts) == 4 + 2 * (kind == _SPARSE) + is_complex
    if not sound:
        raise ValueError("it is damaged")
    for matrix in inner:
        _check_matrix(matrix, order, depth + 1)
