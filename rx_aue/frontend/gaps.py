"""Finds the frames that are missing between batches."""

from collections.abc import Hashable

_MAX_REMEMBERED = 2**14


class GapFinder:
    def __init__(self) -> None:
        self._next_seq: dict[Hashable, int] = {}
        self.missed = 0

    def gap_before(self, stream: Hashable, seq: int, count: int) -> int:
        """How many frames are missing before these. A jump back is a restart, not a gap."""
        gap = max(seq - self._next_seq.pop(stream, seq), 0)
        self._next_seq[stream] = seq + count
        if len(self._next_seq) > _MAX_REMEMBERED:
            del self._next_seq[next(iter(self._next_seq))]
        self.missed += gap
        return gap
