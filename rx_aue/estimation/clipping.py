"""Finds frames that reached the converter's rail, and the rail of a narrow ADC in a wide word."""

from typing import Any

import numpy as np

from rx_aue.arrays import Flags, Floats
from rx_aue.datatypes import Datatype

ADC_BITS = 12, 14
HITS_TO_BELIEVE = 3


class Rail:
    """A rail is believed once several frames have peaked exactly on it, and none beyond.

    Attributes:
        warning: Why the level that was given is not used.
    """

    def __init__(self, level: float | None, datatype: Datatype) -> None:
        self.datatype, self.warning = datatype, None
        full_scale, half_range = datatype.full_scale, datatype.half_range
        if level and full_scale and level > 1:
            self.warning = (
                f"--clip-level {level:g} is out of reach, since {datatype.name} is scaled to ±1; "
                f"for that many counts give {level / half_range:.6g}"
            )
            level = None
        self.level = level or full_scale
        # The positive and the negative end of each, at the bottom of the word and then at its top.
        self._candidates: list[tuple[float, float]] = []
        if half_range > 2 ** max(ADC_BITS):
            ends = [2 ** (bits - 1) for bits in ADC_BITS]
            self._candidates += [((end - 1) / half_range, end / half_range) for end in ends]
            self._candidates += [(1 - 1 / end, 1.0) for end in ends]
        self._hits = 0
        self._latest: Flags | None = None

    @property
    def reached(self) -> bool:
        """Whether any of the latest frames clipped."""
        return self._latest is not None and bool(self._latest.any())

    def clipped(self, peaks: Floats, part: np.dtype[Any]) -> Flags:
        """Which frames' largest I or Q, of the type `part`, is at the rail."""
        assert self.level
        flags: Flags = peaks >= float(part.type(min(self.level, float(np.finfo(part).max))))
        if self._candidates:
            self._search(peaks, flags)
        self._latest = flags
        return flags

    def _search(self, peaks: Floats, flags: Flags) -> None:
        while self._candidates and len(peaks):
            positive, negative = self._candidates[0]
            if (peaks.item() if len(peaks) == 1 else peaks.max()) < positive:
                return
            at_rail = (peaks == positive) | (peaks == negative)
            beyond = np.flatnonzero((peaks > positive) & ~at_rail)
            stop = int(beyond[0]) if len(beyond) else len(peaks)
            hits = np.flatnonzero(at_rail[:stop])
            flags[hits[max(HITS_TO_BELIEVE - 1 - self._hits, 0) :]] = True
            self._hits += len(hits)
            if len(beyond):
                del self._candidates[0]
                self._hits = 0
            peaks, flags = peaks[stop:], flags[stop:]
