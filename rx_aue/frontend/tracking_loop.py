"""The frames' timing, and the Kalman filter that steers it after the pilots."""

from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Integers

_BITS = 36  # fixed point keeps a fractional period exact, however the stream is cut up
_ONE = 1 << _BITS
EXPECTED_DRIFT = 100e-6  # two cheap crystals, each 50 ppm off
DRIFT_WANDER = 1e-8  # from one frame to the next, as a crystal warms up
STEP_FRAMES = 1000  # in so many, slips too small to notice may add up to a measurement's error
JUMP_SIGMAS = 4.0  # a larger error is a slip; noise makes one in 16,000 measurements


class Timing(NamedTuple):
    """Frame n starts at origin + n·step, rounded. Both are in fixed point."""

    origin: int
    step: int

    @classmethod
    def of(cls, offset: int, period: float) -> "Timing":
        return cls(offset * _ONE + _ONE // 2, round(period * _ONE))

    def start(self, seq: int) -> int:
        return (self.origin + seq * self.step) >> _BITS

    def starts(self, frames: range) -> Integers:
        """Those of some frames, less the first of them."""
        whole, fraction = divmod(self.step * frames.step, _ONE)
        steps = np.arange(len(frames))
        if not fraction:
            return steps * whole
        remainder = (self.origin + frames.start * self.step) % _ONE
        return steps * whole + ((remainder + steps * fraction) >> _BITS)

    def first_from(self, position: int) -> int:
        """The first frame that starts at this position or later."""
        return -((self.origin - position * _ONE) // self.step)

    def rounding(self, seq: int) -> float:
        """How much later than its exact time a frame starts."""
        return 0.5 - (self.origin + seq * self.step) % _ONE / _ONE

    def moved(self, seq: int, later: float, slower: float = 0.0) -> "Timing":
        """With frame `seq` later by some sample times, and the period longer by some."""
        change = round(slower * _ONE)
        return Timing(self.origin + round(later * _ONE) - seq * change, self.step + change)

    def against(self, nominal: "Timing", seq: int) -> tuple[float, float]:
        """A frame's position in a nominal period, and the periods' relative difference."""
        position = (self.origin - nominal.origin + seq * self.step) % nominal.step
        return position / _ONE, self.step / nominal.step - 1


class TrackingLoop:
    """The covariance of the position, in sample times, and the drift, in sample times a frame."""

    def __init__(self, period: float, seq: int, variance: float) -> None:
        self._seq, self._steps = seq, variance / STEP_FRAMES
        self._wander, self._any_drift = (DRIFT_WANDER * period) ** 2, (EXPECTED_DRIFT * period) ** 2
        self._position, self._cross, self._drift = variance, 0.0, self._any_drift

    def position_variance(self, seq: int) -> float:
        frames = seq - self._seq
        wander = self._wander * abs(frames) ** 3 / 3 + self._steps * abs(frames)
        return self._position + frames * (2 * self._cross + frames * self._drift) + wander

    def allow_slip(self, size: float) -> None:
        """The pilots may have moved by about so much, so believe the next measurement."""
        self._position = max(self._position, size * size)

    def update(self, seq: int, error: float, variance: float) -> tuple[float, float]:
        """Take a measured error. Returns the corrections to the position and to the drift."""
        frames, position = seq - self._seq, self.position_variance(seq)
        wander = self._wander * abs(frames)
        cross, drift = self._cross + frames * (self._drift + wander / 2), self._drift + wander
        self._seq, total = seq, position + variance
        if error * error > JUMP_SIGMAS**2 * total:
            # A slip says nothing of the drift. But a wrong drift looks like slip after slip.
            self._position, self._cross = variance, 0.0
            self._drift = min(4 * drift, max(drift, self._any_drift))
            return error, 0.0
        self._position, self._cross = position * variance / total, cross * variance / total
        self._drift = drift - cross * cross / total
        return error * position / total, error * cross / total
