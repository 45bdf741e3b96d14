"""Whether the signal in an excerpt repeats from one symbol to the next."""

import math
from collections import deque

import numpy as np

from rx_aue.estimation.health.excerpt import POOLED_EXCERPTS, Excerpt, Measure, Sums, some, squared
from rx_aue.estimation.learning import NOISE_ERROR

NOT_REPEATED = (
    "there is signal, but the two symbols are not repeats of each other; check --offset, "
    "--period, --pilot-spacing and the array's axes, or with nobody sending, the noise variance"
)


class PilotWatch:
    """Wide offsets also take the mean R̃ to zero, but they leave each frame's own R̃ large."""

    def __init__(self, stated_alpha: float | None) -> None:
        self._stated = stated_alpha is not None
        self._alpha = abs(stated_alpha or 0.0)
        self._pool: deque[Sums] = deque(maxlen=POOLED_EXCERPTS)
        self._least_unrepeated = math.inf  # bounds the noise, where none is stated
        self.unsure = False

    def forget(self) -> None:
        self._pool.clear()

    def missing(self, excerpt: Excerpt) -> bool | None:
        sums, samples, self.unsure = excerpt.sums, excerpt.samples, False
        in_phase = Measure.of(sums.turned.real)
        self._least_unrepeated = min(self._least_unrepeated, excerpt.power - in_phase.mean)
        noise_var = self._least_unrepeated if excerpt.noise is None else excerpt.noise_var
        surely = excerpt.power * (1 - 3 / np.sqrt(samples.size))
        users = surely - NOISE_ERROR * noise_var
        if users < 0.3 + 0.3 * noise_var:
            return False
        if in_phase.above(0.25 * users, 2):
            if not self._stated:
                self._alpha = in_phase.mean / excerpt.users
            return False
        if not (self._stated and self._alpha > 0.75) and _fixed_offsets_cancel(excerpt, users):
            return False
        self._pool.append(sums)
        repetition = Sums.joined(self._pool).repetition
        if repetition.mean < 0.3 * users and repetition.below(users, 4.5):
            return True
        if not (self._alpha > 0.5 and in_phase.below(0.6 * self._alpha * users)):
            self.unsure = max(repetition.mean, 0.6 * repetition.error) < 0.4 * users
            self.unsure &= len(self._pool) < POOLED_EXCERPTS
            return False if repetition.above(0.25 * users, 2) else None
        # The mean R̃ has gone. With many users to an antenna, wide offsets would not show.
        return repetition.mean < max(0.45 * users, 2 * repetition.error)


def _fixed_offsets_cancel(excerpt: Excerpt, users: float) -> bool:
    """They can in R̃, but not between every pair of a long pilot's antennas."""
    if excerpt.columns < 8:
        return excerpt.users < 4.5 and excerpt.keeps_direction(excerpt.overlap)
    samples = some(excerpt.samples[::4], 8)
    products = samples[:, 0].conj().swapaxes(1, 2) @ samples[:, 1] / excerpt.columns
    chance = np.mean(excerpt.sums.power[::4] ** 2) / excerpt.columns
    return bool(squared(products).mean() > 0.4 * users + 2 * chance)
