"""Finds the pilots in the period and follows them; or checks that they are at a given offset.

It works in dwells: runs of frames, fixed by frame number so that batching changes nothing, of
which some periods are correlated. Each dwell ends in the function of the state that follows.

    ACQUIRE ─pilots→ PULL_IN ⇄ TRACK ─a slip, or no pilots→ REACQUIRE ─pilots→ PULL_IN
    ACQUIRE ⇄ CONTINUOUS        REACQUIRE ⇄ HOLDOVER         VERIFY ⇄ GIVEN

While the position is in question, a dwell's frames are held until its end, and cut by its result.
"""

import itertools
from enum import Enum, auto

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.faults import INTERFERENCE, NO_PILOTS, SEARCHING, Finding
from rx_aue.frontend.batch import Lock, LockState
from rx_aue.frontend.correlator import FIRST_LOOK, LONG_PILOT, TimingMetric
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.lock_detector import LockDetector, Squelch
from rx_aue.frontend.sample_buffer import SampleBuffer
from rx_aue.frontend.schedule import Periodic, Run
from rx_aue.frontend.tracking_loop import TrackingLoop

PROBES = 16  # periods that a dwell correlates: enough for pilots at 0 dB
DWELL_SAMPLES = 2**21  # bounds a dwell's memory, down to FIRST_LOOK periods
MEMORY = 1 - 1 / 16  # weak or rare pilots add up over about 16 dwells
SQUELCHED_FRAMES = 512  # then a dwell is correlated anyway, for pilots too weak to raise the power
# One period in so many is correlated: seldom, if the lock detector sees every frame. Primes keep
# out of step with traffic and tones.
STRIDE, GUARDED_STRIDE, GIVEN_STRIDE = 7, 61, 23

_NO_LOCK = Finding(
    SEARCHING,
    "there is signal, but no pilots repeat at this --pilot-spacing and --period. Check them, and "
    "each transmitter's sample rate; rx-aue inspect shows what the stream holds",
)
_SLIPPED = Finding(
    NO_PILOTS,
    "samples were lost and nothing says how many, so the pilots may have slipped; "
    "--offset auto finds them again",
)
_MISPLACED = (
    "the pilots are not at --offset {offset} but near {at}; give that, or --offset auto, which "
    "also follows a drifting clock. If they keep moving, check each transmitter's sample rate"
)
_STRAY = (
    "somebody sends elsewhere in the period, about {at} sample times after a frame's start, "
    "and may be miscounted: a transmitter has started late, or has drifted out of the prefix"
)


class State(Enum):
    ACQUIRE = auto()  # no pilots have been seen
    PULL_IN = auto()  # they have, but the frames are not yet in the middle of the plateau
    TRACK = auto()
    REACQUIRE = auto()  # they have gone, or may have moved
    HOLDOVER = auto()  # there is only noise, and the drift carries on
    CONTINUOUS = auto()  # gapless pilots, which have no position to lose
    VERIFY = auto()  # a given offset is in question
    GIVEN = auto()


_HELD = State.ACQUIRE, State.REACQUIRE, State.HOLDOVER, State.VERIFY
_COASTING = State.REACQUIRE, State.HOLDOVER


