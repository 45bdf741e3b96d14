"""SDRangel's .sdriq: one antenna behind a header of 32 bytes."""

import struct
import zlib

from rx_aue.datatypes import DATATYPES
from rx_aue.errors import InputError
from rx_aue.formats.recordings.headers import Header, Integers24

SUFFIX = ".sdriq"
# The sample rate, the frequency and time (passed over), bits, and a CRC-32 of all before it.
_HEADER = struct.Struct("<I16xI4xI")


def is_sdriq(start: bytes) -> bool:
    """It has no magic number, so its CRC must do."""
    size = _HEADER.size
    return len(start) >= size and _HEADER.unpack_from(start)[-1] == zlib.crc32(start[: size - 4])


def read_header(name: str, start: bytes) -> Header:
    rate, bits, _ = _HEADER.unpack_from(start)
    if bits not in (16, 24):
        raise InputError(f"{name} is SDRangel's, but its samples have {bits} bits, not 16 or 24")
    stored = DATATYPES["ci16_le"] if bits == 16 else Integers24(4)
    return Header(1, stored, _HEADER.size, sample_rate=rate or None)
