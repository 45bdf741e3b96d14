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


def find_datatype(name: object) -> Datatype:
    if isinstance(name, str):
        # One byte has no order, but some tools write one anyway.
        known = name[:3] if name[2:] in ("8_le", "8_be") else name
        if known in DATATYPES:
            return DATATYPES[known]
        if known.startswith("r") and f"c{known[1:]}" in DATATYPES:
            raise InputError(
                f"datatype {name} is real-valued, but the schemes need complex (I and Q) "
                "samples; convert to complex baseband first"
            )
    raise InputError(
        f"datatype {brief(name)} is not a complex SigMF datatype, such as cf32_le, ci16_le or ci8"
    )
