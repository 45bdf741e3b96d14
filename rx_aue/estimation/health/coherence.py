"""Whether the channels change from frame to frame.

A window's interval assumes that they do, and an antenna's low power is no fault if they do not.
Static channels show in a kept phase, a steady power, or the likeness of neighbouring frames'
spatial covariances. Both parts below read the first two signs from the same measures.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.estimation.health import thresholds as limit
from rx_aue.estimation.health.alarm import CLEAR, PENDING, UNKNOWN, Alarms, Answer
from rx_aue.estimation.health.snapshot import Measure, Snapshot, overlap, some, squared

_TOO_SLOW = (
    "the channels change too slowly for a window to average them out, so its interval is too "
    "narrow; drop --window or --forget, or on a fixed bench, calibrate with --static"
)


class _Likeness(NamedTuple):
    users: float
    covariance: Samples  # between different antennas, over the users' power
    near: Measure  # its squared norm, from pairs of neighbouring frames


class CoherenceCheck:
    """Attributes:
    steady: Raised if the users' powers do not fade: fixed channels, or else a line of sight.
    """

    def __init__(self) -> None:
        self.steady = Alarms[None]()
        self._earlier: deque[_Likeness] = deque(maxlen=limit.EARLIER)
        self._drifts: deque[Measure] = deque(maxlen=limit.POOLED)
        self._steadiness: deque[float] = deque(maxlen=limit.POOLED)

    def forget(self) -> None:
        for history in (self._earlier, self._drifts, self._steadiness):
            history.clear()

    def check(self, snapshot: Snapshot) -> Answer:
        loud = snapshot.sums.power > limit.LOUD_FRAME * snapshot.noise_var
        if loud.sum() < limit.MIN_FRAMES or snapshot.users < limit.MATTERS + snapshot.noise_var:
            return UNKNOWN
        rows = snapshot.samples[:, 0, :: math.ceil(snapshot.columns / limit.LONG_PILOT)]
        levelled = rows / np.sqrt(squared(rows).sum(axis=(0, 1)) + limit.TINY)
        alike = overlap(levelled)
        steady = self._steady_power(snapshot, squared(levelled).sum(axis=(1, 2)), alike)
        self.steady.update({None: CLEAR if steady is PENDING else steady})
        by_chance = limit.KEPT_PHASE * limit.SNAPSHOT_FRAMES * snapshot.per_frame * snapshot.overlap
        if snapshot.persistence > max(limit.KEPT_PHASE, by_chance):
            return _TOO_SLOW
        if isinstance(steady, str) and _in_fixed_directions(snapshot, alike):
            return _TOO_SLOW
        answer = CLEAR if snapshot.antennas == 1 else self._drift(snapshot, some(rows)[loud])
        unsure = steady is PENDING or self.steady.doubted
        return PENDING if unsure and not isinstance(answer, str) else answer

    def _steady_power(self, snapshot: Snapshot, power: Floats, alike: float) -> Answer:
        """Steady frames keep to about K directions, and their power lacks the users' own fading."""
        if not snapshot.keeps_direction(alike):
            self._steadiness.clear()
            return CLEAR
        if snapshot.columns > 1:
            powers = snapshot.by_antenna.power
            change = np.mean(np.diff(powers, axis=0) ** 2) / np.mean(powers**2) / 2
            most = min(
                limit.CROSS_TERMS / snapshot.columns, limit.STEADY_POWER / max(snapshot.users, 1)
            )
            return _TOO_SLOW if change < most else CLEAR
        # Under Rayleigh fading the power's relative variance is the overlap, on any array.
        ratio = np.sum(np.diff(power) ** 2) / (2 * alike * (power[1:] @ power[:-1]))
        self._steadiness.append(-math.log(np.clip(ratio, *limit.STEADINESS_RANGE)))
        mean, count = np.mean(self._steadiness), len(self._steadiness)
        if mean > limit.STEADINESS / math.sqrt(count):
            return _TOO_SLOW
        could_tell = count < limit.POOLED and mean > limit.STEADINESS / math.sqrt(limit.POOLED)
        return PENDING if could_tell else CLEAR

    def _drift(self, snapshot: Snapshot, rows: Samples) -> Answer:
        """K slow channels make neighbouring frames alike by about 1/K more than distant ones."""
        covariances = rows.conj().swapaxes(1, 2) @ rows / rows.shape[1]
        noise_var = 0.0 if snapshot.noise is None else some(snapshot.noise).mean()
        power = np.einsum("nmm->n", covariances).real / rows.shape[2] - noise_var
        if (
            snapshot.per_frame > limit.FEW_LOUD_FRAMES
            or (users := float(power.mean())) <= noise_var
        ):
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
        drift = nearby - np.vdot(now.covariance, then.covariance).real
        self._drifts.append(Measure(drift * users, users * math.hypot(error, then.near.error) / 2))
        means, errors = np.transpose(self._drifts)
        weights = 1 / (errors**2 + limit.LEAST_DRIFT_ERROR**2)
        pooled = Measure(weights @ means / weights.sum(), limit.REUSE / math.sqrt(weights.sum()))
        if pooled.above(limit.DRIFTING) and self._drifts[-1].above(0, 1 / 2):
            return _TOO_SLOW
        if pooled.above(limit.DRIFTING, limit.LEANS) and len(self._drifts) < limit.POOLED:
            return PENDING
        slight = pooled.below(2 * limit.DRIFTING, limit.LEANS) or not pooled.above(0, 1)
        return CLEAR if slight else UNKNOWN


