"""Baseband in WAV and RF64: I and Q of each antenna are two channels."""

import re
import struct

from rx_aue.datatypes import DATATYPES, Datatype
from rx_aue.errors import InputError
from rx_aue.formats.recordings.headers import Header, Integers24, ReadAt

CHUNK_HEADER_BYTES = 8
_START = re.compile(rb"(RIFF|RF64|BW64)....WAVE", re.DOTALL)
_CHUNK_NAME = re.compile(rb"\w[ -~]{3}")
_TRAILING_CHUNK = re.compile(rb"\w[\w ]{3}...\0", re.DOTALL)  # loud noise matches once in 10⁵
_MAX_CHUNKS = 1024
_SIZE_IN_DS64 = 0xFFFFFFFF
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
# By format and the bytes of one I or Q. Fewer bits than that fill the upper end.
_STORED: dict[tuple[int, int], Datatype | Integers24] = {
    (_PCM, 1): DATATYPES["cu8"],
    (_PCM, 2): DATATYPES["ci16_le"],
    (_PCM, 3): Integers24(3),
    (_PCM, 4): DATATYPES["ci32_le"],
    (_FLOAT, 4): DATATYPES["cf32_le"],
    (_FLOAT, 8): DATATYPES["cf64_le"],
}


def is_wav(start: bytes) -> bool:
    return bool(_START.match(start))


def samples_end_before(following: bytes) -> bool:
    """Whether the stated size is the true one, from the CHUNK_HEADER_BYTES that follow it.

    A recorder that is killed, passes 4 GB or writes to a pipe leaves a size that is too small.
    """
    return len(following) < CHUNK_HEADER_BYTES or bool(_TRAILING_CHUNK.match(following))


def read_header(name: str, read: ReadAt) -> Header:
    at, form, long_size = 12, b"", None
    for _ in range(_MAX_CHUNKS):
        chunk = read(at, CHUNK_HEADER_BYTES)
        if len(chunk) < CHUNK_HEADER_BYTES or not _CHUNK_NAME.match(chunk):
            break
        kind, size = struct.unpack("<4sI", chunk)
        at += CHUNK_HEADER_BYTES
        if kind == b"data":
            stated = long_size if size == _SIZE_IN_DS64 else size
            return _describe(name, form)._replace(start_byte=at, size=stated)
        if kind == b"fmt ":
            form = read(at, min(size, 26))
        elif kind == b"ds64":
            long_size = int.from_bytes(read(at + 8, 8), "little")
        at += size
        if size % 2 and not read(at, 1).isalpha():  # some writers leave out the padding
            at += 1
    raise InputError(f"{name} is a WAV file, but is truncated or damaged before its samples")


def _describe(name: str, form: bytes) -> Header:
    if len(form) < 16:
        raise InputError(f"{name} is a WAV file, but has no format before its samples")
    code, channels, rate, _, time_bytes, bits = struct.unpack_from("<HHIIHH", form)
    if code == _EXTENSIBLE:
        code = int.from_bytes(form[24:], "little")
    if channels % 2 or not channels:
        raise InputError(
            f"{name} is a WAV file of {channels} channel{'s' * (channels != 1)}, such as audio, "
            "but each antenna takes two, I and Q: record baseband"
        )
    part_bytes = -(-bits // 8)
    if time_bytes > channels * part_bytes and not time_bytes % channels:
        part_bytes = time_bytes // channels
    if (code, part_bytes) not in _STORED:
        raise InputError(
            f"{name} is a WAV file of format {code} and {bits} bits; only plain integers of up "
            "to 32 bits, and floats, can be read"
        )
    return Header(channels // 2, _STORED[code, part_bytes], 0, sample_rate=rate or None)
