"""Consecutive sample times, in whichever form they came. Only what is asked for gets copied."""

import bisect
import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from rx_aue.arrays import Integers, Samples
from rx_aue.datatypes import Bytes, Datatype

_BYTES_FOR_EACH_SLICE = 6144  # copying this much costs about as much as one slice in Python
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
        return windows_of(self.samples, starts, length)

    def read_into(self, out: Samples, start: int) -> None:
        out[:] = self.samples[start : start + len(out)]


class AntennaBuffers(AnyChunk):
    """An array for each antenna, as a GNU Radio block gets."""

    def __init__(self, index: int, buffers: Sequence[Samples], tags: Sequence[Tag]) -> None:
        super().__init__(index, min(map(len, buffers)), tags)
        self._buffers = buffers

    def windows(self, starts: Integers, length: int) -> Samples:
        dtype, count = self._buffers[0].dtype, self.times - length + 1
        # With a whole window as one item, numpy copies it in one go.
        item, step = np.dtype((np.void, length * dtype.itemsize)), (dtype.itemsize,)
        rows = [np.ndarray(count, item, buffer, 0, step)[starts] for buffer in self._buffers]
        by_antenna = np.concatenate(rows).view(dtype).reshape(len(rows), -1, length)
        return np.ascontiguousarray(by_antenna.transpose(1, 2, 0))

    def read_into(self, out: Samples, start: int) -> None:
        stop = start + len(out)
        for antenna, buffer in enumerate(self._buffers):
            out[:, antenna] = buffer[start:stop]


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
        self._payloads, self._antennas, self._datatype = payloads, antennas, datatype
        self._time_bytes = antennas * datatype.sample_bytes
        self._edges = [0, *itertools.accumulate(map(len, payloads))]
        super().__init__(index, self._edges[-1] // self._time_bytes, tags)

    def windows(self, starts: Integers, length: int) -> Samples:
        if len(starts) * _BYTES_FOR_EACH_SLICE > self._edges[-1]:
            whole = self._datatype.decode(b"".join(self._payloads))
            return windows_of(whole.reshape(-1, self._antennas), starts, length)
        joined = b"".join(self._slices(starts.tolist(), length))
        return self._datatype.decode(joined).reshape(-1, length, self._antennas)

    def read_into(self, out: Samples, start: int) -> None:
        slices = self._slices([start], len(out))
        if self._datatype.is_native:
            parts = [np.frombuffer(each, np.uint8) for each in slices]
            np.concatenate(parts, out=out.view(np.uint8).reshape(-1))
        else:
            out[:] = self._datatype.decode(b"".join(slices)).reshape(out.shape)

    def _slices(self, starts: list[int], length: int) -> list[Bytes]:
        payloads, edges, size = self._payloads, self._edges, length * self._time_bytes
        slices: list[Bytes] = []
        for time in starts:
            start = time * self._time_bytes
            which, stop = bisect.bisect_right(edges, start) - 1, start + size
            while start < stop:
                edge = edges[which]
                slices.append(memoryview(payloads[which])[start - edge : stop - edge])
                which += 1
                start = edges[which]
        return slices


def windows_of(samples: Samples, starts: Integers, length: int) -> Samples:
    shape = len(samples) - length + 1, length, *samples.shape[1:]
    strides = samples.strides[0], *samples.strides
    if samples.flags.c_contiguous:  # several times quicker to set up than as_strided
        return np.ndarray(shape, samples.dtype, samples, 0, strides)[starts]
    return np.ascontiguousarray(as_strided(samples, shape, strides)[starts])
