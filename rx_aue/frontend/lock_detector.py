"""Cheap checks that nothing has changed, which spare most periods the correlator."""

import math

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.frontend.correlator import LONG_PILOT, TimingMetric
from rx_aue.frontend.windows import products

END_SAMPLES = 32  # over all antennas: noise then passes for clear pilots at 2% of ends
CLEAR = 8.0  # coherence² × samples, from which an end of sound pilots fails once in 100 at most
LOCKED_SHARE = 0.5  # of the coherence that the correlator saw: half way between it and none
SQUELCH_CHANCE = 2e-4  # that a period of noise opens the squelch, which costs a dwell's work
SQUELCH_SAMPLES = 128  # in a block, over all antennas: one period then shows pilots at −4 dB
SQUELCH_PERIODS = 16  # their mean shows pilots a quarter as strong as one period does
_WHOLE = np.zeros((1, 2), np.int64)  # a block with itself


class LockDetector:
    """Whether each frame's two symbols still repeat at both ends, where a slip shows first.

    To show it before it does harm, the ends lie `reach` further out along the plateau.
    """

    def __init__(self, metric: TimingMetric, window: int, reach: int = 0) -> None:
        length, antennas, self.reach = metric.pilot_length, len(metric.dc), reach
        size = min(max(math.ceil(END_SAMPLES / antennas), length // 12), length // 4)
        ends = np.array([[0], [length + 2 * reach - size]])
        at = (window - reach + ends + np.arange(size)) % len(metric.power)
        coherence = np.abs(metric.products[at].sum(1)) / (metric.power[at].sum(1) + 1e-300)
        self._least = LOCKED_SHARE * coherence / 2
        # At each end: the first symbol with the second, and each with itself.
        symbols = (length + 2 * reach) * np.array([[0, 1], [0, 0], [1, 1]])
        self._pairs = (ends[:, np.newaxis] + symbols).reshape(-1, 2)
        self._dc = np.tile(metric.dc.astype(np.complex128), (size, 1))
        # One frame can tell only of clear pilots that come every period, with no tone.
        self.usable = (
            length >= LONG_PILOT
            and coherence.min() ** 2 * size * antennas > CLEAR
            and metric.is_steady(window % len(metric.power))
        )

    def hits(self, frames: Samples) -> Flags:
        windows = frames.reshape(len(frames), -1, frames.shape[3])
        sums = np.abs(products(windows, self._pairs, self._dc)).reshape(-1, 2, 3)
        repeats = sums[..., 0] > self._least * (sums[..., 1] + sums[..., 2])
        return np.asarray(repeats[:, 0] & repeats[:, 1])


class Squelch:
    """Learns the power of periods that hold only noise, and knows more of them.

    It looks at blocks of `length` sample times, at `starts`, so that any pilots cover a whole one.
    """

    def __init__(self, periods: Samples, pilot_length: int) -> None:
        _, times, antennas = periods.shape
        self.length = min(max(min(pilot_length, SQUELCH_SAMPLES // antennas), 8), times)
        step = max(2 * pilot_length - self.length, self.length)
        self.starts = np.arange(0, times - self.length + 1, step)
        self._no_dc = np.zeros((self.length, antennas), np.complex128)
        levels = self._levels(periods.take(self.starts[:, None] + np.arange(self.length), axis=1))
        self._mean, self._recent = levels.mean(), np.zeros((SQUELCH_PERIODS, len(self.starts)))
        self._limit = levels.std() * math.sqrt(2 * math.log(len(self.starts) / SQUELCH_CHANCE))

    def _levels(self, blocks: Samples) -> Floats:
        """The cube root of each one's power, which is close to Gaussian."""
        blocks = blocks.reshape(-1, *self._no_dc.shape)
        return np.cbrt(products(blocks, _WHOLE, self._no_dc).real).reshape(-1, len(self.starts))

    def quiet_periods(self, blocks: Samples) -> int:
        """From the next periods' blocks, how many of them hold only noise. NaN is not noise."""
        excess = self._levels(blocks) - self._mean
        history = np.concatenate([self._recent, excess])
        totals = history.cumsum(axis=0)
        pooled = np.abs(totals[SQUELCH_PERIODS:] - totals[:-SQUELCH_PERIODS]) / SQUELCH_PERIODS**0.5
        quiet = (np.maximum(excess, pooled).max(axis=1) <= self._limit).tolist()
        count = [*quiet, False].index(False)
        self._recent = history[count : count + SQUELCH_PERIODS]
        return count
