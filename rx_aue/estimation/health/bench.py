"""The antennas of a fixed bench, where any one user may be in any fade."""

import numpy as np

from rx_aue.arrays import Floats
from rx_aue.estimation.health.excerpt import Excerpt, decibels

DEAF = "hearing only noise"
_CHANGED = "changed in gain"


def judge_bench(excerpt: Excerpt, calibrated_noise: Floats, found: dict[int, str]) -> None:
    """Add to `found` the antennas that are faulty, and take out those that have recovered."""
    if excerpt.columns < 16 or excerpt.noise is None or not calibrated_noise.all():
        return
    power = excerpt.by_antenna.power.mean(axis=0)
    repeated, users = np.abs(excerpt.by_antenna.cross.mean(axis=0)), excerpt.users
    for m in [m for m, why in found.items() if why == DEAF and repeated[m] > 0.02 * max(users, 1)]:
        del found[m]
    if users > 1.4 and repeated.max() > 0.3 * users:  # two users are not both in a deep fade
        for m in np.flatnonzero((repeated < 0.002 * users) & (power < 2 * excerpt.noise)).tolist():
            found.setdefault(m, DEAF)

    # Only the noise shows a gain: while nobody sends, or if a floor is measured.
    idle = (repeated <= 0.05 * power).all() and excerpt.per_frame < 0.02
    ratio = (power if idle else excerpt.noise) / calibrated_noise
    if np.ptp(ratio) < 1e-6 * ratio.max():
        return
    steps = np.log(ratio + 1e-30)
    if np.mean(np.abs(steps) < 0.5) < 0.5:
        return  # no fault of single antennas
    steps -= steps[np.abs(steps).argmin()]
    for m, step in enumerate(steps.tolist()):
        if abs(step) > 0.65:
            found.setdefault(m, f"{_CHANGED} or noise by about {decibels(np.exp(step))}")
        elif abs(step) < 0.4 and found.get(m, "").startswith(_CHANGED):
            del found[m]
