"""The samples that are still needed, addressed by their position in the stream."""

import numpy as np

from rx_aue.arrays import Integers, Samples
from rx_aue.frontend.chunks import AnyChunk, windows_of

_SMALL = 2**14  # so many samples are copied sooner than a second gather is set up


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
        offsets, border = starts.tolist(), self._borrowed - base
        if min(offsets) >= border:
            windows = self._chunk.windows(starts + (base - self._zero), length)
            return windows.astype(self._copy.dtype, copy=False)
        if max(offsets) < border or (self.end - self._copied) * self._copy.shape[1] <= _SMALL:
            self._copy_until(base + max(offsets) + length)
            return windows_of(self._copy, starts + (base - self._origin), length)
        windows = np.empty_like(self._copy, shape=(len(starts), length, self._copy.shape[1]))
        for chosen in (starts < border, starts >= border):
            windows[chosen] = self.windows(base, starts[chosen], length)
        return windows

    def _copy_until(self, stop: int) -> None:
        if stop <= self._copied:
            return
        if stop - self._origin > len(self._copy):  # with room to spare, so that it seldom moves
            kept = self._copy[self.start - self._origin : self._copied - self._origin]
            self._copy = np.empty_like(kept, shape=(2 * (stop - self.start), kept.shape[1]))
            self._copy[: len(kept)], self._origin = kept, self.start
        room = self._copy[self._copied - self._origin : stop - self._origin]
        self._chunk.read_into(room, self._copied - self._zero)
        self._copied = stop
