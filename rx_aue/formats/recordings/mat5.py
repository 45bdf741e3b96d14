"""The numeric arrays of a .mat file of version 5, 6 or 7.

SciPy's reader trusts the type codes in the file, and one damaged byte can end the process.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_DEPTH = 8
HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _OPAQUE = 1, 2, 3, 17
_COMPLEX = 0x800
# MATLAB stores whole numbers in the smallest type that holds them, whatever the array's class.
_STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), start=6))
_NAMED_WITHIN_BYTES = 1024


class Array(NamedTuple):
    """`part` is its class, which the stored parts may not have."""

    name: str
    part: np.dtype[Any]
    real: NDArray[Any]
    imag: NDArray[Any] | None


class _Elements:
    """Each is a type code, a size, and that many bytes, padded to a multiple of 8."""

    def __init__(self, data: bytes | memoryview, order: str) -> None:
        self._data, self.order = memoryview(data), order

    def take(self) -> tuple[int, memoryview]:
        code, size = struct.unpack_from(f"{self.order}II", self._data)
        start, end = 8, 8 + size + -size % 8
        if code >> 16:  # up to 4 bytes fit in the tag itself
            code, size, start, end = code & 0xFFFF, code >> 16, 4, 8
        body, self._data = self._data[start : start + size], self._data[end:]
        return code, body

    def numbers(self) -> NDArray[Any]:
        code, body = self.take()
        if code not in _STORED:
            raise ValueError(f"an element of type {code} stands where numbers belong")
        return np.frombuffer(body, self.order + _STORED[code])

    def matrix(self) -> "_Elements | None":
        """None if it is empty."""
        code, body = self.take()
        if code != _MATRIX:
            raise ValueError(f"an element of type {code} stands where an array belongs")
        return _Elements(body, self.order) if body else None

    def heading(self) -> tuple[int, tuple[int, ...], str]:
        """A matrix's flags, shape and name."""
        flags = int(self.numbers()[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, self.numbers()))
        if min(shape, default=0) < 0:
            raise ValueError(f"an array has the shape {shape}")
        return flags, shape, _text(self.take()[1])


def is_mat5(start: bytes) -> bool:
    """Version 4 has no header, and a zero among its first four bytes."""
    return 0 not in start[:4] and start[HEADER_BYTES - 2 : HEADER_BYTES] in _BYTE_ORDERS


def read_arrays(path: Path, only: Collection[str] | None) -> Iterator[Array]:
    """Also those in structs and cells. Damage raises errors of several kinds."""
    file_size = path.stat().st_size
    with path.open("rb") as file:
        order = _BYTE_ORDERS[file.read(HEADER_BYTES)[-2:]]
        while tag := file.read(8):
            code, size = struct.unpack(f"{order}II", tag)
            if file.tell() + size > file_size:
                raise ValueError("it is truncated")
            data = file.read(size)
            start = tag + data[:_NAMED_WITHIN_BYTES]
            if code == _COMPRESSED:
                start = zlib.decompressobj().decompress(data, _NAMED_WITHIN_BYTES)
            matrix = _Elements(start, order).matrix()
            name = matrix.heading()[2] if matrix else ""
            if name and (only is None or name in only):  # MATLAB's own data has no name
                body = memoryview(zlib.decompress(data))[8:] if code == _COMPRESSED else data
                yield from _walk(_Elements(body, order), name, 0)


def _walk(matrix: _Elements | None, name: str, depth: int) -> Iterator[Array]:
    if matrix is None or depth > MAX_DEPTH:
        return
    flags, shape, _ = matrix.heading()
    kind, count = flags & 0xFF, math.prod(shape)
    if kind in _CLASSES:
        real = matrix.numbers().reshape(shape, order="F")
        imag = matrix.numbers().reshape(shape, order="F") if flags & _COMPLEX else None
        yield Array(name, np.dtype(_CLASSES[kind]), real, imag)
    elif kind == _CELL:
        for number in range(1, count + 1):
            yield from _walk(matrix.matrix(), f"{name}{{{number}}}", depth + 1)
    elif kind in (_STRUCT, _OBJECT):
        if kind == _OBJECT:
            matrix.take()  # its class's name
        width, names = int(matrix.numbers()[0]), matrix.take()[1]
        fields = [_text(names[at : at + width]) for at in range(0, len(names), width or 1)]
        for number in range(1, count + 1) if fields else ():
            which = f"({number})" if count > 1 else ""
            for field in fields:
                yield from _walk(matrix.matrix(), f"{name}{which}.{field}", depth + 1)


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("latin-1")
