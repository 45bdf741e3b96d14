"""Finds the pilots in the period and follows them; or checks that they are at a given offset.

    ACQUIRE ─pilots→ PULL_IN ⇄ TRACK ─a slip, or no pilots→ REACQUIRE ─pilots→ PULL_IN or TRACK
    ACQUIRE ⇄ CONTINUOUS        REACQUIRE ⇄ HOLDOVER         VERIFY ⇄ GIVEN

A state lasts for a dwell, whose probes the state's function then judges. Only the lock detector,
the squelch and a tag cut a dwell short. While the position is in question, a dwell's frames are
held until its end, so that they are cut by its result.
"""

import dataclasses
import itertools
from enum import Enum, auto

from rx_aue.arrays import Samples
from rx_aue.faults import INTERFERENCE
from rx_aue.frontend.batch import Lock, LockState
from rx_aue.frontend.correlator import FIRST_LOOK, LONG_PILOT, TimingMetric
from rx_aue.frontend.dwell import Dwell
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.lock_detector import LockDetector, Squelch
from rx_aue.frontend.placement import NO_LOCK, SLIPPED, Placement
from rx_aue.frontend.sample_buffer import SampleBuffer
from rx_aue.frontend.schedule import Periodic, Run
from rx_aue.frontend.tracking_loop import TrackingLoop

MEMORY = 1 - 1 / 16  # weak or rare pilots add up over about 16 dwells
SQUELCHED_FRAMES = 512  # then a dwell is correlated anyway, for pilots too weak to raise the power
# One period in so many is probed: seldom, if the lock detector sees every frame. Primes keep out
# of step with traffic and tones.
STRIDE, GIVEN_STRIDE, GUARDED_STRIDE = 7, 23, 61


class State(Enum):
    ACQUIRE = auto()  # no pilots have been seen
    PULL_IN = auto()  # they have, but the frames are not yet in the middle of the plateau
    TRACK = auto()
    REACQUIRE = auto()  # they have gone, or may have moved
    HOLDOVER = auto()  # there is only noise, and the drift carries on
    CONTINUOUS = auto()  # gapless pilots, which have no position to lose
    VERIFY = auto()  # a given offset is in question
    GIVEN = auto()


_COASTING = State.REACQUIRE, State.HOLDOVER
_HELD = State.ACQUIRE, State.VERIFY, *_COASTING


