"""Measures an array from one capture whose users were identified, and each user's trim."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.estimation.calibration import correlation, fluctuation
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.calibration.equaliser import Equaliser
from rx_aue.estimation.calibration.measuring import level_antennas, looks_in
from rx_aue.estimation.fused import PowerVariance

MIN_SIGHTINGS = 3
"""A user found in fewer frames is passed over, since its power would be a guess."""
FADING_VARIANCE = 0.1
"""Of one user's power on one antenna. Flat fading gives 1, ten taps this, and a bench far less."""
TRIMMED_DB = 0.5
"""The interval allows for this much error in a trim."""


class Users(NamedTuple):
    """The K users of a capture, in ascending order.

    Attributes:
        power: Shape (K, M): each one's power on each antenna, while it is on.
        sightings: In how many of the frames that were searched each was found.
        variance: The relative variance of a user's power from frame to frame, on the mean antenna.
        fading: The channels change.
    """

    who: list[int]
    power: Floats
    sightings: list[int]
    variance: float
    fading: bool

    @classmethod
    def of(cls, frames: Sequence[tuple[Integers, Floats]]) -> "Users | None":
        """From who was found in each frame, and their powers of shape (K, M). None for nobody."""
        seen: defaultdict[int, list[Floats]] = defaultdict(list)
        for who, powers in frames:
            for user, power in zip(who.tolist(), powers, strict=True):
                seen[user].append(power)
        users = sorted(user for user in seen if len(seen[user]) >= MIN_SIGHTINGS)
        if not users:
            return None
        series = [np.array(seen[user], np.float64) for user in users]
        fading = _relative_variance(series) > FADING_VARIANCE
        # The median passes over a frame that a user filled only in part, but is low under fading.
        average = np.mean if fading else np.median
        return cls(
            users,
            np.array([average(each, axis=0) for each in series]),
            list(map(len, series)),
            _relative_variance([each.mean(axis=1) for each in series]),
            fading,
        )

    def powers_under(self, calibration: Calibration) -> Floats:
        """Each one's power on the mean antenna after correction."""
        live = calibration.live
        return np.asarray(np.mean(self.power[:, live] / calibration.gain[live], axis=1))


def _relative_variance(series: Sequence[Floats]) -> float:
    """Pooled over the users, so that the strong ones, which noise moves least, count most."""
    variance = sum(float(np.sum(each.var(axis=0, ddof=1))) for each in series)
    return variance / (sum(float(np.sum(each.mean(axis=0) ** 2)) for each in series) or 1.0)


def calibrate_from_users(
    busy: Samples,
    users: Users,
    dc_offset: Samples,
    noise: Floats,
    pilot: tuple[complex, complex],
    *,
    static: bool,
) -> Calibration:
    """The unit is the median user's power, and the interval is for users trimmed to it."""
    length, antennas = busy.shape[2:]
    looks = looks_in(busy[: max(users.sightings)])
    signal, count = users.power.sum(axis=0), len(users.who)
    draft = level_antennas(busy, dc_offset, noise, signal, looks, count, static=static)
    user_power = float(np.median(users.powers_under(draft)))

    corrected = Equaliser(draft, None, length, antennas).apply(busy)
    effective = draft.effective_antennas if static else correlation.effective_antennas(corrected)
    corrected /= np.reshape(pilot, (2, 1, 1)) * user_power**0.5
    samples, _ = fluctuation.measure(corrected, count, effective, draft.noise_var / user_power)
    trim_variance = math.expm1((TRIMMED_DB * math.log(10) / 10) ** 2)
    return dataclasses.replace(
        draft,
        user_power=user_power,
        effective_antennas=effective,
        effective_samples=samples,
        power_variance=PowerVariance(users.variance, trim_variance),
    )
