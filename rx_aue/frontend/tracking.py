"""`--offset auto`: acquires the pilots, follows their drift, and coasts while nobody sends."""

import math

from rx_aue.arrays import Samples
from rx_aue.faults import SEARCHING, Finding
from rx_aue.frontend.batch import Lock, LockState
from rx_aue.frontend.correlator import Repeats, TimingMetric
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.lock_detector import LockDetector, Squelch
from rx_aue.frontend.lookout import Lookout

EXPECTED_DRIFT = 100e-6
DRIFT_WANDER = 1e-8  # from one frame to the next
STEP_FRAMES = 1000
"""In this many frames, small slips may move the pilots by a measurement's error."""
JUMP_SIGMAS, SUSPECTED_JUMP_SIGMAS = 4.0, 1.5
_MOST_STRIDE, _MOST_GUARDED_STRIDE = 7, 127  # primes keep out of step with traffic
_NO_LOCK = Finding(
    SEARCHING,
    "there is signal, but no pilots repeat at this --pilot-spacing and --period; "
    "rx-aue inspect shows what the stream holds",
)


class DriftFilter:
    """How well the pilots' position and drift are known: a Kalman filter's covariance.

    Position is in sample times and drift in sample times a frame. The line holds their values.
    """

    def __init__(self, period: float, seq: int, variance: float) -> None:
        self._period, self._seq, self._steps = period, seq, variance / STEP_FRAMES
        self._position, self._cross, self._drift = variance, 0.0, (EXPECTED_DRIFT * period) ** 2

    def position_variance(self, seq: int) -> float:
        frames = seq - self._seq
        wander = (DRIFT_WANDER * self._period) ** 2 * abs(frames) ** 3 / 3
        wander += self._steps * abs(frames)
        return self._position + frames * (2 * self._cross + frames * self._drift) + wander

    def update(
        self, seq: int, error: float, variance: float, jump_sigmas: float
    ) -> tuple[float, float]:
        """Take a measured error. Returns the corrections to the position and to the drift."""
        frames, position = seq - self._seq, self.position_variance(seq)
        wander = (DRIFT_WANDER * self._period) ** 2 * abs(frames)
        cross, drift = self._cross + frames * (self._drift + wander / 2), self._drift + wander
        self._seq, total = seq, position + variance
        if error * error > jump_sigmas**2 * total:
            # A slip says nothing of the drift. But a wrong drift looks like slip after slip.
            self._position, self._cross = variance, 0.0
            self._drift = min(4 * drift, max(drift, (EXPECTED_DRIFT * self._period) ** 2))
            return error, 0.0
        self._position, self._cross = position * variance / total, cross * variance / total
        self._drift = drift - cross * cross / total
        return error * position / total, error * cross / total


class Tracker(Lookout):
    """Without a lock, a round's frames wait for its verdict, so the first burst is counted.

    Args:
        noise_var: If known, it lets a steady signal with no pilots be told from noise.
    """

    def __init__(self, framing: Framing, antennas: int, noise_var: float | None) -> None:
        super().__init__(framing, antennas)
        self._nominal, self._noise_var = self._line, noise_var
        self._filter: DriftFilter | None = None
        self._margin = 0.5  # how far a frame may be from the middle of the plateau
        self._lead = 0
        self._state: LockState = "searching"
        self._plan(0, 1, held=True)

    @property
    def lock(self) -> Lock:
        if self._filter is None:
            return Lock(self._state)
        position, drift = self._line.against(self._nominal, self._next_seq)
        return Lock(self._state, round(position, 1), round(1e6 * drift, 2))

    def doubt(self) -> None:
        self._unexplained = None
        self._plan(self._next_seq, 1, held=True)

    def _conclude(self, latest: TimingMetric, periods: Samples, probed: range) -> None:
        stop, stride = self._round.stop, min(2 * self._stride, _MOST_STRIDE)
        if found := self._search(latest, self._lead if self._filter else None):
            self._keep_lock(*found, probed)
            return
        if self._filter:
            lost = self._filter.position_variance(stop) > (self._margin / 2) ** 2
            just_missed = self._state == "locked"
            hurry = lost or ((just_missed or self._margin < 1) and latest.has_bursts())
            self._state = "coasting"
            self._plan(stop, 1 if hurry else stride, held=lost)
        elif self._state == "locked" or latest.is_gapless(periods):  # there is no place to lose
            self._state, self.findings, self._unexplained = "locked", (), None
            self._plan(stop, stride, held=False)
        else:
            signal = self._has_signal(latest)
            self._state, self.findings = "searching", (_NO_LOCK,) if signal else ()
            self._plan(stop, 1, held=True)
        if self._held and not self._has_signal(latest):
            self._noise_sentry = Squelch(periods, self._framing.pilot_length)

    def _keep_lock(self, fold: TimingMetric, window: int, probed: range) -> None:
        stop, stride, sentry = self._round.stop, 1, None
        repeats = fold.repeats(fold.first_of_burst(window))
        on_plateau = self._follow(repeats, probed)
        if on_plateau and self._margin >= 1 and not fold.just_left(window):
            plateau = max(self._framing.plateau(repeats.length), 0)
            middle = round(repeats.first + plateau / 2)
            sentry = LockDetector.posted(fold, middle, stop, reach=int(plateau / 4))
            stride = min(2 * self._stride + 1, _MOST_GUARDED_STRIDE if sentry else _MOST_STRIDE)
        self._state, self.findings = "locked", ()
        self._plan(stop, stride, held=False)
        self._pilot_sentry = sentry

    def _has_signal(self, fold: TimingMetric) -> bool:
        unsteady = fold.mean_power.mean() - abs(fold.floor)
        return fold.has_bursts() or bool(self._noise_var and unsteady > 2 * self._noise_var)

    def _follow(self, repeats: Repeats, probed: range) -> bool:
        """Move the line towards the middle of the plateau. Returns whether it was near it."""
        framing, plateau = self._framing, self._framing.plateau(repeats.length)
        self._margin = max(plateau / 2, framing.pilot_length / 16, 0.5)
        variance = (self._margin / 5) ** 2 + (0.25 if self._margin >= 1 else 0.01)
        error = repeats.first + plateau / 2 - self._lead
        error += sum(map(self._line.rounding, probed)) / len(probed)
        middle = (probed[0] + probed[-1]) // 2
        if self._filter is None:
            # Into the period that the frame has its number from, so that the first is frame 0.
            later, slower = (error + 0.5) % framing.pace - 0.5, 0.0
            self._filter, self._lead = DriftFilter(framing.pace, middle, variance), self._size // 2
            error = math.inf
        else:
            error = (error + framing.pace / 2) % framing.pace - framing.pace / 2
            suspected = self._held and self._state == "locked"  # by a sentry, or by a tag
            sigmas = SUSPECTED_JUMP_SIGMAS if suspected else JUMP_SIGMAS
            later, slower = self._filter.update(middle, error, variance, sigmas)
        self._line = self._line.moved(middle, later, slower)
        if abs(error) > 2 * self._margin + 1:
            self.moves += 1
        return abs(error) <= self._margin / 2
