"""When frames start: at a steady pace, or at tags."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Integers
from rx_aue.faults import Finding
from rx_aue.frontend.batch import Lock
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.sample_buffer import SampleBuffer

_BITS = 36  # fixed point keeps a fractional period exact, however the stream is cut up
_ONE = 1 << _BITS


class Run(NamedTuple):
    """Frames numbered from `seq`, which start at the positions base + starts."""

    seq: int
    base: int
    starts: Integers


class Line(NamedTuple):
    """Frame n starts at origin + n·step, rounded. Both are in fixed point."""

    origin: int
    step: int

    @classmethod
    def of(cls, offset: int, period: float) -> "Line":
        return cls(offset * _ONE + _ONE // 2, round(period * _ONE))

    def start(self, seq: int) -> int:
        return (self.origin + seq * self.step) >> _BITS

    def starts(self, seq: int, count: int, stride: int = 1) -> Integers:
        """Those of every `stride`-th frame from `seq`, less the first of them."""
        whole, fraction = divmod(self.step * stride, _ONE)
        steps = np.arange(count)
        if not fraction:
            return steps * whole
        remainder = (self.origin + seq * self.step) % _ONE
        return steps * whole + ((remainder + steps * fraction) >> _BITS)

    def first_from(self, position: int) -> int:
        """The first frame that starts at this position or later."""
        return -((self.origin - position * _ONE) // self.step)

    def rounding(self, seq: int) -> float:
        """How much later than the line itself a frame starts."""
        return 0.5 - (self.origin + seq * self.step) % _ONE / _ONE

    def moved(self, seq: int, later: float, slower: float = 0.0) -> "Line":
        """With frame `seq` later by some sample times, and the period longer by some."""
        change = round(slower * _ONE)
        return Line(self.origin + round(later * _ONE) - seq * change, self.step + change)

    def against(self, nominal: "Line", seq: int) -> tuple[float, float]:
        """A frame's position in a period of the nominal line, and the periods' difference."""
        position = (self.origin - nominal.origin + seq * self.step) % nominal.step
        return position / _ONE, self.step / nominal.step - 1


class Schedule:
    """What the framer asks of any schedule. The plain answers are here.

    Attributes:
        findings: What holds for the frames that are due next.
        moves: How often the frames have jumped to another place in the period.
    """

    findings: tuple[Finding, ...] = ()
    moves = 0

    @property
    def lock(self) -> Lock | None:
        return None

    def due(self, tape: SampleBuffer) -> Run | None:
        """The next frames that are wholly on the tape. They stay due until `advance`."""
        raise NotImplementedError

    def advance(self, run: Run) -> None:
        raise NotImplementedError

    def needs_from(self, tape: SampleBuffer) -> int:
        """The earliest position at which it may yet start a frame, or read."""
        raise NotImplementedError

    def resume(self, position: int) -> None:
        """The samples just before this position never came."""
        raise NotImplementedError

    def look(self, tape: SampleBuffer, *, last: bool) -> bool:
        """Study the tape, and say whether more may be due. `last`: do not wait for more."""
        return False

    def doubt(self) -> None:
        """An unknown number of samples was lost."""


class Periodic(Schedule):
    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._line = Line.of(0 if framing.offset == "auto" else framing.offset, framing.pace)
        self._next_seq = 0

    def due(self, tape: SampleBuffer) -> Run | None:
        return self._due_before(self._first_unfinished(tape))

    def _first_unfinished(self, tape: SampleBuffer) -> int:
        """The first frame that is not yet wholly on the tape."""
        return self._line.first_from(tape.end - self._framing.extent + 1)

    def _due_before(self, stop: int) -> Run | None:
        seq = self._next_seq
        if stop <= seq:
            return None
        return Run(seq, self._line.start(seq), self._line.starts(seq, stop - seq))

    def advance(self, run: Run) -> None:
        self._next_seq = run.seq + len(run.starts)

    def needs_from(self, tape: SampleBuffer) -> int:
        return self._line.start(self._next_seq)

    def resume(self, position: int) -> None:
        self._next_seq = max(self._next_seq, self._line.first_from(position))


class Tagged(Schedule):
    def __init__(self, framing: Framing) -> None:
        self._extent, self._offset = framing.extent, int(framing.offset)
        self._marks: list[int] = []
        self._last_frame: tuple[int, int] | None = None  # its position and number
        self._interval = 0
        self._after_gap = False

    def mark(self, positions: Sequence[int]) -> None:
        self._marks += [position + self._offset for position in positions]

    def due(self, tape: SampleBuffer) -> Run | None:
        marks = self._marks[: bisect.bisect_right(self._marks, tape.end - self._extent)]
        if not marks:
            return None
        seq = 0
        if self._last_frame:
            position, seq = self._last_frame
            # The tags in a gap are lost with it: assume that they kept their pace.
            paces = (marks[0] - position) / self._interval if self._interval else 1
            seq += max(1, round(paces)) if self._after_gap else 1
        return Run(seq, marks[0], np.array([mark - marks[0] for mark in marks]))

    def advance(self, run: Run) -> None:
        count = len(run.starts)
        if count > 1:
            self._interval = int(run.starts[-1]) // (count - 1)
        elif self._last_frame and not self._after_gap:
            self._interval = run.base - self._last_frame[0]
        self._last_frame, self._after_gap = (self._marks[count - 1], run.seq + count - 1), False
        del self._marks[:count]

    def needs_from(self, tape: SampleBuffer) -> int:
        return self._marks[0] if self._marks else tape.end + self._offset

    def resume(self, position: int) -> None:
        self._marks.clear()
        self._after_gap = True
