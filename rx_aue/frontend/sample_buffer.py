"""The samples that are still needed, addressed by their position in the stream."""

from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Integers, Samples
from rx_aue.frontend.chunks import AnyChunk, Chunk


class _Piece(NamedTuple):
    start: int
    end: int
    chunk: AnyChunk
    zero: int  # the position of the chunk's first sample time


class SampleBuffer:
    """Holds the positions from `start` up to `end`, with no gap among them.

    Positions are Python integers, since they can be huge; arrays hold offsets from one.
    """

    def __init__(self, position: int = 0) -> None:
        self.start = self.end = position
        self._pieces: list[_Piece] = []

    def append(self, chunk: AnyChunk, first: int, stop: int) -> None:
        """Borrow a chunk's times from `first` up to `stop`, until the next `keep_from`."""
        start, self.end = self.end, self.end + stop - first
        self._pieces.append(_Piece(start, self.end, chunk, start - first))

    def keep_from(self, position: int) -> None:
        """Forget what is before `position`, and copy what is left of the borrowed chunk."""
        self.start = min(max(position, self.start), self.end)
        start, end, chunk, zero = self._pieces.pop()
        while self._pieces and self._pieces[0].end <= self.start:
            del self._pieces[0]
        if (start := max(start, self.start)) < end:
            copy = Chunk(0, chunk.read(start - zero, end - zero))
            self._pieces.append(_Piece(start, end, copy, start))

    def windows(self, base: int, starts: Integers, length: int) -> Samples:
        """Shape (starts, length, M), from the positions base + starts."""
        newest = self._pieces[-1]
        older = starts < newest.start - base
        if not older.any():
            return newest.chunk.windows(starts + (base - newest.zero), length)
        like = self._read(base + int(starts[0]), 1)
        result = np.empty((len(starts), length, like.shape[1]), like.dtype)
        edges = np.array([piece.end - base for piece in self._pieces])
        homes = np.searchsorted(edges, starts, "right")
        whole = starts + length <= edges[homes]
        for home in set(homes[whole].tolist()):
            piece, chosen = self._pieces[home], whole & (homes == home)
            result[chosen] = piece.chunk.windows(starts[chosen] + (base - piece.zero), length)
        for index in np.flatnonzero(~whole).tolist():
            result[index] = self._read(base + int(starts[index]), length)
        return result

    def _read(self, position: int, length: int) -> Samples:
        stop = position + length
        return np.concatenate(
            [
                chunk.read(max(position, start) - zero, min(stop, end) - zero)
                for start, end, chunk, zero in self._pieces
                if start < stop and position < end
            ]
        )
