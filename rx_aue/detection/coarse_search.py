"""Finds the likely users, by spreading every user's power over a grid of offsets.

All powers move at once by γ ← γ·(e/b)^step, with b and e as in `likelihood`. Nobody is chosen
early, so this copes with about as many users as symbols, where adding them one by one does not.
"""

from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats, Integers, Samples
from rx_aue.detection.grid import OffsetGrid

STEPS = (4.0, 1.25)  # a long step alone diverges; paired with a short one it is stable
MIN_PAIRS, MAX_PAIRS = 2, 11
SHARPENING = 0.15
LIKELY_SHARE = 0.1  # of γ·b, which is how much of its own direction a user explains
CROWD, MAX_LIKELY = 1.25, 1.5  # likely users for each symbol: to go on, and to keep


class Users(NamedTuple):
    """Some users, each at one offset."""

    who: Integers
    power: Floats
    offsets: Floats

    def only(self, which: Flags) -> "Users":
        return Users(self.who[which], self.power[which], self.offsets[which])

    def joined_by(self, others: "Users") -> "Users":
        return Users(
            np.concatenate([self.who, others.who]),
            np.concatenate([self.power, others.power]),
            np.concatenate([self.offsets, others.offsets]),
        )


NOBODY = Users(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


def coarse_search(grid: OffsetGrid, sample: Samples, noise_var: float, reach: float) -> Users:
    """`sample` has a mean diagonal of 1, of which `noise_var` is noise."""
    points, length, single = grid.within(reach), len(sample), sample.astype(np.complex64)
    expected, observed = grid.quadratic_forms(np.eye(length, dtype=np.complex64), single, points)
    power = _ratio(observed, expected) ** 2
    power *= (1 - noise_var) / float(power.sum())
    for pair in range(1, MAX_PAIRS + 1):
        if pair > 1:  # a user has one offset, so draw its power towards its peak
            total = power.sum(axis=0)
            power *= (power / power.max(axis=0)) ** SHARPENING
            power *= total / power.sum(axis=0)
        for step in STEPS:
            inverse = np.linalg.inv(grid.covariance(power, points, noise_var))
            expected, observed = grid.quadratic_forms(inverse, inverse @ single @ inverse, points)
            power *= _ratio(observed, expected) ** step
            power *= min(1, 1.2 / float(power.sum()))  # or a strong user's long step would run away
            np.maximum(power, 1e-9, out=power)  # a power of zero could never grow back
        shares = (power * expected).sum(axis=0)
        if pair >= MIN_PAIRS and (shares > LIKELY_SHARE).sum() <= CROWD * length:
            break
    likely = np.argsort(-shares)[: int(MAX_LIKELY * length)]
    likely = likely[shares[likely] > LIKELY_SHARE]
    peaks = power[:, likely].astype(np.float64)
    peaks *= abs(np.arange(len(peaks))[:, np.newaxis] - peaks.argmax(axis=0)) <= 1
    total = peaks.sum(axis=0)
    return Users(likely, total, grid.offsets[points] @ peaks / total)


def _ratio(observed: Floats, expected: Floats) -> Floats:
    ratio: Floats = observed / np.maximum(expected, 1e-20)
    return np.minimum(np.maximum(ratio, 1e-3, out=ratio), 1e3, out=ratio)
