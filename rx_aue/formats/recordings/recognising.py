"""Tells what is not samples, since any bytes read as samples give counts of some kind."""

import re
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rx_aue.datatypes import CF32, DATATYPES, Datatype

START_BYTES = 512
_FOREIGN = {
    "a big-endian WAV or a Wave64 file": rb"RIFX....WAVE|riff\x2e\x91\xcf\x11",
    "an HDF5 file": rb"\x89HDF\r\n",
    "a zip archive or a .npz file": rb"PK\x03\x04",
    "compressed with gzip": rb"\x1f\x8b\x08[\x00-\x1f]....[\0\2\4]",
    "compressed": rb"\xfd7zXZ\0|BZh\d1AY|\x28\xb5\x2f\xfd|7z\xbc\xaf",
    "a tar archive": rb".{257}ustar",
    "a MIDAS Blue file": rb"BLUE(IEEE|EEEI)",
    "a TDMS file": rb"TDSm",
    "a packet capture": rb"[\xd4\x4d][\xc3\x3c]\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n....\x4d\x3c",
    "a pickle": rb"\x80[\4\5]\x95...\0{5}|\x80[\2\3]cnumpy",
    "a picture or a PDF": rb"\x89PNG\r\n|%PDF-",
    "JSON, such as SigMF's metadata": rb'(\xef\xbb\xbf)?\s*\{\s*"[ -~]{4}',
    "UTF-16 text": rb"(\xff\xfe|\xfe\xff\0)([ -~\r\n\t]\0){16}",
}
# Bytes of a slow 8-bit signal can be printable too, but do not leap between words and numbers.
_TEXT = re.compile(rb"(?:\xef\xbb\xbf)?([ -~\r\n\t]{32,}|[ -~\r\n\t]{10,}(?=\0{8}))")
_WORDS = re.compile(rb"[A-Za-z_]{3}[ \t\r\n]|[A-Za-z_]{3}[=:,]\d|\d\.\d{3}|\d[\r\n]")
_PROBES, _PROBE_BYTES = 4, 2**14
_FEWEST_JUDGED = 256  # samples. Of fewer, chance may leave an eighth of the range half empty


def foreign_format(start: bytes) -> str | None:
    """What a file is, if its first START_BYTES show that it does not start with samples."""
    for name, pattern in _FOREIGN.items():
        if re.match(pattern, start, re.DOTALL):
            return name
    if (text := _TEXT.match(start)) and _WORDS.search(text[1]):
        return "text, or has a header of text"
    return None


def probe(file: IO[bytes], start_byte: int, size: int) -> bytes:
    """A few pieces from across these bytes, in step with their start in any datatype."""
    pieces, step = [], max(size // _PROBES // 16 * 16, _PROBE_BYTES)
    for at in range(0, size, step):
        file.seek(start_byte + at)
        piece = file.read(min(_PROBE_BYTES, size - at))
        pieces.append(piece[: len(piece) // 16 * 16])
    return b"".join(pieces)


def other_datatype(data: bytes, stated: Datatype) -> Datatype | None:
    """The likeliest type, if the bytes are plainly not the stated one.

    Integers, or floats out of step, read as floats of every size from 1e-45 to 1e38.
    """
    if stated.half_range:
        # In the others, a strong signal's low bits fall where a float's do.
        if stated.name not in ("ci16_le", "ci8", "cu8"):
            return None
        if _are_floats(data):
            return CF32
        likely = DATATYPES[_likely_integers(data)] if _crowd_the_ends(data, stated) else stated
        return None if likely is stated else likely
    if _share_absurd(data, stated.part) < 0.15:
        return None
    floats = (DATATYPES[name] for name in ("cf32_be", "cf64_le", "cf32_le"))
    fits = (each for each in floats if _share_absurd(data, each.part) < 0.01)
    return next(fits, DATATYPES[_likely_integers(data)])


def _are_floats(data: bytes) -> bool:
    """Noise in floats: the upper halves take both signs and few sizes, and the lower any value."""
    halves = np.frombuffer(data, "<u2").reshape(-1, 2)
    lower, upper = halves[halves[:, 1] > 0].T
    if len(lower) < _FEWEST_JUDGED or _share_absurd(data, CF32.part) > 0.001:
        return False
    return bool(_is_even(lower, 0, 2**16) and 0.1 < np.mean(upper >> 15) < 0.9)


def _crowd_the_ends(data: bytes, stated: Datatype) -> bool:
    """Signed integers read as unsigned, or the reverse, lie just inside both ends of the range.

    A clipped signal lies at the very ends, and evenly between them. So do a wider type's low bytes.
    """
    parts = stated.decode(data).view(np.float32).reshape(-1, 2)
    parts = parts[(np.abs(parts) < (stated.full_scale or 1)).all(axis=1)]
    if len(parts) < _FEWEST_JUDGED:
        return False
    crowded = np.abs(parts).mean(axis=0) > 0.75  # a full-scale signal's I and Q reach 0.71 at most
    return bool(crowded[1] and (crowded[0] or _is_even(parts[:, 0], -1, 1)))


def _is_even(values: NDArray[Any], low: int, high: int) -> bool:
    """Whether each eighth of the range has at least half of its share."""
    return bool(np.histogram(values, 8, (low, high))[0].min() > len(values) / 16)


def _share_absurd(data: bytes, part: np.dtype[np.floating]) -> float:
    bits = np.frombuffer(data, part.str.replace("f", "u"))
    info = np.finfo(part)
    exponent = (bits >> info.nmant).astype(np.int64) % (2 * info.maxexp) - info.maxexp
    # Zeros, infinities and the usual NaN are meant; a NaN with other bits set is not.
    plain = (bits % 2 ** (info.nmant - 1) == 0) & np.isin(exponent, (-info.maxexp, info.maxexp - 1))
    return float(np.mean(np.abs(exponent[~plain]) > 70)) if not plain.all() else 0.0


def _likely_integers(data: bytes) -> str:
    """The type in which they look most like a signal around zero."""
    signed = np.frombuffer(data, np.int8).astype(float)
    low, high = np.abs(signed[::2]).mean(), np.abs(signed[1::2]).mean()
    if abs(low - high) > 0.15 * max(low, high):
        return "ci16_le"
    return "cu8" if high > 64 else "ci8"
