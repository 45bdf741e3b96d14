"""Whether the signal in an excerpt repeats from one symbol to the next."""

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

    def forget(self) -> None:
        self._pool.clear()

    def missing(self, excerpt: Excerpt) -> bool | None:
        if excerpt.noise is None:
            return None
        sums, samples = excerpt.sums, excerpt.samples
        surely = excerpt.power * (1 - 3 / np.sqrt(samples.size))
        users = surely - NOISE_ERROR * excerpt.noise_var
        if users < 0.3 + 0.3 * excerpt.noise_var:
            return False
        in_phase = Measure.of(sums.turned.real)
        if in_phase.above(0.25 * users, 2):
            if not self._stated:
                self._alpha = in_phase.mean / excerpt.users
            return False
        if not (self._stated and self._alpha > 0.75) and _fixed_offsets_cancel(excerpt, users):
            return False
        self._pool.append(sums)
        repetition = Sums.joined(self._pool).repetition
        if repetition.below(0.25 * users):
            return True
        if not (self._alpha > 0.5 and in_phase.below(0.6 * self._alpha * users)):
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
