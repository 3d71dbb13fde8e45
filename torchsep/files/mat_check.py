"""A check of a MATLAB 5 file's structure, as SciPy's reader crashes on some kinds of damage."""

import math
import struct
import zlib
from collections.abc import Iterator

from torchsep.files.stored import MAX_BYTES

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINERS, _SPARSE, _OPAQUE = (1, 2, 3), 5, (16, 17)  # classes of array
_HEADER_BYTES = 128
_MAX_DEPTH = 32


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
