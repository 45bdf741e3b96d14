"""Cuts a stream of samples into frames. No frame is built across a gap, and gaps show in `seq`."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rx_aue.arrays import Integers, Samples
from rx_aue.datatypes import Datatype
from rx_aue.faults import Finding
from rx_aue.frontend.batch import Batch, Lock, NoiseFloor
from rx_aue.frontend.chunks import AnyChunk
from rx_aue.frontend.clock import Discontinuity, RadioClock
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.lookout import CheckedOffset
from rx_aue.frontend.noise_estimator import NoiseEstimator
from rx_aue.frontend.sample_buffer import SampleBuffer
from rx_aue.frontend.schedule import Periodic, Run, Schedule, Tagged
from rx_aue.frontend.tracking import Tracker
from rx_aue.limits import MAX_SEQ

MAX_CHECKED_SAMPLES = 2**20
"""A given offset is checked against whole periods, unless one has more samples than this."""


@dataclass(slots=True)
class _Order:
    """Frames that will make one batch."""

    seq: int
    end: int
    base: int
    starts: list[Integers]
    floor: NoiseFloor | None
    findings: tuple[Finding, ...]
    lock: Lock | None


class Framer:
    """The schedule says where frames start, and the tape holds their samples until they are whole.

    Args:
        warn: Gets what a user should hear about the radio's tags.
        noise_var: What the noise is said to be, if anything.
        first_seq: The number of the stream's first frame.
    """

    def __init__(
        self,
        framing: Framing,
        stream: str,
        antennas: int,
        datatype: Datatype,
        *,
        warn: Callable[[str], None],
        noise_var: float | None = None,
        first_seq: int = 0,
    ) -> None:
        framing.check_fit()
        self._framing, self._stream, self._antennas = framing, stream, antennas
        self._datatype, self._warn = datatype, warn
        self._stated_noise_var, self._first_seq = noise_var, first_seq
        self._noise_var: float | None = None
        self._restart()

    def _restart(self) -> None:
        framing = self._framing
        self._schedule: Schedule
        if framing.pilot_tag is not None:
            self._schedule = Tagged(framing)
        elif framing.offset == "auto":
            self._schedule = Tracker(framing, self._antennas, self._stated_noise_var)
        elif 2 * framing.spacing < framing.pace <= MAX_CHECKED_SAMPLES / self._antennas:
            self._schedule = CheckedOffset(framing, self._antennas)
        else:
            self._schedule = Periodic(framing)
        self._silence = NoiseEstimator(framing) if framing.silence else None
        self._clock, self._tape = RadioClock(framing.sample_rate, self._warn), SampleBuffer()
        self._next_index, self._moves = 0, 0

    def push(self, chunk: AnyChunk) -> list[Batch]:
        """The frames that these samples complete. Nothing refers to the chunk afterwards."""
        batches = []
        if chunk.index < self._next_index:
            batches += self.flush()
            self._restart()
        self._next_index = chunk.end
        marks = sorted(chunk.tagged(self._framing.pilot_tag))
        for start, end, discontinuity in self._clock.split(chunk):
            shift = self._clock.skipped
            if discontinuity is not Discontinuity.NONE or start + shift != self._tape.end:
                batches += self.flush()
                self._resume(start + shift, discontinuity)
            if isinstance(self._schedule, Tagged):
                inside = marks[bisect.bisect_left(marks, start) : bisect.bisect_left(marks, end)]
                self._schedule.mark([mark + shift for mark in inside])
            self._tape.append(chunk, start - chunk.index, end - chunk.index)
            self._noise_var = chunk.noise_var
            batches += self._cut(last=False)
            needed = self._schedule.needs_from(self._tape)
            self._tape.keep_from(self._silence.needs_from(needed) if self._silence else needed)
        return batches

    def flush(self) -> list[Batch]:
        """The stream has ended: give out every frame that is held."""
        return self._cut(last=True)

    def pause(self) -> list[Batch]:
        """No samples for the moment, but the stream may go on. A search keeps what it has."""
        return self._cut(last=False)

    @property
    def sample_rate(self) -> float | None:
        """As stated, or as the tags give it."""
        return self._clock.rate

    @property
    def lock(self) -> Lock | None:
        """Where `--offset auto` has the pilots now. None with any other framing."""
        return self._schedule.lock

    def _resume(self, position: int, discontinuity: Discontinuity) -> None:
        self._tape = SampleBuffer(position)
        self._schedule.resume(position)
        if self._silence:
            self._silence.resume()
        if discontinuity is Discontinuity.UNKNOWN_GAP:
            self._schedule.doubt()

    def _cut(self, *, last: bool) -> list[Batch]:
        orders: list[_Order] = []
        schedule, silence, tape = self._schedule, self._silence, self._tape
        while True:
            if run := schedule.due(tape):
                if silence and not (run := self._measured(silence, run, last)):
                    break
                schedule.advance(run)
                self._order(run, orders)
            elif not schedule.look(tape, last=last):
                break
        if silence:
            silence.read(tape)
        return [self._batch(order) for order in orders]

    def _measured(self, silence: NoiseEstimator, run: Run, last: bool) -> Run | None:
        """As much of a run as one noise floor holds for, once there is one."""
        if self._moves != self._schedule.moves:
            self._moves = self._schedule.moves
            silence.reset()  # it was measured somewhere else in the period
        if not silence.prepare(run.base, self._tape, last=last):
            return None
        return silence.advance(run)

    def _order(self, run: Run, orders: list[_Order]) -> None:
        floor, findings, lock = None, self._schedule.findings, self._schedule.lock
        if self._silence:  # where the frames are in doubt, so is where the silence lies
            floor, findings = self._silence.floor, findings or self._silence.findings
        order = orders[-1] if orders else None
        if not (order and (order.end, order.floor, order.findings) == (run.seq, floor, findings)):
            orders.append(order := _Order(run.seq, run.seq, run.base, [], floor, findings, lock))
        order.starts.append(run.starts + (run.base - order.base))
        order.end, order.lock = order.end + len(run.starts), lock

    def _batch(self, order: _Order) -> Batch:
        starts, count = np.concatenate(order.starts), order.end - order.seq
        behind = range(2, 2 + self._framing.preamble_length)
        return Batch(
            self._stream,
            min((self._first_seq + order.seq) % (MAX_SEQ + 1), MAX_SEQ + 1 - count),
            self._symbols(order.base, starts, range(2)),
            self._datatype,
            noise_var=self._noise_var,
            time_ns=self._clock.time_ns(order.base),
            preambles=self._symbols(order.base, starts, behind) if behind else None,
            floor=order.floor,
            lock=order.lock,
            findings=order.findings,
        )

    def _symbols(self, base: int, starts: Integers, symbols: range) -> Samples:
        length = self._framing.pilot_length
        offsets = np.add.outer(starts, self._framing.spacing * np.array(symbols))
        samples = self._tape.windows(base, offsets.ravel(), length)
        return samples.astype(self._datatype.sample, copy=False).reshape(*offsets.shape, length, -1)
