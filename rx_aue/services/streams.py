"""Each stream's state and counters, in a table of bounded size."""

import dataclasses
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from rx_aue.errors import InputError
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.faults import Finding, HealthLog, antennas_of, codes_of
from rx_aue.formats.tables import latest_row
from rx_aue.frontend.batch import Lock
from rx_aue.limits import MAX_SEQ

log = logging.getLogger(__name__)

DEFAULT_STREAM_TIMEOUT_S = 600.0
GIVE_WAY_S = 2.0
"""A stream that has been silent this long yields its place, or its name, to a newcomer."""


@dataclass(slots=True)
class Counters:
    """At rest, frames_in = frames_out + frames_shed + frames_abandoned (in hand at a stop)."""

    frames_in: int = 0
    frames_out: int = 0
    frames_lost: int = 0
    frames_invalid: int = 0
    frames_shed: int = 0
    frames_abandoned: int = 0
    frames_clipped: int = 0
    restarts: int = 0

    def add(self, other: "Counters") -> None:
        for name, value in other.as_dict().items():
            setattr(self, name, getattr(self, name) + value)

    def as_dict(self) -> dict[str, int]:
        # Wild frame numbers can add up to more lost frames than msgpack can carry.
        return {name: min(getattr(self, name), MAX_SEQ) for name in self.__slots__}


class Stream:
    """One stream's estimator, and the account of its frames."""

    def __init__(self, name: str, counter: FrameCounter) -> None:
        self.name = name
        self.counter = counter
        self.counters = Counters()
        self.heard_at = 0.0
        self.source: object = None
        self.shape = 0, 0  # P and M
        self.lock: Lock | None = None
        self._next_seq: int | None = None
        self._unreported: Estimates | None = None
        self._latest: dict[str, Any] = {}
        self._findings: tuple[Finding, ...] = ()
        self._health_log = HealthLog(self._warn)
        self._notes: list[str] = []

    def _warn(self, text: str) -> None:
        log.warning("stream %r: %s", self.name, text)

    def _restart(self) -> None:
        self.counter.reset()

    def admit(self, seq: int, count: int, *, restart: bool) -> None:
        """Account for frames that have arrived, whether they will be estimated or shed."""
        counters = self.counters
        if self._next_seq is not None and (restart or seq != self._next_seq):
            if restart or seq < self._next_seq:
                counters.restarts += 1
                self._restart()
                log.info("stream %r restarted at frame %d", self.name, seq)
            else:
                counters.frames_lost += seq - self._next_seq
                log.warning("stream %r lost %d frames upstream", self.name, seq - self._next_seq)
        self._next_seq = seq + count
        counters.frames_in += count

    def published(self, estimates: Estimates) -> None:
        counters = self.counters
        counters.frames_out += len(estimates.cov)
        counters.frames_invalid += estimates.invalid_count
        if estimates.clipped is not None:
            counters.frames_clipped += int(np.count_nonzero(estimates.clipped))
        self.shape, self._unreported = (estimates.pilot_length, estimates.antennas), estimates
        self._findings = estimates.findings
        if estimates.findings:
            self._health_log.note(estimates.findings)

    def report(self, now: float) -> dict[str, Any]:
        """This stream's entry in the status."""
        if self._unreported is not None:
            self._latest = latest_row(self._unreported)
            self._unreported = None
        learned, notes = self.counter.learned, self.counter.notes
        if len(notes) > len(self._notes):  # a note's figures move, which is no news
            for note in notes:
                if note not in self._notes:
                    self._warn(note)
        self._notes = notes
        return {
            **self.counters.as_dict(),
            "antennas": self.shape[1],
            "lock": self.lock and self.lock._asdict(),
            "silent_s": round(now - self.heard_at, 3),
            "latest": self._latest,
            "learned": learned and dataclasses.asdict(learned),
            "health": codes_of(self._findings),
            "antennas_left_out": antennas_of(self._findings),
            "warnings": [*map(str, self._findings), *notes],
        }


StreamT = TypeVar("StreamT", bound=Stream)


class StreamTable(Generic[StreamT]):
    """Streams by name, least recently heard first."""

    def __init__(
        self, create: Callable[[str], StreamT], max_streams: int, timeout_s: float
    ) -> None:
        self._create, self._max_streams, self._timeout_s = create, max_streams, timeout_s
        self._streams: dict[str, StreamT] = {}
        self._retired = Counters()
        self.expired = 0

    def __iter__(self) -> Iterator[StreamT]:
        return iter(self._streams.values())

    def hear(self, name: str, now: float, source: object = None) -> StreamT:
        """The stream that frames have just come for, from the input `source`."""
        stream = self._streams.get(name)
        if stream is None:
            if len(self._streams) >= self._max_streams:
                self._make_room(name, now)
            stream = self._create(name)
        else:
            if stream.source is not source and now - stream.heard_at < GIVE_WAY_S:
                raise InputError(
                    f"stream {name!r} is already coming from another input; rename one of them"
                )
            del self._streams[name]
        self._streams[name] = stream
        stream.heard_at, stream.source = now, source
        return stream

    def _make_room(self, name: str, now: float) -> None:
        oldest = next(iter(self))
        if now - oldest.heard_at < GIVE_WAY_S:
            raise InputError(
                f"stream {name!r} is past the limit of {self._max_streams} streams (--max-streams)"
            )
        self._retire(oldest)

    def expire(self, now: float) -> None:
        while (stream := next(iter(self), None)) and now - stream.heard_at > self._timeout_s:
            log.info("stream %r expired after %g s of silence", stream.name, self._timeout_s)
            self._retire(stream)

    def _retire(self, stream: StreamT) -> None:
        self._retired.add(stream.counters)
        self.expired += 1
        del self._streams[stream.name]

    def totals(self) -> Counters:
        totals = dataclasses.replace(self._retired)
        for stream in self:
            totals.add(stream.counters)
        return totals