class Synchroniser(Periodic):
    """`noise_var`, if known, lets a steady signal with no pilots be told from noise."""

    def __init__(self, framing: Framing, antennas: int, noise_var: float | None) -> None:
        super().__init__(framing)
        self._framing, self._nominal, self._auto = framing, self._timing, framing.offset == "auto"
        self._noise_var = noise_var if self._auto and not framing.is_gapless else None
        self._size = round(framing.pace)
        self._lead = 0 if self._auto else self._size // 2  # where in a probe its frame starts
        self._affordable = max(FIRST_LOOK, DWELL_SAMPLES // (self._size * antennas))
        self._loop: TrackingLoop | None = None
        self._margin = 0.5  # how far a frame may be from the middle of the plateau
        self._unexplained: TimingMetric | None = None  # the dwells since pilots were last seen
        self._squelch: Squelch | None = None
        self._squelched = self._reported_at = 0
        self._slipped = False
        self.findings = (_NO_LOCK,) if self._auto else ()
        given = State.VERIFY if framing.pilot_length >= LONG_PILOT else State.GIVEN
        self._enter(State.ACQUIRE if self._auto else given, 0)

    # The states. Each gets the last dwell's result, and starts the next dwell.

    def _acquire(self, metric: TimingMetric, periods: Samples) -> None:
        if self._hears_signal(metric, periods):
            self.findings = (_NO_LOCK,)
        self._enter(State.ACQUIRE, self._dwell.stop)

    def _continuous(self) -> None:
        self.findings, self._unexplained, self._squelch = (), None, None
        self._enter(State.CONTINUOUS, self._dwell.stop, STRIDE)

    def _pull_in_or_track(self, metric: TimingMetric, window: int, probed: range) -> None:
        repeats = metric.repeats(metric.first_of_burst(window))
        plateau = self._framing.plateau(repeats.length)
        middle = round(repeats.first + plateau / 2)
        centred = self._steer(repeats.first + plateau / 2 - self._lead, plateau, probed)
        self._report_strays(metric, middle)
        detector = LockDetector(metric, middle, max(int(plateau / 4), 0) if centred else 0)
        if centred and self._margin >= 1 and not metric.just_left(window):
            stride = min(2 * self._probes.step + 1, GUARDED_STRIDE if detector.usable else STRIDE)
            self._enter(State.TRACK, self._dwell.stop, stride, detector)
        else:
            self._enter(State.PULL_IN, self._dwell.stop, 1, detector)

    def _reacquire_or_hold_over(self, metric: TimingMetric, periods: Samples) -> None:
        assert self._loop
        signal = self._hears_signal(metric, periods)
        if signal and self._loop.position_variance(self._dwell.stop) > self._margin**2:
            self.findings = (_NO_LOCK,)
        self._enter(State.REACQUIRE if signal else State.HOLDOVER, self._dwell.stop)

    def _verify(self, metric: TimingMetric, periods: Samples) -> None:
        if self._hears_signal(metric, periods):
            self.findings = (_SLIPPED,)
        self._enter(State.VERIFY, self._dwell.stop)

    def _given(self, metric: TimingMetric, window: int | None) -> None:
        length, detector = self._framing.pilot_length, None
        if window is not None and self._judge_offset(metric, window):
            detector = LockDetector(metric, self._lead)
        elif window is None and self.findings and self.findings[0].code == INTERFERENCE:
            self.findings = ()
        stride = min(2 * self._probes.step + 1, GIVEN_STRIDE if length >= LONG_PILOT else STRIDE)
        if window is None and length < LONG_PILOT and metric.has_bursts():
            stride = 1  # short pilots may be there, and too weak to show in fewer periods
        self._enter(State.GIVEN, self._dwell.stop, stride, detector)

    def _conclude(self, latest: TimingMetric, periods: Samples, probed: range) -> None:
        metric, window = self._search(latest)
        if window is not None:
            self._slipped, self._squelch = False, None
        if self._slipped and not self._auto:
            self._verify(latest, periods)
        elif not self._auto:
            self._given(metric, window)
        elif window is not None:
            self._pull_in_or_track(metric, window, probed)
        elif self._loop:
            self._reacquire_or_hold_over(latest, periods)
        elif latest.is_gapless(periods):
            self._continuous()
        else:
            self._acquire(latest, periods)

    def _enter(
        self, state: State, seq: int, stride: int = 1, detector: LockDetector | None = None
    ) -> None:
        """Start a dwell at frame `seq`, which correlates the last of every `stride` periods."""
        halved = stride > 1 and self._framing.pilot_length >= LONG_PILOT
        self._dwell = range(seq, seq + stride * min(PROBES // (1 + halved), self._affordable))
        self._probes = self._unread = self._dwell[stride - 1 :: stride]
        self._periods: list[Samples] = []
        self.state, self._held = state, state in _HELD
        self._released = seq if self._held else self._dwell.stop
        self._next_look = (
            FIRST_LOOK if self._held and self._squelched < SQUELCHED_FRAMES else PROBES
        )
        self._detector = detector if detector and detector.usable else None
        if self._auto:
            self.lock = self._lock_at(seq)

    def _lock_at(self, seq: int) -> Lock:
        if self._loop is None:
            return Lock("locked" if self.state is State.CONTINUOUS else "searching")
        name: LockState = "coasting" if self.state in _COASTING else "locked"
        position, drift = self._timing.against(self._nominal, seq)
        return Lock(name, round(position, 1), round(1e6 * drift, 2))

    def _question(self, seq: int, slip: float) -> None:
        """From this frame on, the pilots may have moved by about `slip` sample times."""
        if self._loop:
            self._loop.allow_slip(slip)
        self._unexplained = None
        state = State.REACQUIRE if self._loop else State.ACQUIRE if self._auto else State.VERIFY
        self._enter(state, seq)

    # What the framer asks.

    def due(self, earliest: int, latest: int, *, ended: bool) -> Run | None:
        start, stop, margin = self._timing.start, self._released, None
        if self._detector and not ended:
            if self._next_seq < self._dwell.start:  # they were held, and have been judged
                stop = self._dwell.start
            elif start(self._next_seq) - self._detector.reach < earliest:
                stop = self._next_seq + 1
            else:
                latest -= (margin := self._detector.reach)
        run = super().due(earliest, min(latest, start(stop - 1)), ended=ended)
        return run and Run(run.seq, run.base, run.starts, margin)

    def accept(self, run: Run, frames: Samples) -> int:
        """A slip lasts, so a frame that misses waits for the next, and goes out if that hits."""
        count = len(frames)
        if self._detector and run.margin is not None:
            hits = self._detector.hits(frames).tolist()
            if False in hits:
                count = next((at for at in range(count) if not any(hits[at : at + 2])), count)
            if count < len(hits) - 1 or (
                count < len(hits) and run.seq + len(hits) == self._released
            ):
                self._question(run.seq + count, self._margin / 2)
        self._next_seq += count
        return count

    def needs_from(self, buffer: SampleBuffer) -> int:
        # A result may move the next frame back by as much as a probe reaches.
        return self._timing.start(min(self._next_seq, self._unread.start)) - self._lead - 1

    def resume(self, position: int, *, slipped: bool = False) -> None:
        super().resume(position)
        if slipped and self.state is not State.CONTINUOUS:
            self._slipped = True
            self._question(self._next_seq, self._size)
        elif self._next_seq >= self._dwell.stop:
            self._enter(self.state, self._next_seq, 1, self._detector)

    def study(self, buffer: SampleBuffer, *, ended: bool) -> bool:
        if self._held and self._next_seq < self._released:
            return False
        if self._held and self._unread == self._probes and self._pass_noise(buffer):
            return True
        wanted = self._unread[: self._next_look - len(self._probes) + len(self._unread)]
        if complete := self._complete(wanted, buffer):
            self._unread = self._unread[len(complete) :]
            self._periods += self._read(complete, buffer)
        if len(complete) == len(wanted) and self._next_seq >= self._released:
            return self._look(buffer, self._unread.start if self._unread else self._dwell.stop)
        whole = self._timing.first_from(buffer.end - self._framing.extent + 1)
        if ended and self._held and whole > self._dwell.start:
            return self._look(buffer, min(whole, self._dwell.stop), final=True)
        return False

    # A dwell.

    def _complete(self, probes: range, buffer: SampleBuffer) -> range:
        """Those whose last sample has come."""
        latest = buffer.end + self._lead - self._size - self._framing.spacing
        stop = min(probes.stop, self._timing.first_from(latest + 1))
        return range(probes.start, stop, probes.step)

    def _read(self, probes: range, buffer: SampleBuffer) -> list[Samples]:
        """Those whose first sample was not lost."""
        base, starts = self._timing.start(probes.start) - self._lead, self._timing.starts(probes)
        starts = starts[starts >= min(buffer.start - base, 2**62)]
        length = self._size + self._framing.spacing
        return [buffer.windows(base, starts, length)] if len(starts) else []

    def _pass_noise(self, buffer: SampleBuffer) -> bool:
        """Release the next frames if their periods hold only noise, since any cut serves then."""
        seq, squelch = self._dwell.start, self._squelch
        base, most = self._timing.start(seq) - self._lead, SQUELCHED_FRAMES - self._squelched
        probes = self._complete(range(seq, seq + min(most, self._affordable)), buffer)
        if not (squelch and probes) or base < buffer.start:
            return False
        starts = self._timing.starts(probes)[:, np.newaxis] + squelch.starts
        if count := squelch.quiet_periods(buffer.windows(base, starts.ravel(), squelch.length)):
            self.findings, self._squelched = (), self._squelched + count
            self._enter(State.HOLDOVER if self._loop else self.state, seq + count)
        elif self._loop:
            self._enter(State.REACQUIRE, seq)
        return bool(count)

    def _look(self, buffer: SampleBuffer, stop: int, *, final: bool = False) -> bool:
        """Correlate the periods so far. If that settles it, the dwell ends at frame `stop`."""
        framing, metric = self._framing, None
        if self._periods:
            self._periods = [periods := np.concatenate(self._periods)]
            metric = TimingMetric.of(periods, framing.pilot_length, framing.spacing)
        if self._unread and not final and not (metric and metric.is_clear(self._expected(metric))):
            self._next_look *= 2
            return True
        self._dwell, self._squelched = range(self._dwell.start, stop), 0
        if metric:
            self._conclude(metric, periods, self._probes[: len(self._probes) - len(self._unread)])
            super().resume(buffer.start)  # after a gap, a frame may have moved back into it
        else:
            self._enter(self.state, stop)
        return True

    def _expected(self, metric: TimingMetric) -> int | None:
        return metric.anywhere() if self._auto and not self._loop else metric.near(self._lead)

    def _search(self, latest: TimingMetric) -> tuple[TimingMetric, int | None]:
        """A metric, and a window in which it shows pilots: where expected, if they are there."""
        metrics = [latest]
        if self._unexplained:
            metrics.append(self._unexplained.then(latest, MEMORY))
        self._unexplained = None
        for find, metric in itertools.product((self._expected, TimingMetric.anywhere), metrics):
            if (window := find(metric)) is not None:
                return metric, window
        self._unexplained = metrics[-1]
        return latest, None

    def _hears_signal(self, metric: TimingMetric, periods: Samples) -> bool:
        """After a dwell with no pilots: whether it held signal. If not, the squelch learns it."""
        self.findings, unsteady = (), metric.mean_power.mean() - abs(metric.floor)
        if metric.has_bursts() or (self._noise_var and unsteady > 2 * self._noise_var):
            return True
        if metric.periods == len(periods):  # all were finite
            self._squelch = Squelch(periods, self._framing.pilot_length)
        return False

    def _steer(self, error: float, plateau: float, probed: range) -> bool:
        """Move the frames towards the middle of the plateau. Returns whether they were near it."""
        pace, middle = self._framing.pace, (probed[0] + probed[-1]) // 2
        # With no prefix, a sixteenth of a symbol costs little; half a sample is only rounding.
        self._margin = max(plateau / 2, self._framing.pilot_length / 16, 0.5)
        # The plateau's edges are seen to a fifth of the margin, and to the nearest sample.
        variance = (self._margin / 5) ** 2 + (0.25 if self._margin >= 1 else 0.01)
        error += sum(map(self._timing.rounding, probed)) / len(probed)
        if self._loop is None:
            # Into the period that the frame has its number from, so that the first is frame 0.
            self._timing = self._timing.moved(middle, (error + 0.5) % pace - 0.5)
            self._loop, self._lead = TrackingLoop(pace, middle, variance), self._size // 2
            self.jumps += 1
            return False
        error = (error + pace / 2) % pace - pace / 2
        self._timing = self._timing.moved(middle, *self._loop.update(middle, error, variance))
        self.jumps += abs(error) > 2 * self._margin + 1
        return abs(error) <= self._margin / 2

    def _judge_offset(self, metric: TimingMetric, window: int) -> bool:
        """Whether the given offset is on the plateau, or an eighth of a symbol off it at most."""
        length, repeats = self._framing.pilot_length, metric.repeats(window)
        middle = (repeats.first + (repeats.length - length) / 2 - self._lead) % self._size
        allowed = max(repeats.length - length, 0) / 2 + length / 8 + 0.4  # short of half a sample
        if min(middle, self._size - middle) <= allowed:
            self._report_strays(metric, self._lead)
            return True
        first = metric.repeats(metric.first_of_burst(window))
        later = first.first + self._framing.plateau(first.length) / 2 - self._lead
        self._report(NO_PILOTS, _MISPLACED, round(int(self._framing.offset) + later) % self._size)
        return False

    def _report_strays(self, metric: TimingMetric, start: int) -> None:
        if (at := metric.stray(start, self._framing.preamble_length)) is None:
            self.findings = ()
        else:
            self._report(INTERFERENCE, _STRAY, at)

    def _report(self, code: str, text: str, at: int) -> None:
        """A finding's words change only when its place has moved by half a symbol."""
        same = self.findings not in ((), (_SLIPPED,)) and self.findings[0].code == code
        if not same or abs(at - self._reported_at) > self._framing.pilot_length // 2:
            self.findings = (Finding(code, text.format(at=at, offset=self._framing.offset)),)
            self._reported_at = at
