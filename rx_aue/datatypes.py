"""Every complex SigMF datatype, with one integer scale for the wire and for files."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.errors import InputError, brief

Bytes: TypeAlias = bytes | bytearray | memoryview
Message: TypeAlias = Sequence[Bytes]


@dataclass(frozen=True, slots=True, eq=False)
class Datatype:
    """Integers are scaled to ±1 by 2^-(bits-1), unsigned ones recentred first.

    Attributes:
        part: The stored type of one I or Q.
        sample: The narrowest complex type that holds a sample exactly.
        half_range: 2^(bits-1) for integers; 0 for floats.
        full_scale: The largest positive integer, scaled: where clipping starts.
    """

    name: str
    part: np.dtype[Any]
    sample: np.dtype[Any]
    sample_bytes: int
    half_range: int
    full_scale: float | None
    is_native: bool

    def __reduce__(self) -> tuple[Any, ...]:
        # Datatypes compare by identity, so one sent to a worker must arrive as that worker's own.
        return find_datatype, (self.name,)

    def decode(self, data: Bytes) -> Samples:
        """A flat array of samples, which shares memory with `data` where it can."""
        if self.is_native:
            return np.frombuffer(data, self.sample)
        parts = np.frombuffer(data, self.part).astype(np.finfo(self.sample).dtype)
        if self.half_range:
            if self.part.kind == "u":
                parts -= self.half_range
            parts *= 1 / self.half_range
        return parts.view(self.sample)

    def encode(self, samples: Samples) -> bytes:
        """The inverse of `decode`. Integers are rounded, and saturate."""
        with np.errstate(over="ignore"):
            parts = np.ascontiguousarray(samples, self.sample).view(np.finfo(self.sample).dtype)
        if self.half_range:
            if np.isnan(parts).any():
                raise InputError(f"NaN cannot be sent as {self.name}; use a float datatype")
            parts = np.rint(np.clip(parts, -1, self.full_scale) * self.half_range)
            if self.part.kind == "u":
                parts += self.half_range
        return parts.astype(self.part, copy=False).tobytes()


def _describe(name: str) -> Datatype:
    kind, bits = name[1], int(name[2:].partition("_")[0])
    part = np.dtype(f"{'>' if name.endswith('_be') else '<'}{kind}{bits // 8}")
    half_range = 0 if kind == "f" else 2 ** (bits - 1)
    return Datatype(
        name=name,
        part=part,
        sample=np.result_type(part, np.complex64),
        sample_bytes=2 * part.itemsize,
        half_range=half_range,
        full_scale=1 - 1 / half_range if half_range else None,
        is_native=kind == "f" and part.isnative,
    )


_WIDE = ("f32", "f64", "i32", "i16", "u32", "u16")
_NAMES = [f"c{part}_{order}" for part in _WIDE for order in ("le", "be")] + ["ci8", "cu8"]
DATATYPES = {name: _describe(name) for name in _NAMES}
CF32, CF64 = DATATYPES["cf32_le"], DATATYPES["cf64_le"]


# UHD's names, then Soapy's, then others that recorders use as extensions. All are little-endian.
_OTHER_NAMES = {
    "cf64_le": "fc64 cf64 complex128",
    "cf32_le": "fc32 cf32 complex64 cfile",
    "ci32_le": "sc32 cs32 ci32",
    "ci16_le": "sc16 cs16 ci16",
    "ci8": "sc8 cs8 ci8_le ci8_be",  # one byte has no order, but some tools write one anyway
    "cu32_le": "cu32",
    "cu16_le": "cu16",
    "cu8": "uc8 cu8_le cu8_be",
}
_BY_ANY_NAME = DATATYPES | {
    other: DATATYPES[name] for name, others in _OTHER_NAMES.items() for other in others.split()
}
_UHD_FILE_TYPES = {"double": "cf64_le", "float": "cf32_le", "short": "ci16_le"}
_PACKED = ("sc12", "cs12", "cu12", "cs4", "cu4")


def find_datatype(name: object) -> Datatype:
    """By SigMF's name for it, or UHD's or Soapy's."""
    if isinstance(name, str):
        known = name.strip().lower()
        if datatype := _BY_ANY_NAME.get(_UHD_FILE_TYPES.get(known, known)):
            return datatype
        if known in _PACKED:
            raise InputError(f"datatype {known} is packed; record whole bytes, such as ci16_le")
        if known.startswith("r") and f"c{known[1:]}" in _BY_ANY_NAME:
            raise InputError(
                f"datatype {known} is real-valued, but the schemes need complex (I and Q) "
                "samples; convert to complex baseband first"
            )
    raise InputError(
        f"datatype {brief(name)} is not a complex SigMF datatype, such as cf32_le, ci16_le or ci8"
    )


def datatype_of_name(file_name: str) -> Datatype | None:
    """What an extension says, as in x.cs16 or x.fc32.bin."""
    for extension in reversed(file_name.lower().split(".")[1:]):
        if extension in _BY_ANY_NAME or extension in _PACKED:
            return find_datatype(extension)
    return None
