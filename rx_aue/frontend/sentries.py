"""Cheap checks that nothing has changed, which spare most periods a full fold."""

import math

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.frontend.fold import Fold
from rx_aue.frontend.schedule import Line
from rx_aue.frontend.tape import Tape


class PilotSentry:
    """Looks at every few frames' own symbols, and says when they have stopped repeating."""

    STRIDE, MISSES, SHARE = 7, 3, 0.8

    def __init__(self, fold: Fold, window: int, seq: int) -> None:
        self._length, self._symbols = fold.pilot_length, np.array([0, fold.spacing])
        self._least = self.SHARE * float(fold.repetition[window] / fold.mean_power[window])
        self._next_seq, self._misses = seq + self.STRIDE - 1, 0

    @classmethod
    def posted(cls, fold: Fold, window: int, seq: int) -> "PilotSentry | None":
        """Only where one frame can tell: for long pilots that come every period, with no tone."""
        able = fold.pilot_length >= 16 and abs(fold.floor) < 0.2 * fold.repetition[window]
        return cls(fold, window, seq) if able and fold.is_steady(window) else None

    def skip_to(self, seq: int) -> None:
        self._next_seq = max(self._next_seq, seq)

    def first_alarm(self, tape: Tape, line: Line, stop: int) -> int | None:
        """The frame, before `stop`, at which too many in a row have missed."""
        watched = range(self._next_seq, stop, self.STRIDE)
        if not watched:
            return None
        self._next_seq = watched[-1] + self.STRIDE
        starts = np.add.outer(line.starts(watched.start, len(watched), self.STRIDE), self._symbols)
        windows = tape.windows(line.start(watched.start), starts.ravel(), self._length)
        with np.errstate(invalid="ignore", over="ignore"):
            totals = np.ones(self._length, windows.dtype) @ windows
            products = _gram(windows) - _gram(totals) / self._length  # less the DC
            power = (products[:, 0, 0].real + products[:, 1, 1].real) / 2
            hits = np.abs(products[:, 0, 1]) > self._least * power
        for seq, hit in zip(watched, hits.tolist(), strict=True):
            self._misses = 0 if hit else self._misses + 1
            if self._misses == self.MISSES:
                return seq
        return None


class NoiseSentry:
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
            return np.asarray((blocks @ blocks.swapaxes(2, 3))[..., 0, 0], np.float64)

    def sees_only_noise(self, periods: Samples) -> bool:
        self._rounds += 1
        excess = self._powers(periods) - self._mean
        return bool(
            self._rounds < self.MOST_ROUNDS
            and np.abs(excess).max() <= 5.5 * self._spread
            and np.abs(excess.sum(axis=0)).max() <= 4.5 * self._spread * math.sqrt(len(periods))
        )


def _gram(symbols: Samples) -> Samples:
    """Each pair of symbols' four inner products."""
    pairs = symbols.reshape(len(symbols) // 2, 2, -1)
    rows, columns = pairs[:, :, None, None, :], pairs.conj()[:, None, :, :, None]
    return np.asarray((rows @ columns)[..., 0, 0])
