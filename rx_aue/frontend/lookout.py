"""Periodic schedules that look at whole periods, to see where the pilots really are.

They work in rounds of frames that are fixed by frame number, so batching changes nothing. Once
the pilots are where they should be, a round folds only a few of its periods.
"""

from abc import abstractmethod

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.faults import NO_PILOTS, Finding
from rx_aue.frontend.correlator import TimingMetric
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.lock_detector import LockDetector, Squelch
from rx_aue.frontend.sample_buffer import SampleBuffer
from rx_aue.frontend.schedule import Periodic, Run

_ROUND_SAMPLES = 2**21  # bounds the memory of a round over long periods
_REMEMBERED_ROUNDS = 16
_SLIPPED = Finding(
    NO_PILOTS,
    "samples were lost and nothing says how many, so the pilots may have slipped; "
    "--offset auto finds them again",
)


class Lookout(Periodic):
    """A round's verdict holds from the next round on, or if it is `_held` for its own frames."""

    def __init__(self, framing: Framing, antennas: int) -> None:
        super().__init__(framing)
        self._size = round(framing.pace)
        self._lead = self._size // 2  # where in a folded period the frame starts
        self._affordable = max(4, _ROUND_SAMPLES // (self._size * antennas))
        self._unexplained: TimingMetric | None = None  # the rounds since pilots were last seen
        self._noise_sentry: Squelch | None = None
        self._plan(0, 1, held=False)

    @abstractmethod
    def _conclude(self, latest: TimingMetric, periods: Samples, probed: range) -> None:
        """Judge a round, and `_plan` the next."""

    def _plan(self, seq: int, stride: int, *, held: bool, probes: int | None = None) -> None:
        """A round from frame `seq`, which folds the last of every `stride` periods."""
        probes = probes or (8 if stride > 1 and self._framing.pilot_length >= 16 else 16)
        self._round = range(seq, seq + stride * min(probes, self._affordable))
        self._stride, self._held = stride, held
        self._probes = self._unread = self._round[stride - 1 :: stride]
        self._periods: list[Samples] = []
        self._pilot_sentry: LockDetector | None = None

    @property
    def _released(self) -> int:
        return self._round.start if self._held else self._round.stop

    def due(self, tape: SampleBuffer) -> Run | None:
        stop = min(self._first_unfinished(tape), self._released)
        if self._pilot_sentry:
            alarm = self._pilot_sentry.first_alarm(tape, self._line, stop)
            if alarm is not None:
                self._plan(stop := alarm, 1, held=True)
        return self._due_before(stop)

    def needs_from(self, tape: SampleBuffer) -> int:
        # A verdict may move the next frame back by as much as a folded period reaches.
        watched = self._pilot_sentry.next_seq if self._pilot_sentry else self._next_seq
        return self._line.start(min(self._next_seq, self._unread.start, watched)) - self._lead - 1

    def resume(self, position: int) -> None:
        super().resume(position)
        if self._pilot_sentry:
            self._pilot_sentry.skip_to(self._next_seq)
        if self._next_seq >= self._round.stop:
            self._plan(self._next_seq, 1, held=self._held)

    def look(self, tape: SampleBuffer, *, last: bool) -> bool:
        self._probe(tape)
        if self._next_seq < self._released or (self._unread and not (last and self._held)):
            return False
        probed = self._probes[: len(self._probes) - len(self._unread)]
        if self._unread:  # cut short: release the frames that have come
            complete = self._first_unfinished(tape)
            if complete <= self._round.start:
                return False
            self._round = range(self._round.start, min(complete, self._round.stop))
        framing, sentry = self._framing, self._noise_sentry
        read = self._periods
        periods = np.concatenate(read) if len(read) > 1 else next(iter(read), None)
        if periods is not None and not (sentry and sentry.sees_only_noise(periods)):
            self._noise_sentry = None
            if latest := TimingMetric.of(periods, framing.pilot_length, framing.spacing):
                self._conclude(latest, periods, probed)
                super().resume(tape.start)  # after a gap, a frame may have moved back into it
                return True
        self._plan(self._round.stop, 1, held=self._held)
        return True

    def _probe(self, tape: SampleBuffer) -> None:
        line, unread, length = self._line, self._unread, self._size + self._framing.spacing
        complete = line.first_from(tape.end + self._lead - length + 1)
        count = len(range(unread.start, min(unread.stop, complete), unread.step))
        if not count:
            return
        self._unread, base = unread[count:], line.start(unread.start) - self._lead
        starts = line.starts(unread.start, count, unread.step)
        if len(starts := starts[starts >= min(tape.start - base, 2**62)]):
            self._periods.append(tape.windows(base, starts, length))

    def _search(
        self, latest: TimingMetric, expected: int | None
    ) -> tuple[TimingMetric, int] | None:
        """A fold that shows pilots, and a window on them: where expected, if they are there."""
        folds = [latest]
        if self._unexplained:  # weak or rare pilots show only over many rounds
            folds.append(self._unexplained.then(latest, 1 - 1 / _REMEMBERED_ROUNDS))
        self._unexplained = None
        for fold in folds:
            if expected is not None and (window := fold.near(expected)) is not None:
                return fold, window
        for fold in folds:
            if (window := fold.anywhere()) is not None:
                return fold, window
        self._unexplained = folds[-1]
        return None


class CheckedOffset(Lookout):
    """Keeps to the offset that was given, and says when the pilots are elsewhere."""

    _ROUND_FRAMES = 192

    def doubt(self) -> None:
        self.findings, self._unexplained = (_SLIPPED,), None
        self._plan(self._next_seq, 1, held=True)

    def _conclude(self, latest: TimingMetric, periods: Samples, probed: range) -> None:
        frames, probes = min(4 * len(self._round), self._ROUND_FRAMES), 16
        if found := self._search(latest, self._lead):
            self._judge(*found)
        if self._framing.pilot_length >= 16:
            probes = 8
        elif not found and latest.has_bursts():
            probes = 64  # short pilots may be there, and too weak to show in fewer
        stride = max(frames // probes - 1, 1)  # not a round number, which traffic and tones are
        self._plan(self._round.stop, stride, held=False, probes=probes)
        if found and not self.findings:
            self._pilot_sentry = LockDetector.posted(found[0], self._lead, self._round.start)

    def _judge(self, fold: TimingMetric, window: int) -> None:
        length, repeats = self._framing.pilot_length, fold.repeats(window)
        middle = (repeats.first + (repeats.length - length) / 2 - self._lead) % self._size
        distance = min(middle, self._size - middle)
        if distance <= max(repeats.length - length, 0) / 2 + length / 8 + 0.4:
            self.findings = ()
            return
        if self.findings not in ((), (_SLIPPED,)):
            return  # one finding for each fault, though a drifting clock keeps moving the pilots
        first = fold.repeats(fold.first_of_burst(window))
        later = first.first + self._framing.plateau(first.length) / 2 - self._lead
        offset = int(self._framing.offset)
        text = (
            f"the pilots are not at --offset {offset} but near "
            f"{round(offset + later) % self._size}; give that, or --offset auto, which also "
            "follows a drifting clock"
        )
        self.findings = (Finding(NO_PILOTS, text),)
