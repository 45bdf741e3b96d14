"""When frames start: at a steady pace, or at tags."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Integers, Samples
from rx_aue.faults import Finding
from rx_aue.frontend.batch import Lock
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.sample_buffer import SampleBuffer
from rx_aue.frontend.tracking_loop import Timing


class Run(NamedTuple):
    """Frames numbered from `seq`, which start at the positions base + starts.

    With a `margin`, the schedule checks their symbols, and so many sample times on either side.
    """

    seq: int
    base: int
    starts: Integers
    margin: int | None = None


class Schedule(ABC):
    """What the framer asks of any schedule. `findings` and `lock` hold for the frames due next."""

    findings: tuple[Finding, ...] = ()
    lock: Lock | None = None
    jumps = 0  # how often the frames have moved to another place in the period

    @abstractmethod
    def due(self, earliest: int, latest: int, *, ended: bool) -> Run | None:
        """The next frames among the starts that the buffer holds. They stay due until accepted."""

    @abstractmethod
    def accept(self, run: Run, frames: Samples) -> int:
        """How many of a run's frames, as they have been cut, go out now."""

    @abstractmethod
    def needs_from(self, buffer: SampleBuffer) -> int:
        """The earliest position at which it may yet start a frame, or read."""

    @abstractmethod
    def resume(self, position: int, *, slipped: bool = False) -> None:
        """The samples just before this position never came. `slipped`: nor is their count known."""

    def study(self, buffer: SampleBuffer, *, ended: bool) -> bool:
        """Look at the samples around the frames, and say whether more may now be due."""
        return False


class Periodic(Schedule):
    def __init__(self, framing: Framing) -> None:
        self._timing = Timing.of(0 if framing.offset == "auto" else framing.offset, framing.pace)
        self._next_seq = 0

    def due(self, earliest: int, latest: int, *, ended: bool) -> Run | None:
        return self._run_until(latest)

    def _run_until(self, latest: int, margin: int | None = None) -> Run | None:
        seq, timing = self._next_seq, self._timing
        frames = range(seq, timing.first_from(latest + 1))
        return Run(seq, timing.start(seq), timing.starts(frames), margin) if frames else None

    def accept(self, run: Run, frames: Samples) -> int:
        self._next_seq += len(frames)
        return len(frames)

    def needs_from(self, buffer: SampleBuffer) -> int:
        return self._timing.start(self._next_seq)

    def resume(self, position: int, *, slipped: bool = False) -> None:
        self._next_seq = max(self._next_seq, self._timing.first_from(position))


class Tagged(Schedule):
    def __init__(self, framing: Framing) -> None:
        self._offset = int(framing.offset)
        self._marks: list[int] = []
        self._previous, self._previous_seq = 0, -1  # the last frame's position and number
        self._intervals = self._elapsed = 0  # between frames with no gap among them
        self._after_gap = True

    def mark(self, positions: Sequence[int]) -> None:
        self._marks += [position + self._offset for position in positions]

    def due(self, earliest: int, latest: int, *, ended: bool) -> Run | None:
        if not (marks := self._marks[: bisect.bisect_right(self._marks, latest)]):
            return None
        paces = 1
        if self._after_gap and self._elapsed:  # its tags are lost: assume that they kept their pace
            paces = max(round((marks[0] - self._previous) * self._intervals / self._elapsed), 1)
        return Run(self._previous_seq + paces, marks[0], np.array([at - marks[0] for at in marks]))

    def accept(self, run: Run, frames: Samples) -> int:
        count, newest = len(frames), self._marks[len(frames) - 1]
        self._intervals += count - self._after_gap
        self._elapsed += newest - (run.base if self._after_gap else self._previous)
        self._previous, self._previous_seq, self._after_gap = newest, run.seq + count - 1, False
        del self._marks[:count]
        return count

    def needs_from(self, buffer: SampleBuffer) -> int:
        return self._marks[0] if self._marks else buffer.end + self._offset

    def resume(self, position: int, *, slipped: bool = False) -> None:
        self._marks.clear()
        self._after_gap = True