class Synchroniser(Periodic):
    """`noise_var`, if known, lets a steady signal with no pilots be told from noise."""

    def __init__(self, framing: Framing, antennas: int, noise_var: float | None) -> None:
        super().__init__(framing)
        self._framing, self._nominal, self._auto = framing, self._timing, framing.offset == "auto"
        self._noise_var = None if framing.is_gapless else noise_var
        self._size, self._long = round(framing.pace), framing.pilot_length >= LONG_PILOT
        self._dwell = Dwell(framing, antennas, lead=0 if self._auto else self._size // 2)
        self._placement = Placement(framing)
        self._loop: TrackingLoop | None = None
        self._margin = 0.5  # how far a frame may be from the middle of the plateau
        self._unexplained: TimingMetric | None = None  # the dwells since pilots were last seen
        self._squelch: Squelch | None = None
        self._squelched, self._slipped = 0, False
        self.findings = (NO_LOCK,) if self._auto else ()
        self._enter(State.ACQUIRE if self._auto else State.VERIFY if self._long else State.GIVEN, 0)

    # The states: each judges the probes of a dwell that ends at frame `seq`, and starts the next.

    def _acquire(self, seq: int, latest: TimingMetric, periods: Samples) -> None:
        """And CONTINUOUS, which must show its pilots afresh in each dwell."""
        if found := self._search(latest):
            self._track(seq, *found)
        elif latest.is_gapless(periods):
            self.findings, self._unexplained, self._squelch = (), None, None
            self._enter(State.CONTINUOUS, seq, STRIDE)
        else:
            self.findings = (NO_LOCK,) if self._hears_signal(latest, periods) else ()
            self._enter(State.ACQUIRE, seq)

    def _follow(self, seq: int, latest: TimingMetric, periods: Samples) -> None:
        """Any state that has a position, whether or not it has lately been confirmed."""
        if found := self._search(latest):
            self._track(seq, *found)
        elif self._hears_signal(latest, periods):
            lost = self._loop and self._loop.position_variance(seq) > self._margin**2
            self.findings = (NO_LOCK,) if lost else ()
            self._enter(State.REACQUIRE, seq)
        else:
            self.findings = ()
            self._enter(State.HOLDOVER, seq)

    def _track(self, seq: int, metric: TimingMetric, window: int) -> None:
        repeats = metric.repeats(metric.first_of_burst(window))
        plateau, lead = self._framing.plateau(repeats.length), self._dwell.lead
        middle = repeats.first + plateau / 2
        if self._loop and metric.overrules(lead, middle - lead):
            middle = lead
        centred = self._steer(middle - lead, plateau)
        self.findings = self._placement.strays(metric, round(middle))
        detector = LockDetector(metric, round(middle), max(int(plateau / 4), 0) if centred else 0)
        if centred and self._margin >= 1 and not metric.just_left(window):
            self._enter(State.TRACK, seq, GUARDED_STRIDE if detector.usable else STRIDE, detector)
        else:
            self._enter(State.PULL_IN, seq, 1, detector)

    def _verify(self, seq: int, latest: TimingMetric, periods: Samples) -> None:
        """And GIVEN."""
        start, stride = self._dwell.lead, GIVEN_STRIDE if self._long else STRIDE
        if found := self._search(latest):
            misplaced = self._placement.misplaced(found[0], start, found[1])
            self.findings = misplaced or self._placement.strays(found[0], start)
            self._enter(
                State.GIVEN, seq, stride, None if misplaced else LockDetector(found[0], start)
            )
        elif self._slipped:
            # Only a known noise variance, over several periods, shows that the stream is idle.
            unsure = not self._noise_var or latest.periods < FIRST_LOOK
            signal = unsure or self._hears_signal(latest, periods)
            self.findings = (SLIPPED,) if signal else ()
            self._enter(State.VERIFY, seq)
        else:  # an offset stays wrong while nobody sends, but a stray has stopped
            self.findings = tuple(each for each in self.findings if each.code != INTERFERENCE)
            too_weak = not self._long and latest.has_bursts()  # short pilots need more probes
            self._enter(State.GIVEN, seq, 1 if too_weak else stride)

    def _enter(
        self, state: State, seq: int, stride: int = 1, detector: LockDetector | None = None
    ) -> None:
        """Start a dwell at frame `seq`. Its stride grows towards this one, by doubling."""
        self.state, self._held, self._missed = state, state in _HELD, False
        stride = stride if stride == 1 else min(stride, 2 * self._dwell.stride + 1)
        self._dwell.start(seq, stride, look_early=self._held and self._squelched < SQUELCHED_FRAMES)
        self._released = seq if self._held else self._dwell.frames.stop
        self._detector = detector if detector and detector.usable else None
        if self._loop:
            name: LockState = "coasting" if state in _COASTING else "locked"
            position, drift = self._timing.against(self._nominal, seq)
            self.lock = Lock(name, round(position, 1), round(1e6 * drift, 2))
        elif self._auto:
            self.lock = Lock("locked" if state is State.CONTINUOUS else "searching")

    def _question(self, seq: int, slip: float) -> None:
        """From this frame on, the pilots may have moved by about `slip` sample times."""
        self._unexplained = None
        if self._loop:
            self._loop.allow_slip(slip)
            self._enter(State.REACQUIRE, seq)
        else:
            self._enter(State.ACQUIRE if self._auto else State.VERIFY, seq)

    # What the framer asks.

    def due(self, earliest: int, latest: int, *, ended: bool) -> Run | None:
        if ended and self._missed:  # no next frame will speak for it
            self._question(self._next_seq, self._margin / 2)
        start, stop, margin = self._timing.start, self._released, None
        if self._detector and not ended:
            if self._next_seq < self._dwell.frames.start:  # they were held, and have been judged
                stop = self._dwell.frames.start
            elif start(self._next_seq) - self._detector.reach < earliest:
                stop = self._next_seq + 1
            else:
                margin = self._detector.reach
        return self._run_until(min(latest - (margin or 0), start(stop - 1)), margin)

    def accept(self, run: Run, frames: Samples) -> int:
        """A slip lasts, so a frame that misses waits for the next, and goes out if that hits."""
        count = cut = len(frames)
        if self._detector and run.margin is not None:
            if False in (hits := self._detector.hits(frames).tolist()):
                count = next((at for at in range(cut) if not any(hits[at : at + 2])), cut)
            self._missed = count < cut
            if count < cut - 1 or (self._missed and run.seq + cut == self._released):
                self._question(run.seq + count, self._margin / 2)
        self._next_seq += count
        return count

    def needs_from(self, buffer: SampleBuffer) -> int:
        # A result may move the next frame back by as much as a probe reaches.
        seq = min(self._next_seq, self._dwell.unread.start)
        return self._timing.start(seq) - self._dwell.lead - 1

    def resume(self, position: int, *, slipped: bool = False) -> None:
        super().resume(position)
        if slipped and self.state is not State.CONTINUOUS:
            self._slipped, self.findings = True, (NO_LOCK if self._auto else SLIPPED,)
            self._question(self._next_seq, self._size)
        elif self._next_seq >= self._dwell.frames.stop:
            self._enter(self.state, self._next_seq, 1, self._detector)

    def study(self, buffer: SampleBuffer, *, ended: bool) -> bool:
        dwell = self._dwell
        if self._held and self._next_seq < self._released:
            return False
        if self._held and self._squelch and not dwell.probed and self._pass(self._squelch, buffer):
            return True
        if dwell.collect(self._timing, buffer) and self._next_seq >= self._released:
            stop = dwell.unread.start if dwell.unread else dwell.frames.stop
            return self._look(buffer, stop, final=not dwell.unread)
        if not (ended and self._held):
            return False
        stop = self._timing.first_from(buffer.end - self._framing.extent + 1)
        return stop > self._released and self._look(
            buffer, min(stop, dwell.frames.stop), final=True
        )

    # Their parts.

    def _pass(self, squelch: Squelch, buffer: SampleBuffer) -> bool:
        """Release the next frames if their periods hold only noise, since any cut serves then."""
        seq, most = self._released, min(SQUELCHED_FRAMES - self._squelched, self._dwell.affordable)
        if not (frames := self._dwell.arrived(range(seq, seq + most), self._timing, buffer)):
            return False
        base, starts = self._dwell.places(frames, self._timing)
        if base < buffer.start:
            return False
        blocks = buffer.windows(base, (starts[:, None] + squelch.starts).ravel(), squelch.length)
        if count := squelch.quiet_periods(blocks):
            self.findings, self._squelched = (), self._squelched + count
            self._enter(State.HOLDOVER if self._loop else self.state, seq + count)
        elif self._loop:
            self._enter(State.REACQUIRE, seq)
        return bool(count)

    def _look(self, buffer: SampleBuffer, stop: int, *, final: bool) -> bool:
        """Correlate the probes so far. If that settles it, the dwell ends at frame `stop`."""
        framing, periods, metric = self._framing, self._dwell.periods(), None
        if periods is not None:
            metric = TimingMetric.of(periods, framing.pilot_length, framing.spacing)
        if not final and not (metric and metric.is_clear(self._expected(metric))):
            self._dwell.next_look *= 2
            return True
        self._squelched = 0
        if metric and periods is not None:
            judge = self._follow if self._loop else self._acquire if self._auto else self._verify
            judge(stop, metric, periods)
            super().resume(buffer.start)  # after a gap, a frame may have moved back into it
        else:
            self._enter(self.state if self._auto else State.GIVEN, stop)
        return True

    @property
    def _unplaced(self) -> bool:
        return self._auto and not self._loop

    def _expected(self, metric: TimingMetric) -> int | None:
        return metric.anywhere() if self._unplaced else metric.near(self._dwell.lead)

    def _search(self, latest: TimingMetric) -> tuple[TimingMetric, int] | None:
        """A metric that shows pilots, and a window on them: where expected, if they are there."""
        metrics = [latest]
        if self._unexplained:
            self._unexplained = self._unexplained.then(latest, MEMORY)
            metrics.append(self._unexplained)
        finders = (self._expected,) if self._unplaced else (self._expected, TimingMetric.anywhere)
        for find, metric in itertools.product(finders, metrics):
            if (window := find(metric)) is not None:
                self._unexplained, self._squelch, self._slipped = None, None, False
                return metric, window
        self._unexplained = dataclasses.replace(metrics[-1])  # its sums, without their caches
        return None

    def _hears_signal(self, metric: TimingMetric, periods: Samples) -> bool:
        """After a dwell with no pilots: bursts, or twice the noise. If not, the squelch learns."""
        unsteady = metric.mean_power.mean() - abs(metric.floor)
        if metric.has_bursts() or (self._noise_var and unsteady > 2 * self._noise_var):
            return True
        if metric.periods == len(periods):  # all were finite
            self._squelch = Squelch(periods, self._framing.pilot_length)
        return False

    def _steer(self, error: float, plateau: float) -> bool:
        """Move the frames towards the middle of the plateau. Returns whether they were near it."""
        pace, probed = self._framing.pace, self._dwell.probed
        middle = (probed[0] + probed[-1]) // 2
        # With no prefix, a sixteenth of a symbol costs little; half a sample is only rounding.
        self._margin = max(plateau / 2, self._framing.pilot_length / 16, 0.5)
        # The plateau's edges are seen to a fifth of the margin, and to the nearest sample.
        variance = (self._margin / 5) ** 2 + (0.25 if self._margin >= 1 else 0.01)
        error += sum(map(self._timing.rounding, probed)) / len(probed)
        if self._loop is None:
            # Into the period that the frame has its number from, so that the first is frame 0.
            self._timing = self._timing.moved(middle, (error + 0.5) % pace - 0.5)
            self._loop, self._dwell.lead = TrackingLoop(pace, middle, variance), self._size // 2
            self.jumps += 1
            return False
        error = (error + pace / 2) % pace - pace / 2
        self._timing = self._timing.moved(middle, *self._loop.update(middle, error, variance))
        self.jumps += abs(error) > 2 * self._margin + 1
        return abs(error) <= self._margin / 2
