"""Finds the pilots in a continuous stream of samples, for radios, files and blocks alike."""

import bisect
import itertools
import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rx_aue.arrays import Integers, Samples
from rx_aue.datatypes import Datatype
from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.frontend.batch import Batch
from rx_aue.limits import MAX_SEQ

log = logging.getLogger(__name__)

MAX_OVERFLOW_S = 3600
"""A longer step in the radio's time is a clock being set, not lost samples."""
_MAX_SAMPLES = 2**40


@dataclass(frozen=True, kw_only=True)
class Framing:
    """Frame i is sample times offset + i·period and `pilot_spacing` later.

    With `pilot_tag`, a frame starts `offset` after each tag of that name instead.
    """

    period: int = 2
    offset: int = 0
    pilot_spacing: int = 1
    pilot_tag: str | None = None
    sample_rate: float | None = None

    def __post_init__(self) -> None:
        check_integer("period", self.period, 2, _MAX_SAMPLES)
        check_integer("offset", self.offset, 0, _MAX_SAMPLES)
        check_integer("pilot_spacing", self.pilot_spacing, 1, _MAX_SAMPLES)
        if self.sample_rate is not None:
            check_number("sample_rate", self.sample_rate, 1e-3, 1e12)
        if self.pilot_tag is not None and self.period != 2:
            raise SettingsError("give `period` or `pilot_tag`, not both")

    @property
    def searches(self) -> bool:
        """Whether it says where pilots are, which means nothing for ready-made frames."""
        return (self.period, self.offset, self.pilot_tag) != (2, 0, None)

    @property
    def tag_keys(self) -> tuple[str | None, ...]:
        """The stream tags that matter."""
        return "rx_time", "rx_rate", self.pilot_tag

    def cycles_per_spacing(self, hertz: float) -> float:
        """A frequency offset in Hz as ε."""
        check_number("cfo_max_hz", hertz, 0)
        if self.sample_rate is None:
            raise SettingsError("`cfo_max_hz` needs `sample_rate`")
        return hertz * self.pilot_spacing / self.sample_rate


class Tag(NamedTuple):
    at: int  # a sample time, on the same count as Chunk.index
    key: Any
    value: Any = None


@dataclass(slots=True, eq=False)
class Chunk:
    """Consecutive sample times: `samples` has shape (times, M), and the first is `index`."""

    index: int
    samples: Samples
    tags: list[Tag] = field(default_factory=list)
    noise_var: float | None = None

    @property
    def end(self) -> int:
        return self.index + len(self.samples)


class RadioClock:
    """Relates the count of samples received to the radio's own, from rx_time and rx_rate."""

    def __init__(self, sample_rate: float | None) -> None:
        self._stated_rate = self._rate = sample_rate
        self._anchor: tuple[int, int] | None = None  # a position and its time in ns
        self.skipped = 0  # samples that overflows have cost so far

    def set_rate(self, value: Any) -> None:
        if self._stated_rate is None and type(value) in (int, float) and 1e-3 <= value <= 1e12:
            self._rate = float(value)

    def set_time(self, index: int, value: Any) -> bool:
        """Take an rx_time tag. Returns whether the samples before it may not join those after."""
        match value:
            case (int(seconds), float(fraction)) if 0 <= seconds < 2**33 and abs(fraction) < 1e3:
                time_ns = seconds * 10**9 + round(fraction * 1e9)
            case _:
                log.warning("ignored an rx_time tag that is not a time")
                return False
        anchor, position, broken = self._anchor, index + self.skipped, False
        if anchor is None:
            if index:
                log.warning(
                    "the first rx_time tag is at sample %d: if the radio overflowed before "
                    "then, the pilots' position is wrong. Start the receiver before the radio",
                    index,
                )
        elif self._rate is None:
            log.warning("cannot check rx_time for an overflow without rx_rate: give --sample-rate")
        else:
            missing = anchor[0] + round((time_ns - anchor[1]) * self._rate / 1e9) - position
            broken = missing != 0
            if 0 < missing <= MAX_OVERFLOW_S * self._rate:
                log.warning("the radio overflowed: %d sample times are missing", missing)
                self.skipped += missing
            elif broken:
                log.warning(
                    "rx_time stepped by %.3g s, which no overflow explains; still counting "
                    "samples, so check the pilots' position",
                    missing / self._rate,
                )
        self._anchor = index + self.skipped, time_ns
        return broken

    def time_ns(self, position: int) -> int | None:
        if self._anchor is None:
            return None
        elapsed = position - self._anchor[0]
        if self._rate is None:
            return None if elapsed else self._anchor[1]
        time_ns = self._anchor[1] + round(elapsed * 1e9 / self._rate)
        return time_ns if abs(time_ns) < 2**63 else None


