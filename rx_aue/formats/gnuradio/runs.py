"""Turns payloads at known places in a stream into as few chunks as their gaps allow."""

from rx_aue.datatypes import Bytes, Datatype
from rx_aue.frontend.chunks import AnyChunk, Payloads, Tag

MAX_TAGS = 2**16


class Run:
    """Joins payloads that continue one another, and hands on their whole sample times.

    Attributes:
        end: How many bytes into the stream the last payload ended.
    """

    def __init__(self, antennas: int, datatype: Datatype) -> None:
        self._antennas, self._datatype = antennas, datatype
        self._time_bytes = antennas * datatype.sample_bytes
        self._payloads: list[Bytes] = []
        self._tags: list[Tag] = []
        self._chunks: list[AnyChunk] = []
        self._start = self.end = 0

    def restart(self, position: int = 0) -> None:
        self._close()
        self._payloads, self._tags = [], []
        self._start = self.end = position

    def add(self, position: int, payloads: list[Bytes], tags: list[Tag]) -> None:
        if position != self.end:
            self.restart(position)
        self._payloads += payloads
        self._tags += tags
        self.end += sum(map(len, payloads))

    def take(self) -> list[AnyChunk]:
        self._close()
        chunks, self._chunks = self._chunks, []
        return chunks

    def _close(self) -> None:
        """Make a chunk, and keep what there is of the sample time after it."""
        index, stop = -(-self._start // self._time_bytes), self.end // self._time_bytes
        if stop <= index:
            del self._tags[:-MAX_TAGS]
            return
        payloads, tags = self._payloads, self._tags
        skip, spare = -self._start % self._time_bytes, self.end % self._time_bytes
        while skip:
            first = payloads.pop(0)
            if len(first) > skip:
                payloads.insert(0, first[skip:])
            skip -= min(skip, len(first))
        partial = b""
        while len(partial) < spare:
            last = payloads.pop()
            cut = max(len(last) + len(partial) - spare, 0)
            partial = bytes(last[cut:]) + partial
            if cut:
                payloads.append(last[:cut])
        self._chunks.append(Payloads(index, payloads, tags, self._antennas, self._datatype))
        self._start, self._payloads = self.end - spare, [partial] if partial else []
        self._tags = [tag for tag in tags if tag.at == stop][-MAX_TAGS:]
