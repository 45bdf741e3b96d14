"""Cheap checks that nothing has changed, which spare most periods a full fold."""

import math

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.frontend.correlator import TimingMetric, lagged
from rx_aue.frontend.sample_buffer import SampleBuffer
from rx_aue.frontend.schedule import Line


class LockDetector:
    """Looks at every few frames' own symbols, and says when they have stopped repeating.

    It judges the whole window, and each end, which is where a small slip shows. To show it
    sooner, the window may `reach` further along the plateau than the frame does, on both sides.

    Attributes:
        next_seq: The frame that it will look at next.
    """

    STRIDE, MISSES = 13, 2
    SHARES = (0.8, 0.5, 0.5)  # of the coherence that the fold showed

    def __init__(self, fold: TimingMetric, window: int, seq: int, reach: int) -> None:
        self._length = fold.pilot_length + 2 * reach
        self._symbols = np.array([0, fold.spacing]) - reach
        self.next_seq, self._misses = seq + self.STRIDE - 1, 0
        times, end = np.arange(self._length), max(self._length // 12, 2)
        self._parts = np.array([times >= 0, times < end, times >= self._length - end], np.float32).T
        products, power = (
            sums.take(window - reach + times, mode="wrap") @ self._parts
            for sums in (fold.products, fold.power)
        )
        self._least = np.abs(products) / np.maximum(power, 1e-300) * self.SHARES

    @classmethod
    def posted(
        cls, fold: TimingMetric, window: int, seq: int, reach: int = 0
    ) -> "LockDetector | None":
        """Only where one frame can tell: for clear pilots that come every period, with no tone."""
        window %= len(fold.power)
        repetition, power = fold.repetition[window], fold.mean_power[window]
        clear = repetition**2 * fold.pilot_length * fold.antennas > 64 * power**2
        able = clear and fold.pilot_length >= 16 and abs(fold.floor) < 0.2 * repetition
        return cls(fold, window, seq, reach) if able and fold.is_steady(window) else None

    def skip_to(self, seq: int) -> None:
        self.next_seq = max(self.next_seq, seq + 1)

    def first_alarm(self, tape: SampleBuffer, line: Line, stop: int) -> int | None:
        """With the frames before `stop` whole: from which on, at most `stop`, to distrust them."""
        watched = range(self.next_seq, stop - 1, self.STRIDE)
        if not watched:
            return None
        self.next_seq = watched[-1] + self.STRIDE
        starts = np.add.outer(line.starts(watched.start, len(watched), self.STRIDE), self._symbols)
        windows = tape.windows(line.start(watched.start), starts.ravel(), self._length)
        with np.errstate(invalid="ignore", over="ignore"):
            mean = np.full(self._length, 1 / self._length, windows.dtype) @ windows
            windows = windows - np.repeat(mean[:, np.newaxis], self._length, axis=1)
            products, power = lagged(
                windows.reshape(len(watched), 2 * self._length, -1), self._length
            )
            hits = (np.abs(products @ self._parts) > power @ self._parts * self._least).all(axis=1)
        for seq, hit in zip(watched, np.asarray(hits).tolist(), strict=True):
            self._misses = 0 if hit else self._misses + 1
            if self._misses == self.MISSES:
                return seq + 2
        return None


class Squelch:
    """Remembers the power of periods that held only noise, and knows more of the same."""

    MOST_ROUNDS = 16  # then fold anyway, for pilots too weak to raise the power

    def __init__(self, periods: Samples, pilot_length: int) -> None:
        self._block = max(pilot_length, 8)
        powers = self._powers(periods)
        self._mean, self._spread = float(powers.mean()), float(powers.std())
        self._rounds = 0

    def _powers(self, periods: Samples) -> Floats:
        block = min(self._block, periods.shape[1])
        parts = periods[:, : periods.shape[1] // block * block].view(periods.real.dtype)
        blocks = parts.reshape(len(periods), -1, 1, block * parts.shape[2])
        with np.errstate(invalid="ignore", over="ignore"):
            powers = (blocks @ blocks.swapaxes(2, 3))[..., 0, 0].astype(np.float64)
        return np.where(np.isinf(powers), np.nan, powers)  # which matches nothing, and quietly

    def sees_only_noise(self, periods: Samples) -> bool:
        self._rounds += 1
        excess = self._powers(periods) - self._mean
        return bool(
            self._rounds < self.MOST_ROUNDS
            and np.abs(excess).max() <= 5.5 * self._spread
            and np.abs(excess.sum(axis=0)).max() <= 4.5 * self._spread * math.sqrt(len(periods))
        )
