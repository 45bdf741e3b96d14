"""Consecutive sample times, in whichever form they came. Only what is asked for gets copied."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rx_aue.arrays import Integers, Samples
from rx_aue.datatypes import Bytes, Datatype
from rx_aue.frontend.windows import from_antennas, from_array, from_messages

SLIP_TAG = "rx_slip"
"""A reader's word that samples may be missing here, and that it cannot tell how many."""


class Tag(NamedTuple):
    at: int  # a sample time, on the same count as AnyChunk.index
    key: Any
    value: Any = None


class AnyChunk(ABC):
    """`times` sample times on M antennas, of which the first is number `index`."""

    def __init__(
        self, index: int, times: int, tags: Sequence[Tag], noise_var: float | None = None
    ) -> None:
        self.index, self.times, self.tags, self.noise_var = index, times, tags, noise_var

    @property
    def end(self) -> int:
        return self.index + self.times

    def tagged(self, key: str | None) -> dict[int, Any]:
        """The values of the tags so named, by time. A tag on each of M inputs arrives M times."""
        return {
            tag.at: tag.value
            for tag in self.tags
            if type(tag.key) is str and tag.key == key and self.index <= tag.at < self.end
        }

    @abstractmethod
    def windows(self, starts: Integers, length: int) -> Samples:
        """A copy of shape (starts, length, M). `starts` count from this chunk's first time."""

    @abstractmethod
    def read_into(self, out: Samples, start: int) -> None:
        """Fill a contiguous array of shape (times, M), with no other copy."""

    def read(self, start: int, stop: int) -> Samples:
        """A copy of shape (stop − start, M)."""
        return self.windows(np.array([start]), stop - start)[0]  # type: ignore[no-any-return]


class Chunk(AnyChunk):
    """An array of shape (times, M), as files give."""

    def __init__(
        self, index: int, samples: Samples, tags: Sequence[Tag] = (), noise_var: float | None = None
    ) -> None:
        super().__init__(index, len(samples), tags, noise_var)
        self.samples = samples

    def windows(self, starts: Integers, length: int) -> Samples:
        return from_array(self.samples, starts, length)

    def read_into(self, out: Samples, start: int) -> None:
        out[:] = self.samples[start : start + len(out)]


class AntennaBuffers(AnyChunk):
    """An array for each antenna, as a GNU Radio block gets."""

    def __init__(self, index: int, buffers: Sequence[Samples], tags: Sequence[Tag]) -> None:
        super().__init__(index, min(map(len, buffers)), tags)
        self._buffers = list(buffers)

    def windows(self, starts: Integers, length: int) -> Samples:
        out = np.empty((len(starts), length, len(self._buffers)), self._buffers[0].dtype)
        from_antennas(self._buffers, starts, out)
        return out

    def read_into(self, out: Samples, start: int) -> None:
        from_antennas(self._buffers, np.array([start]), out[np.newaxis])


class Payloads(AnyChunk):
    """Messages that continue one another, still encoded. Together they are whole sample times."""

    def __init__(
        self,
        index: int,
        payloads: Sequence[Bytes],
        tags: Sequence[Tag],
        antennas: int,
        datatype: Datatype,
    ) -> None:
        self._payloads, self._antennas, self._datatype = list(payloads), antennas, datatype
        self._time_bytes = antennas * datatype.sample_bytes
        super().__init__(index, sum(map(len, payloads)) // self._time_bytes, tags)

    def windows(self, starts: Integers, length: int) -> Samples:
        encoded = np.empty((len(starts), length * self._time_bytes), np.uint8)
        from_messages(self._payloads, starts * self._time_bytes, encoded)
        return self._datatype.decode(encoded.data).reshape(-1, length, self._antennas)

    def read_into(self, out: Samples, start: int) -> None:
        if self._datatype.is_native:
            first = np.array([start * self._time_bytes])
            from_messages(self._payloads, first, out.view(np.uint8).reshape(1, -1))
        else:
            out[:] = self.read(start, start + len(out))
