"""How uneven the antennas' mean powers can be with no fault, so that no fade passes for one.

Everything here is the relative variance of one antenna's mean power over an excerpt. K users whose
channels stay still give 1/K. Less is allowed for only when the stream has shown that they change.
"""

import math

import numpy as np

from rx_aue.arrays import Flags, Floats, Integers
from rx_aue.estimation.health.excerpt import Excerpt, some, squared

STILL = 1.2  # K times the variance; above 1, since users' powers differ
INDEPENDENT_FRAMES, RECORD_KEPT = 400, 0.95


def by_chance(excerpt: Excerpt, hearing: Flags) -> float:
    """What the scatter from frame to frame leaves in the mean."""
    power = excerpt.by_antenna.power[:, hearing]
    power = power / power.sum(axis=0)
    if power.shape[1] == 1:
        return float(np.sum(power**2))
    return float(power.var(axis=1, ddof=1).sum()) + 1e-3


class FadeBound:
    """Attributes:
    record: K times the variance that earlier excerpts bear out, at most.
    """

    def __init__(self) -> None:
        self._weight = self._total = 0.0
        self.record = STILL

    def note(self, steps: Floats, chance: float, users: float, frames_since: int) -> None:
        """Learn from the logs of the antennas' powers over those expected."""
        if len(steps) < 2:
            return
        weight = (len(steps) - 1) / (chance * users + 0.15) ** 2
        weight *= min(frames_since / INDEPENDENT_FRAMES, 1.0)
        excess = (float(steps.var(ddof=1)) - chance) * users
        self._weight = RECORD_KEPT * self._weight + weight
        self._total = RECORD_KEPT * self._total + weight * excess
        mean = max(self._total / self._weight, 0.0)
        self.record = min(2 * mean + 0.1 + 3 / math.sqrt(self._weight), STILL)

    def of(
        self, excerpt: Excerpt, hearing: Flags, purity: Floats, users: float, *, trusted: bool
    ) -> float:
        """`purity` is the users' share of each antenna's power; `trusted` admits the record."""
        if excerpt.noise is None or users > 300:  # the units are in doubt
            users = 1.0
        users, chosen = max(users, 0.5), some(np.flatnonzero(hearing), 16)
        locked = STILL * excerpt.persistence  # users who keep their phases fade as one
        if excerpt.columns > 1 and len(chosen) > 1:
            shares = excerpt.by_antenna.power[:, chosen]
            shares /= shares.mean(axis=0)
            shares /= shares.mean(axis=1, keepdims=True) + 1e-300
            if np.mean(np.diff(shares, axis=0) ** 2 < 0.1 / users) > 0.5:
                return max(STILL / users, locked)
        bound = (self.record if trusted else STILL) / users
        if len(chosen) >= 3:
            bound = min(bound, _by_correlation(excerpt, chosen, purity))
        return max(bound, locked)


def _by_correlation(excerpt: Excerpt, chosen: Integers, purity: Floats) -> float:
    """Still channels leave even distant antennas correlated, by as much as their powers vary."""
    rows = excerpt.rows.take(chosen, axis=1)
    power = squared(rows)
    signal = power.sum(axis=0) * purity[chosen] + 1e-100
    excess = (squared(rows.conj().T @ rows) - power.T @ power) / np.outer(signal, signal)
    apart = len(chosen) // 2 if len(chosen) >= 7 else 1
    pairs = excess[np.tri(len(chosen), k=-apart, dtype=np.bool_)]
    return max(float(pairs.mean()), 0.0) * (1 + 3 / math.sqrt(len(pairs)) + 12 / len(pairs))
