"""Whether the channels change from frame to frame.

A window's interval assumes that they do, and an antenna's low power is no fault if they do not.
Static channels keep their phase, or their power and directions. Slow ones make neighbouring
frames' spatial covariances more alike than distant ones.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples, squared
from rx_aue.estimation.health import thresholds as limit
from rx_aue.estimation.health.alarm import CLEAR, PENDING, UNKNOWN, Alarms, Answer
from rx_aue.estimation.health.snapshot import Measure, Snapshot, overlap, some

_TOO_SLOW = (
    "the channels change too slowly for a window to average them out, so its interval is too "
    "narrow; drop --window or --forget, or on a fixed bench, calibrate with --static"
)


class _Likeness(NamedTuple):
    users: float
    covariance: Samples  # between different antennas, over the users' power
    near: Measure  # its squared norm, from pairs of neighbouring frames


class _Evidence(deque[Measure]):
    """The latest snapshots' measures of a sign, which is a fault beyond `bound`."""

    def __init__(self, bound: float) -> None:
        super().__init__(maxlen=limit.POOLED)
        self._bound = bound

    def weigh(self, latest: Measure) -> Answer:
        self.append(latest)
        means, errors = np.transpose(self)
        weights = errors**-2
        pooled = Measure(weights @ means / weights.sum(), weights.sum() ** -0.5)
        if pooled.above(self._bound) and latest.above(0, 1 / 3):
            return _TOO_SLOW
        if pooled.above(self._bound, limit.LEANS) and len(self) < limit.POOLED:
            return PENDING
        slight = pooled.below(2 * self._bound, limit.LEANS) or not pooled.above(0, 1)
        return CLEAR if slight else UNKNOWN


class CoherenceCheck:
    """Attributes:
    steady: Raised if the users' powers do not fade: fixed channels, or else a line of sight.
    """

    def __init__(self) -> None:
        self.steady = Alarms[None]()
        self._earlier: deque[_Likeness] = deque(maxlen=limit.EARLIER)
        self._steadiness, self._drifts = _Evidence(0), _Evidence(limit.DRIFTING)

    def forget(self) -> None:
        for history in (self._earlier, self._drifts, self._steadiness):
            history.clear()

    def check(self, snapshot: Snapshot) -> Answer:
        loud = snapshot.sums.power > limit.LOUD_FRAME * snapshot.noise_var
        if loud.sum() < limit.MIN_FRAMES or snapshot.users < limit.MATTERS + snapshot.noise_var:
            return UNKNOWN
        levelled = snapshot.rows / np.sqrt(squared(snapshot.rows).sum(axis=0) + limit.TINY)
        alike, power = overlap(levelled[:, np.newaxis]), squared(levelled).sum(axis=1)
        steady = self._steady_power(power, alike) if snapshot.keeps_direction(alike) else CLEAR
        self.steady.update({None: steady if steady is _TOO_SLOW else CLEAR})
        by_chance = limit.KEPT_PHASE * limit.SNAPSHOT_FRAMES * snapshot.per_frame * snapshot.overlap
        if snapshot.persistence > max(limit.KEPT_PHASE, by_chance):
            return _TOO_SLOW
        # Only users far fewer than the antennas show that steady power is not a line of sight's.
        few = snapshot.antennas > max(2, 2 * (snapshot.users - 1))
        if few and steady is _TOO_SLOW and snapshot.keeps_direction(alike, limit.FIXED_DIRECTION):
            return _TOO_SLOW
        answer = CLEAR if snapshot.antennas == 1 else self._drift(snapshot, loud)
        unsure = steady is PENDING or self.steady.doubted
        return PENDING if unsure and answer is not _TOO_SLOW else answer

    def _steady_power(self, power: Floats, alike: float) -> Answer:
        """Under Rayleigh fading, one sample time's power varies by the overlap, on any array."""
        ratio = np.sum(np.diff(power) ** 2) / (2 * alike * (power[1:] @ power[:-1]))
        steadiness = -math.log(np.clip(ratio, *limit.STEADINESS_RANGE))
        return self._steadiness.weigh(Measure(steadiness, limit.STEADINESS_ERROR))

    def _drift(self, snapshot: Snapshot, loud: Flags) -> Answer:
        """K slow channels make neighbouring frames alike by about 1/K more than distant ones."""
        rows = some(snapshot.samples[:, 0, :: math.ceil(snapshot.columns / limit.LONG_PILOT)])[loud]
        covariances = rows.conj().swapaxes(1, 2) @ rows / rows.shape[1]
        noise_var = 0.0 if snapshot.noise is None else some(snapshot.noise).mean()
        power = np.einsum("nmm->n", covariances).real / rows.shape[2] - noise_var
        users = float(power.mean())
        if snapshot.per_frame > limit.FEW_LOUD_FRAMES or users <= noise_var:
            return UNKNOWN
        pairs = covariances[:, ~np.tri(rows.shape[2], dtype=np.bool_)]
        pairs /= math.sqrt(pairs.shape[1])
        following = np.tri(len(power), k=limit.NEAR_LAGS) - np.tri(len(power))
        parts = np.ascontiguousarray(pairs).view(np.float64)
        alike, weight = np.einsum("nc,nc->n", parts, following @ parts), power * (following @ power)
        ratio = alike.sum() / weight.sum()
        error = Measure.of(alike - ratio * weight).error / weight.mean()
        now = _Likeness(users, pairs.sum(axis=0) / power.sum(), Measure(ratio, error))
        then = next((old for old in self._earlier if users / 2 < old.users < 2 * users), None)
        self._earlier.append(now)
        if then is None or then.covariance.shape != now.covariance.shape:
            return UNKNOWN
        # The geometric mean, so that an error in the noise variance cancels.
        nearby = math.sqrt(max(ratio, 0.0) * max(then.near.mean, 0.0))
        distant = np.vdot(now.covariance, then.covariance).real
        error = math.hypot(users * error / 2, users * then.near.error / 2, limit.LEAST_DRIFT_ERROR)
        return self._drifts.weigh(Measure(users * (nearby - distant), limit.REUSE * error))


def fade_bound(snapshot: Snapshot, hearing: Flags, purity: Floats, users: float) -> float:
    """The relative variance that fades may give an antenna's mean power over a snapshot.

    K static users give 1/K, and leave even distant antennas correlated by as much. So less is
    allowed for where the antennas are not. `purity` is the users' share of each one's power.
    """
    in_doubt = snapshot.noise is None or users > limit.MOST_USERS
    bound = limit.STATIC_VARIANCE / (1.0 if in_doubt else max(users, 1 / 2))
    count = len(chosen := some(np.flatnonzero(hearing)))
    if count > 1 and snapshot.antennas > 2:  # one pair is too often uncorrelated by chance
        rows = snapshot.rows.take(chosen, axis=1)
        power = squared(rows)
        signal = power.sum(axis=0) * purity[chosen] + limit.TINY
        excess = (squared(rows.conj().T @ rows) - power.T @ power) / np.outer(signal, signal)
        apart = count // 2 if count >= limit.WIDE_ARRAY else 1
        pairs = excess[np.tri(count, k=-apart, dtype=bool)]
        margin = 1 + limit.HINT / math.sqrt(len(pairs)) + limit.FEW_PAIRS / len(pairs)
        bound = min(bound, max(float(pairs.mean()), 0.0) * margin)
    return max(bound, limit.STATIC_VARIANCE * snapshot.persistence)  # kept phases fade as one