def _in_fixed_directions(snapshot: Snapshot, alike: float) -> bool:
    """Only fewer users than antennas show that steady power is not from a line of sight."""
    if snapshot.antennas <= 2:
        return False
    few = snapshot.users < snapshot.antennas / 2 + 1
    if few and snapshot.keeps_direction(alike, limit.FIXED_DIRECTION):
        return True
    count, antennas = (rows := some(snapshot.rows)).shape
    weakest = np.linalg.eigvalsh(rows.conj().T @ rows / count)[0]
    by_noise = limit.GAIN_STEP * snapshot.noise_var * (1 - math.sqrt(antennas / count)) ** 2
    loud = snapshot.users > max(1 + limit.MATTERS, limit.STRONG_USER * snapshot.noise_var)
    return bool(loud and weakest < by_noise + limit.FADED_ONCE_HEARD * snapshot.users)


class FadeBound:
    """The relative variance that fades may give an antenna's mean power over a snapshot.

    K static users give 1/K. Less is allowed for only when the stream has shown that they change.
    """

    def __init__(self) -> None:
        self._weight = self._total = 0.0
        self._record = limit.STATIC_VARIANCE  # K times what earlier snapshots bear out, at most

    def note(self, steps: Floats, chance: float, users: float, frames_since: int) -> None:
        """Learn from the logs of the antennas' powers over those expected."""
        if len(steps) < 2:
            return
        weight = (len(steps) - 1) / (chance * users + limit.STEADY_POWER) ** 2
        weight *= min(frames_since / limit.RECORD_FRAMES, 1.0)
        self._weight = limit.RECORD_KEPT * self._weight + weight
        self._total = (
            limit.RECORD_KEPT * self._total + weight * (steps.var(ddof=1) - chance) * users
        )
        most = 2 * max(self._total / self._weight, 0.0) + limit.HINT / math.sqrt(self._weight)
        self._record = min(most + limit.LEAST_FADING, limit.STATIC_VARIANCE)

    def of(
        self, snapshot: Snapshot, hearing: Flags, purity: Floats, users: float, *, trusted: bool
    ) -> float:
        """`purity` is the users' share of each antenna's power; `trusted` admits the record."""
        in_doubt = snapshot.noise is None or users > limit.MOST_USERS
        users, chosen = 1.0 if in_doubt else max(users, 1 / 2), some(np.flatnonzero(hearing))
        locked = limit.STATIC_VARIANCE * snapshot.persistence  # kept phases fade as one
        if snapshot.columns > 1 and len(chosen) > 1:
            shares = snapshot.by_antenna.power[:, chosen]
            shares /= shares.mean(axis=0)
            shares /= shares.mean(axis=1, keepdims=True) + limit.TINY
            if np.median(np.diff(shares, axis=0) ** 2) < limit.LEAST_FADING / users:
                return max(limit.STATIC_VARIANCE / users, locked)
        bound = (self._record if trusted else limit.STATIC_VARIANCE) / users
        if len(chosen) > 2:
            bound = min(bound, _by_correlation(snapshot.rows.take(chosen, axis=1), purity[chosen]))
        return max(bound, locked)


def _by_correlation(rows: Samples, purity: Floats) -> float:
    """Static channels leave even distant antennas correlated, by as much as their powers vary."""
    power, count = squared(rows), len(purity)
    signal = power.sum(axis=0) * purity + limit.TINY
    excess = (squared(rows.conj().T @ rows) - power.T @ power) / np.outer(signal, signal)
    pairs = excess[np.tri(count, k=-(count // 2 if count >= limit.WIDE_ARRAY else 1), dtype=bool)]
    return max(float(pairs.mean()), 0.0) * (
        1 + limit.HINT / math.sqrt(len(pairs)) + limit.FEW_PAIRS / len(pairs)
    )
