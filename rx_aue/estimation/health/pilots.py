"""Whether the signal in a snapshot repeats from one symbol to the next."""

import math
from collections import deque

import numpy as np

from rx_aue.arrays import squared
from rx_aue.estimation.health import thresholds as limit
from rx_aue.estimation.health.alarm import CLEAR, PENDING, UNKNOWN, Answer
from rx_aue.estimation.health.snapshot import Measure, Snapshot, Sums, some

_NOT_REPEATED = (
    "there is signal, but the two symbols are not repeats of each other; check {}--offset, "
    "--period, --pilot-spacing and the array's axes, or with nobody sending, the noise variance"
)
_RATE = "that every transmitter plays at the receiver's sample rate, then --pilot-length, "


class PilotCheck:
    """Wide offsets also take the mean R̃ to zero, but they leave each frame's own R̃ large."""

    def __init__(self, stated_alpha: float | None) -> None:
        self._stated, self._alpha = stated_alpha is not None, abs(stated_alpha or 0.0)
        self._pool: deque[Sums] = deque(maxlen=limit.POOLED)
        self._least_unrepeated = math.inf  # bounds the noise, where none is stated

    def forget(self) -> None:
        self._pool.clear()

    def check(self, snapshot: Snapshot) -> Answer:
        in_phase = Measure.of(snapshot.sums.turned.real)
        self._least_unrepeated = min(self._least_unrepeated, snapshot.power - in_phase.mean)
        noise_var = self._least_unrepeated if snapshot.noise is None else snapshot.noise_var
        surely = snapshot.power * (1 - limit.HINT / math.sqrt(snapshot.samples.size))
        users = surely - limit.NOISE_ERROR * noise_var
        if users < limit.MATTERS * (1 + noise_var):
            return CLEAR
        if in_phase.above(limit.REPEATS * users, limit.LEANS):
            self._alpha = self._alpha if self._stated else in_phase.mean / snapshot.users
            return CLEAR
        tight = self._stated and self._alpha > limit.TIGHT_ALPHA
        if not tight and _fixed_offsets_cancel(snapshot, users):
            return CLEAR
        self._pool.append(snapshot.sums)
        repetition = Sums.joined(self._pool).repetition
        fault = _NOT_REPEATED.format(_RATE if snapshot.columns > 1 else "")
        if repetition.mean < limit.LOST * users and repetition.below(users, limit.SURE):
            return fault
        faint = repetition.mean < limit.FAINT * users
        expected = limit.ALPHA_KEPT * self._alpha * users
        if self._alpha > limit.NARROW_ALPHA and in_phase.below(expected):
            # The mean R̃ has gone. With many users to an antenna, wide offsets would not show.
            return fault if faint or not repetition.above(0, limit.LEANS) else CLEAR
        if repetition.above(limit.REPEATS * users, limit.LEANS):
            return CLEAR
        could_tell = limit.SURE * repetition.error < users * math.sqrt(limit.POOLED)
        return PENDING if faint and could_tell and len(self._pool) < limit.POOLED else UNKNOWN


def _fixed_offsets_cancel(snapshot: Snapshot, users: float) -> bool:
    """They can in R̃, but not between every pair of antennas, nor from one frame to another."""
    if 2 * snapshot.columns < limit.LONG_PILOT:
        return snapshot.users < limit.FEW_USERS and snapshot.keeps_direction(snapshot.overlap)
    count = min(limit.RANK_SYMBOLS, snapshot.columns // 4)  # so that chance spans little
    frames = some(snapshot.samples[:: len(snapshot.samples) // count][:count])
    products = frames[:, 0].conj().swapaxes(1, 2) @ frames[:, 1] / snapshot.columns
    chance = np.mean(snapshot.sums.power**2) / snapshot.columns
    if squared(products).mean() > limit.CROSS_ANTENNA * users + 2 * chance:
        return True
    first, second = frames.swapaxes(0, 1).reshape(2, count, -1)
    spanned = squared(second.conj() @ np.linalg.qr(first.T)[0]).sum() / second.size
    return bool(spanned > limit.SPANNED * snapshot.users)
