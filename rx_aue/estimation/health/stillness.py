"""Whether the channels change from frame to frame, as a window's interval assumes.

K channels that stay still make the spatial covariance of neighbouring frames alike by about 1/K
more than that of distant ones. If they never change at all, it is the power that is too steady.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.estimation.health.excerpt import POOLED_EXCERPTS, Excerpt, Measure, some, squared

NEAR_LAGS, MOST_ANTENNAS = 6, 16
TOO_SLOW = (
    "the channels change too slowly for a window to average them out, so its interval is too "
    "narrow; drop --window or --forget, or on a fixed bench, calibrate with --static"
)


class _Look(NamedTuple):
    users: float
    covariance: Samples  # between different antennas, over the users' power
    near: Measure  # its squared norm, from pairs of neighbouring frames


class StillnessWatch:
    """Attributes:
    unsure: More frames would settle it.
    too_steady: The users' powers do not fade. Their channels are fixed, or else line-of-sight.
    """

    def __init__(self) -> None:
        self._looks: deque[_Look] = deque(maxlen=3)
        self._drifts: deque[Measure] = deque(maxlen=POOLED_EXCERPTS)
        self._steadiness: deque[float] = deque(maxlen=POOLED_EXCERPTS)
        self.unsure = self.too_steady = self._was_steady = False

    def forget(self) -> None:
        for history in (self._looks, self._drifts, self._steadiness):
            history.clear()

    def too_slow(self, excerpt: Excerpt) -> bool | None:
        self.unsure = False
        loud = excerpt.sums.power > 1.8 * excerpt.noise_var
        if loud.mean() < 1 / 3 or excerpt.users < 0.3 + excerpt.noise_var:
            return None
        rows = excerpt.samples[:, 0, :: math.ceil(excerpt.columns / 16)]
        keeps_phase = excerpt.persistence > max(0.15, 15 * excerpt.overlap * excerpt.per_frame)
        overlap, steady = self._overlap_and_steadiness(excerpt, rows)
        if steady == self._was_steady:
            self.too_steady = steady
        self._was_steady = steady
        self.unsure |= steady != self.too_steady
        if keeps_phase or (steady and _in_fixed_directions(excerpt, overlap)):
            return True
        if (rows := some(rows, MOST_ANTENNAS)).shape[2] == 1:
            return False
        if excerpt.per_frame > 0.025:  # a few loud frames are all neighbours
            return None
        covariances = rows[loud].conj().swapaxes(1, 2) @ rows[loud] / rows.shape[1]
        noise_var = 0.0 if excerpt.noise is None else some(excerpt.noise, MOST_ANTENNAS).mean()
        power = np.einsum("nmm->n", covariances).real / rows.shape[2] - noise_var
        drifts = self._drifts_apart(covariances, power) if power.mean() > noise_var else None
        return None if self.unsure and not drifts else drifts

    def _overlap_and_steadiness(self, excerpt: Excerpt, rows: Samples) -> tuple[float, bool]:
        """Steady frames keep to about K directions, and their power lacks the users' own fading."""
        rows = rows / np.sqrt(squared(rows).sum(axis=(0, 1)) + 1e-300)
        power = squared(rows).sum(axis=(1, 2))
        alike = squared(rows[1:] @ rows[:-1].conj().swapaxes(1, 2)).sum()
        if not excerpt.keeps_direction(overlap := alike / (power[1:] @ power[:-1])):
            self._steadiness.clear()
            return overlap, False
        if excerpt.columns > 1:
            powers = excerpt.by_antenna.power
            change = np.mean(np.diff(powers, axis=0) ** 2) / np.mean(powers**2) / 2
            return overlap, bool(
                change < min(2.5 / excerpt.columns, 0.15 / max(excerpt.users, 1.0))
            )
        # Under Rayleigh fading the power's variance is `alike`, on any array.
        ratio = np.sum(np.diff(power) ** 2) / (2 * alike)
        self._steadiness.append(-math.log(min(max(ratio, 0.1), 2.0)))
        steadiness, count = sum(self._steadiness) / len(self._steadiness), len(self._steadiness)
        self.unsure = steadiness > 0.35 and count < POOLED_EXCERPTS
        return overlap, steadiness > 1.1 / math.sqrt(count)

    def _drifts_apart(self, covariances: Samples, power: Floats) -> bool | None:
        pairs = covariances[:, ~np.tri(covariances.shape[1], dtype=np.bool_)]
        pairs /= math.sqrt(pairs.shape[1])
        following = np.tri(len(power), k=NEAR_LAGS) - np.tri(len(power))
        parts, users = np.ascontiguousarray(pairs).view(np.float64), float(power.mean())
        alike, weight = np.einsum("nc,nc->n", parts, following @ parts), power * (following @ power)
        ratio = alike.sum() / weight.sum()
        error = Measure.of(alike - ratio * weight).error / weight.mean()
        look = _Look(users, pairs.sum(axis=0) / power.sum(), Measure(ratio, error))
        then = next((old for old in self._looks if 0.5 < old.users / users < 2), None)
        self._looks.append(look)
        if then is None or then.covariance.shape != look.covariance.shape:
            return None
        # The geometric mean, so that an error in the noise variance cancels.
        alike_nearby = math.sqrt(max(ratio, 0.0) * max(then.near.mean, 0.0))
        drift = alike_nearby - np.vdot(look.covariance, then.covariance).real
        self._drifts.append(Measure(drift * users, users * math.hypot(error, then.near.error) / 2))
        weights = np.array([1 / (each.error**2 + 1e-4) for each in self._drifts])
        mean = float(weights @ [each.mean for each in self._drifts] / weights.sum())
        pooled = Measure(mean, 1.3 / math.sqrt(weights.sum()))  # excerpts serve twice
        if pooled.above(0.05) and self._drifts[-1].above(0, 0.5):
            return True
        self.unsure |= pooled.above(0.05, 2) and len(self._drifts) < POOLED_EXCERPTS
        return False if pooled.below(0.1, 2) or not pooled.above(0, 1) else None


def _in_fixed_directions(excerpt: Excerpt, overlap: float) -> bool:
    """Only fewer users than antennas show that steady power is not from a line of sight."""
    antennas, users = excerpt.rows.shape[1], max(excerpt.users, 2.0)
    if antennas <= 2:
        return False
    if users < antennas / 2 + 1 and antennas * overlap > 1 + 0.7 * (antennas - 1) / users:
        return True
    count, antennas = (rows := some(excerpt.rows, MOST_ANTENNAS)).shape
    weakest = np.linalg.eigvalsh(rows.conj().T @ rows / count)[0]
    by_noise = 1.4 * excerpt.noise_var * (1 - math.sqrt(antennas / count)) ** 2
    return bool(
        excerpt.users > max(1.2, 8 * excerpt.noise_var) and weakest < by_noise + 0.003 * users
    )
