"""What a header in front of interleaved samples says of them, in a file or on a pipe."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.datatypes import DATATYPES, Bytes, Datatype

ReadAt: TypeAlias = Callable[[int, int], bytes]
"""Gives so many bytes from a position on, or fewer at the end."""

CI32 = DATATYPES["ci32_le"]


class Integers24(NamedTuple):
    """Packed, or in the low bytes of a word. SigMF has no such type, so they are read as CI32."""

    part_bytes: int

    @property
    def sample_bytes(self) -> int:
        return 2 * self.part_bytes

    def decode(self, data: Bytes) -> Samples:
        if self.part_bytes == 4:
            return CI32.decode((np.frombuffer(data, "<i4").clip(-(2**23), 2**23 - 1) << 8).data)
        words = np.zeros((len(data) // 3, 4), np.uint8)
        words[:, 1:] = np.frombuffer(data, np.uint8).reshape(-1, 3)
        return CI32.decode(words.data)


class Header(NamedTuple):
    """Attributes:
    size: The samples' bytes, if it states them.
    """

    antennas: int
    stored: Datatype | Integers24
    start_byte: int
    size: int | None = None
    sample_rate: float | None = None

    @property
    def datatype(self) -> Datatype:
        return self.stored if isinstance(self.stored, Datatype) else CI32

    @property
    def time_bytes(self) -> int:
        return self.antennas * self.stored.sample_bytes
