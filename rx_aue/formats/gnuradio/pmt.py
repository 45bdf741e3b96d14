"""GNU Radio's serialised polymorphic types (PMTs), read and written without GNU Radio."""

import struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rx_aue.datatypes import Bytes
from rx_aue.errors import InputError

MAX_DEPTH = 32
MAX_VALUES = 2**18

_TRUE, _FALSE, _SYMBOL, _INT32, _DOUBLE, _COMPLEX, _NIL, _PAIR = range(8)
_VECTOR, _DICT, _UNIFORM, _UINT64, _TUPLE, _INT64 = range(8, 14)
_CONSTANTS = {_TRUE: True, _FALSE: False, _NIL: None}
_NUMBERS = {_INT32: ">i", _DOUBLE: ">d", _UINT64: ">Q", _INT64: ">q"}
_SUBTYPES = [
    np.dtype(f">{code}")
    for code in ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16")
]


class Pair(NamedTuple):
    car: Any
    cdr: Any


class Reader:
    """Reads PMTs one after another. Depth and total size are bounded, whatever the bytes say."""

    def __init__(self, data: Bytes, position: int = 0) -> None:
        self._data = memoryview(data)
        self._values_left = MAX_VALUES
        self.position = position

    def take(self, size: int) -> memoryview:
        start, self.position = self.position, self.position + size
        if self.position > len(self._data):
            raise InputError("a tag runs past the end of the message")
        return self._data[start : self.position]

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def read(self, depth: int = 0) -> Any:
        """Symbols become str, vectors lists, uniform vectors arrays, and nil None."""
        self._values_left -= 1
        if depth > MAX_DEPTH:
            raise InputError(f"a tag is nested past the limit of {MAX_DEPTH} levels")
        if self._values_left < 0:
            raise InputError(f"the tags are past the limit of {MAX_VALUES:,} values a message")
        code = self.take(1)[0]
        if code in _CONSTANTS:
            return _CONSTANTS[code]
        if code in _NUMBERS:
            return self.unpack(_NUMBERS[code])[0]
        if code == _SYMBOL:
            return str(self.take(*self.unpack(">H")), "utf-8", "replace")
        if code == _COMPLEX:
            return complex(*self.unpack(">dd"))
        if code in (_PAIR, _DICT):
            return self._read_cells(code, depth + 1)
        if code in (_VECTOR, _TUPLE):
            items = [self.read(depth + 1) for _ in range(*self.unpack(">I"))]
            return items if code == _VECTOR else tuple(items)
        if code == _UNIFORM:
            subtype, count, padding = self.unpack(">BIB")
            if subtype >= len(_SUBTYPES):
                raise InputError(f"a tag holds a uniform vector of unknown type {subtype:#04x}")
            self.take(padding)
            dtype = _SUBTYPES[subtype]
            return np.frombuffer(self.take(count * dtype.itemsize), dtype)
        raise InputError(f"a tag holds the unknown PMT type {code:#04x}")

    def _read_cells(self, code: int, depth: int) -> Any:
        # Lists and dicts are chains of cells. A loop keeps their length from counting as depth.
        cars = [self.read(depth)]
        while self._data[self.position : self.position + 1] == bytes([code]):
            self.position += 1
            cars.append(self.read(depth))
        rest = self.read(depth)
        if code == _DICT and all(type(car) is Pair and type(car.car) is str for car in cars):
            return dict(reversed(cars))
        for car in reversed(cars):
            rest = Pair(car, rest)
        return rest


def serialize(value: bool | int | float | str | Pair | dict[str, Any] | NDArray[Any]) -> bytes:
    if isinstance(value, bool):
        return bytes([_TRUE if value else _FALSE])
    if isinstance(value, int):
        code = _INT32 if -(2**31) <= value < 2**31 else _INT64 if value < 2**63 else _UINT64
        return bytes([code]) + struct.pack(_NUMBERS[code], value)
    if isinstance(value, float):
        return struct.pack(">Bd", _DOUBLE, value)
    if isinstance(value, str):
        text = value.encode()
        return struct.pack(">BH", _SYMBOL, len(text)) + text
    if isinstance(value, Pair):
        return bytes([_PAIR]) + serialize(value.car) + serialize(value.cdr)
    if isinstance(value, dict):
        cells = (bytes([_DICT]) + serialize(Pair(*item)) for item in value.items())
        return b"".join(cells) + bytes([_NIL])
    dtype = value.dtype.newbyteorder(">")
    start = struct.pack(">BBIBx", _UNIFORM, _SUBTYPES.index(dtype), value.size, 1)
    return start + value.astype(dtype).tobytes()
