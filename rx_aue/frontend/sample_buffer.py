"""The samples that are still needed, addressed by their position in the stream."""

import numpy as np

from rx_aue.arrays import Integers, Samples
from rx_aue.frontend.chunks import AnyChunk
from rx_aue.frontend.windows import from_array

_AMPLE = 2**20  # spare samples, past which a buffer grows by an eighth and does not double


class SampleBuffer:
    """Holds the positions from `start` up to `end`: a borrowed chunk, and a copy of those before.

    Positions are Python integers, since they can be huge; arrays hold offsets from one.

    Args:
        like: An array of shape (0, M), of the samples' type.
    """

    def __init__(self, like: Samples, position: int) -> None:
        self.start = self.end = position
        self._copy, self._origin, self._copied = like, position, position

    def borrow(self, chunk: AnyChunk, first: int, stop: int) -> None:
        """Append a chunk's times from `first` up to `stop`, until the next `keep_from`."""
        self._chunk, self._borrowed, self._zero = chunk, self.end, self.end - first
        self.end += stop - first

    def keep_from(self, position: int) -> None:
        """Forget what is before `position`, and copy what is left of the borrowed chunk."""
        self.start = min(max(position, self.start), self.end)
        if self.start >= self._copied:
            self._origin = self._copied = self.start
        self._copy_until(self.end)
        self._borrowed = self.end
        del self._chunk

    def read(self, start: int, stop: int) -> Samples:
        """Shape (stop − start, M), copied once."""
        samples = np.empty_like(self._copy, shape=(stop - start, self._copy.shape[1]))
        older = self._copy[start - self._origin :][: max(min(self._copied, stop) - start, 0)]
        samples[: len(older)] = older
        if len(older) < len(samples):
            self._chunk.read_into(samples[len(older) :], start + len(older) - self._zero)
        return samples

    def windows(self, base: int, starts: Integers, length: int) -> Samples:
        """A copy of shape (starts, length, M), from the positions base + starts."""
        border, latest = self._borrowed - base, int(starts.max())
        if latest < border:
            self._copy_until(base + latest + length)
            return from_array(self._copy, starts + (base - self._origin), length)
        # The few that start before the chunk are first taken from its start, and then replaced.
        inside = np.maximum(starts, border) + (base - self._zero)
        windows = self._chunk.windows(inside, length).astype(self._copy.dtype, copy=False)
        if len(older := np.flatnonzero(starts < border)):
            windows[older] = self.windows(base, starts[older], length)
        return windows

    def _copy_until(self, stop: int) -> None:
        if stop <= self._copied:
            return
        if stop - self._origin > len(self._copy):  # with room to spare, so that it seldom moves
            kept = self._copy[self.start - self._origin : self._copied - self._origin]
            needed, antennas = stop - self.start, kept.shape[1]
            spare = min(needed, max(needed // 8, _AMPLE // antennas))
            if not needed + spare // 2 <= len(self._copy) <= 8 * needed:
                self._copy = np.empty_like(kept, shape=(needed + spare, antennas))
            # Flat, so that numpy moves overlapping samples with no copy between.
            self._copy.ravel()[: kept.size], self._origin = kept.ravel(), self.start
        room = self._copy[self._copied - self._origin : stop - self._origin]
        self._chunk.read_into(room, self._copied - self._zero)
        self._copied = stop