class Framer:
    """Cuts chunks into frames. No frame is built across a gap, and gaps show in `seq`."""

    def __init__(
        self, framing: Framing, stream: str, datatype: Datatype, first_seq: int = 0
    ) -> None:
        if framing.pilot_tag is None and framing.pilot_spacing >= framing.period:
            raise SettingsError(
                f"`pilot_spacing` {framing.pilot_spacing} must be less than "
                f"`period` {framing.period}"
            )
        self._framing, self._stream, self._datatype = framing, stream, datatype
        self._first_seq = first_seq
        self._restart()

    def _restart(self) -> None:
        self._clock = RadioClock(self._framing.sample_rate)
        self._next_index = 0
        self._last_frame: tuple[int, int] | None = None  # position and number, in tag mode
        self._tag_interval = 0
        self._break()

    def _break(self) -> None:
        self._marks: list[int] = []  # tagged frames that have not started yet
        self._open: list[int] = []  # frames whose first symbol is in `_open_rows`
        self._open_rows: Samples | None = None
        self._after_gap = True

    def push(self, chunk: Chunk) -> list[Batch]:
        if chunk.index < self._next_index:
            self._restart()
        elif chunk.index > self._next_index:
            self._break()
        self._next_index = chunk.end

        # A tag on each of M inputs arrives M times.
        times = {tag.at: tag.value for tag in _named(chunk, "rx_time")}
        rates = {tag.at: tag.value for tag in _named(chunk, "rx_rate")}
        marks = sorted({tag.at for tag in _named(chunk, self._framing.pilot_tag)})
        edges = sorted({chunk.index, *times, *rates, chunk.end})
        batches = []
        for start, end in itertools.pairwise(edges):
            if start in times and self._clock.set_time(start, times[start]):
                self._break()
            self._clock.set_rate(rates.get(start))
            shift = self._clock.skipped
            inside = marks[bisect.bisect_left(marks, start) : bisect.bisect_left(marks, end)]
            self._marks += [mark + shift + self._framing.offset for mark in inside]
            samples = chunk.samples[start - chunk.index : end - chunk.index]
            if batch := self._cut(start + shift, samples):
                batch.noise_var = chunk.noise_var
                batches.append(batch)
        return batches

    def _cut(self, position: int, samples: Samples) -> Batch | None:
        """Frames that end in these samples. Offsets are relative, as positions can be huge."""
        spacing = self._framing.pilot_spacing
        starts = self._starts(position, len(samples))
        first_rows = samples[starts]
        if self._open and self._open_rows is not None:
            starts = np.concatenate([[start - position for start in self._open], starts])
            first_rows = np.concatenate([self._open_rows, first_rows])
        count = int(np.searchsorted(starts, len(samples) - spacing))
        self._open = [position + start for start in starts[count:].tolist()]
        self._open_rows = first_rows[count:].copy()
        if not count:
            return None
        frames = np.empty((count, 2, samples.shape[1]), self._datatype.sample)
        frames[:, 0], frames[:, 1] = first_rows[:count], samples[starts[:count] + spacing]
        first, last = position + int(starts[0]), position + int(starts[count - 1])
        seq = (self._first_seq + self._number(first, last, count)) % (MAX_SEQ + 1)
        return Batch(
            self._stream,
            min(seq, MAX_SEQ + 1 - count),
            frames,
            self._datatype,
            time_ns=self._clock.time_ns(first),
        )

    def _starts(self, position: int, length: int) -> Integers:
        framing = self._framing
        if framing.pilot_tag is None:
            ahead = framing.offset - position
            return np.arange(max(ahead, ahead % framing.period), length, framing.period)
        due = bisect.bisect_left(self._marks, position + length)
        starts = [mark - position for mark in self._marks[:due]]
        del self._marks[:due]
        return np.array(starts, np.int64)

    def _number(self, first: int, last: int, count: int) -> int:
        """The number of the first of `count` frames, which start from `first` to `last`."""
        if self._framing.pilot_tag is None:
            return (first - self._framing.offset) // self._framing.period
        seq = 0
        if self._last_frame:
            position, seq = self._last_frame
            if not self._after_gap:
                self._tag_interval = first - position
            # The tags in a gap are lost with it: assume that they kept their pace.
            seq += max(1, round((first - position) / (self._tag_interval or first - position)))
        if count > 1:
            self._tag_interval = (last - first) // (count - 1)
        self._last_frame, self._after_gap = (last, seq + count - 1), False
        return seq


def _named(chunk: Chunk, key: str | None) -> Iterable[Tag]:
    return (
        tag
        for tag in chunk.tags
        if type(tag.key) is str and tag.key == key and chunk.index <= tag.at < chunk.end
    )
