"""Writes a live stream as SigMF: its frames, or all of its samples."""

import logging
from pathlib import Path
from typing import Any

from rx_aue.datatypes import Datatype
from rx_aue.formats.noise_floor import floor_rows
from rx_aue.formats.recordings import sigmf_extension as extension
from rx_aue.formats.recordings.datetimes import format_datetime
from rx_aue.formats.recordings.sigmf_parts import SigmfParts
from rx_aue.frontend.batch import Batch
from rx_aue.frontend.chunks import AnyChunk
from rx_aue.frontend.clock import Discontinuity, RadioClock
from rx_aue.frontend.framing import Framing

log = logging.getLogger(__name__)

_MAX_SPAN_TIMES = 2**62  # SigMF's indices are signed 64-bit
_EARLIEST_DATE_NS = 10**18
"""September 2001. An earlier time counts from when the radio was switched on or set."""


class SigmfWriter:
    """Frames as M interleaved channels, 2P sample times each.

    A gap or a change in what holds for the frames starts a new capture. A restart, or another P,
    M or datatype, starts a new part.
    """

    def __init__(self, path: Path, *, overwrite: bool = False) -> None:
        self._files = SigmfParts(path, overwrite=overwrite)
        self.parts, self.flush = self._files.paths, self._files.flush
        self._layout: object = None
        self._conditions: object = None
        self._first_seq = self._next_seq = self._frames = 0

    def add(self, batch: Batch) -> None:
        """Queue frames for the next `flush`."""
        layout, times = (batch.frames.shape[2:], batch.datatype), 2 * batch.frames.shape[2]
        if (
            layout != self._layout
            or not self._next_seq <= batch.seq < self._first_seq + _MAX_SPAN_TIMES // times
            or self._files.is_full
        ):
            self._start_part(batch)
            self._layout = layout
        conditions = batch.noise_var, batch.floor, batch.findings
        if not self._frames or batch.seq != self._next_seq or conditions != self._conditions:
            more = {
                extension.NOISE_VAR: batch.noise_var,
                extension.FLOOR: batch.floor and floor_rows(batch.floor),
                extension.HEALTH: {each.code: each.text for each in batch.findings} or None,
            }
            index = times * (batch.seq - self._first_seq)
            self._files.add_capture(_capture(times * self._frames, index, batch.time_ns, more))
        self._files.add_samples(batch.datatype.encode(batch.frames))
        self._frames += len(batch.frames)
        self._next_seq, self._conditions = batch.seq + len(batch.frames), conditions

    def _start_part(self, batch: Batch) -> None:
        length, antennas = batch.frames.shape[2:]
        size = "two samples" if length == 1 else f"two symbols of {length} samples"
        self._files.start_part(
            _info(f"Pilot frames: {size} a frame", batch.stream, antennas, batch.datatype)
            | {extension.FIRST_SEQ: batch.seq}
            | ({extension.PILOT_LENGTH: length} if length > 1 else {})
        )
        self._first_seq, self._frames = batch.seq, 0


class SampleWriter:
    """Every sample of a stream, placed as the framer would place it. Pilot tags become labels.

    Attributes:
        saved, lost: Sample times.
    """

    def __init__(
        self, path: Path, framing: Framing, stream: str, *, overwrite: bool = False
    ) -> None:
        self._files = SigmfParts(path, overwrite=overwrite)
        self.parts, self.flush = self._files.paths, self._files.flush
        self._framing, self._stream = framing, stream
        self.saved = self.lost = self._first = self._end = self._times = self._next_index = 0

    def open(self, antennas: int, datatype: Datatype, sample_rate: float | None = None) -> None:
        """Before the first `add`, with what the source says of its samples."""
        self._info = _info("Every sample", self._stream, antennas, datatype)
        self._datatype, self._rate = datatype, self._framing.sample_rate or sample_rate
        self._clock = self._new_clock()

    def _new_clock(self) -> RadioClock:
        return RadioClock(self._rate, lambda text: log.warning("%s", text))

    def marks(self, chunk: AnyChunk) -> list[int]:
        """Where the pilot tags are."""
        return sorted(chunk.tagged(self._framing.pilot_tag))

    def add(self, chunk: AnyChunk, stop: int) -> None:
        """Queue the samples before the index `stop` for the next `flush`."""
        if chunk.index < self._next_index:
            self._clock, self._next_index = self._new_clock(), 0
        first, self._next_index = not self._next_index, chunk.end
        marks = self.marks(chunk)
        for start, end, discontinuity in self._clock.split(chunk, stop):
            self._place(start + self._clock.skipped, discontinuity, first)
            if self._clock.rate:
                self._files.describe("core:sample_rate", self._clock.rate)
            while marks and marks[0] < end:
                at = self._times + marks.pop(0) - start
                label = {"core:sample_count": 1, "core:label": self._framing.pilot_tag}
                self._files.add_annotation({"core:sample_start": at, **label})
            samples = chunk.read(start - chunk.index, end - chunk.index)
            self._files.add_samples(self._datatype.encode(samples))
            self._times, self._end = self._times + end - start, end + self._clock.skipped
            self.saved, first = self.saved + end - start, False

    def _place(self, position: int, discontinuity: Discontinuity, first: bool) -> None:
        self.lost += 0 if first else position - self._end
        if first or self._files.is_full or position - self._first >= _MAX_SPAN_TIMES:
            self._files.start_part(self._info | {extension.FIRST_INDEX: position})
            self._first, self._times = position, 0
        if not self._times or position != self._end or discontinuity is not Discontinuity.NONE:
            slip = {extension.SLIP: discontinuity is Discontinuity.UNKNOWN_GAP or None}
            time_ns = self._clock.time_ns(position)
            self._files.add_capture(_capture(self._times, position - self._first, time_ns, slip))


def _info(content: str, stream: str, antennas: int, datatype: Datatype) -> dict[str, Any]:
    return {
        "core:datatype": datatype.name,
        "core:num_channels": antennas,
        "core:description": f"{content}, one channel an antenna",
        extension.STREAM: stream,
    }


def _capture(start: int, index: int, time_ns: int | None, more: dict[str, Any]) -> dict[str, Any]:
    capture: dict[str, Any] = {"core:sample_start": start, "core:global_index": index}
    if time_ns is not None and time_ns >= _EARLIEST_DATE_NS:
        capture["core:datetime"] = format_datetime(time_ns)
    else:
        capture[extension.RADIO_TIME] = time_ns
    return {key: value for key, value in (capture | more).items() if value is not None}
