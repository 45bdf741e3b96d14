"""Running sums over frames, at a cost that does not grow with the window.

Nothing is ever subtracted from a sum, so a spike leaves no rounding residue behind. Work is cut
at fixed frame numbers and added strictly in order, so batching cannot change a single bit.

Rows have the six columns that `RunningMean` builds; an invalid frame is a row of zeros.
"""

import math
from typing import Literal

import numpy as np

from rx_aue.arrays import Floats
from rx_aue.estimation.sums import valid_sums

_WEIGHT, _VARIANCE, _COLUMNS = 4, 5, 6


class SlidingSum:
    """The sum of the rows numbered seq-W+1 to seq.

    Frame numbers fall into blocks of W. A window is the head of its own block, kept as a running
    total, plus the tail of the block before, summed backwards when that block closed. One buffer
    holds both: this block's rows before the cursor, and the last block's tails after it.
    """

    def __init__(self, length: int) -> None:
        self._length = length
        self._clear(0)

    def _clear(self, seq: int) -> None:
        self._buffer = np.zeros((self._length + 1, _COLUMNS))  # the last row is the empty tail
        self._head = np.zeros(_COLUMNS)
        self._next = seq

    def push(self, seq: int, rows: Floats) -> Floats:
        """Add consecutive rows from number `seq`, and return the window's sum at each."""
        self._skip_to(seq)
        totals = np.empty_like(rows)
        done = 0
        while done < len(rows):
            cursor = self._next % self._length
            blocks = 0 if cursor else (len(rows) - done) // self._length
            count = blocks * self._length or min(self._length - cursor, len(rows) - done)
            part = slice(done, done + count)
            if blocks:
                self._push_blocks(rows[part], totals[part])
            else:
                self._push_within_block(cursor, rows[part], totals[part])
            done += count
        return totals

    def _skip_to(self, seq: int) -> None:
        if seq - self._next >= self._length:
            self._clear(seq)
        while self._next < seq:
            cursor = self._next % self._length
            count = min(self._length - cursor, seq - self._next)
            self._buffer[cursor : cursor + count] = 0
            self._advance(count)

    def _push_within_block(self, cursor: int, rows: Floats, totals: Floats) -> None:
        end = cursor + len(rows)
        totals[:] = rows
        totals[0] += self._head
        np.add.accumulate(totals, axis=0, out=totals)
        self._head = totals[-1].copy()
        totals += self._buffer[cursor + 1 : end + 1]
        self._buffer[cursor:end] = rows
        self._advance(len(rows))

    def _push_blocks(self, rows: Floats, totals: Floats) -> None:
        blocks = rows.reshape(-1, self._length, _COLUMNS)
        heads = np.add.accumulate(blocks, axis=1, out=totals.reshape(blocks.shape))
        tails = np.add.accumulate(blocks[:, ::-1], axis=1)[:, ::-1]
        heads[0] += self._buffer[1:]
        heads[1:, :-1] += tails[:-1, 1:]
        self._buffer[:-1] = tails[-1]
        self._next += len(rows)

    def _advance(self, count: int) -> None:
        self._next += count
        if self._next % self._length == 0:
            backwards = self._buffer[-2::-1]
            np.add.accumulate(backwards, axis=0, out=backwards)
            self._head = np.zeros(_COLUMNS)


class DecayingSum:
    """The sum of all rows, each weighted by forget**age. With 1, the plain total.

    Within a block the recursion is a cumulative sum of rows scaled by forget**-position.
    """

    def __init__(self, forget: float) -> None:
        # Blocks are short enough that the growing scale stays far from overflow.
        self._length = 1024 if forget == 1 else max(1, min(1024, int(-100 / math.log(forget))))
        # A variance is weighted by the square of the weight.
        self._decay = np.array([forget] * _VARIANCE + [forget * forget])
        self._growth = self._decay ** -np.arange(self._length, dtype=np.float64)[:, np.newaxis]
        self._total = np.zeros(_COLUMNS)
        self._block: int | None = None

    def push(self, seq: int, rows: Floats) -> Floats:
        """Add consecutive rows from number `seq`, and return the weighted sum at each."""
        totals = np.empty_like(rows)
        done = 0
        while done < len(rows):
            block, cursor = divmod(seq + done, self._length)
            if self._block is not None and block != self._block:
                self._total *= self._decay ** float((block - self._block) * self._length)
            self._block = block
            count = min(self._length - cursor, len(rows) - done)
            growth, part = self._growth[cursor : cursor + count], totals[done : done + count]
            np.multiply(rows[done : done + count], growth, out=part)
            part[0] += self._total
            np.add.accumulate(part, axis=0, out=part)
            self._total = part[-1].copy()
            part /= growth
            done += count
        return totals


class RunningMean:
    """The mean of the valid frames' sums, and how many independent columns stand behind it."""

    def __init__(self, window: int | Literal["all"], forget: float | None) -> None:
        self._sum: SlidingSum | DecayingSum
        if forget is not None or window == "all":
            self._sum = DecayingSum(forget or 1.0)
        else:
            self._sum = SlidingSum(int(window))

    def push(self, seq: int, sums: Floats, columns: float) -> tuple[Floats, Floats]:
        """Return each frame's mean sums and looks: columns × frames, for equal weights.

        An invalid frame adds nothing, and keeps its own sums so that it stays invalid.
        """
        rows = np.empty((len(sums), _COLUMNS))
        rows[:, :_WEIGHT] = sums
        rows[:, _WEIGHT] = 1
        rows[:, _VARIANCE] = 1 / columns
        invalid = np.flatnonzero(~valid_sums(sums))
        rows[invalid] = 0
        totals = self._sum.push(seq, rows)
        totals[invalid, _WEIGHT:] = 1
        totals[invalid, :_WEIGHT] = sums[invalid]
        weight = totals[:, _WEIGHT]
        return totals[:, :_WEIGHT] / weight[:, np.newaxis], weight * weight / totals[:, _VARIANCE]
