"""Why a reference capture's power varies: cross terms between users, and each user's own power.

R1 − R2 shows only the cross terms, and so how many columns act independently. What those leave
unexplained of the variance of (R1 + R2)/2 is the users' own.
"""

import math

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.estimation.calibration.correlation import covariance_of
from rx_aue.estimation.fused import PowerVariance
from rx_aue.estimation.spatial import hidden_overlap
from rx_aue.estimation.sums import frame_sums
from rx_aue.frontend.correlator import LONG_PILOT

STATIC_VARIANCE = 0.04
"""One antenna's power varies by this much only over more than 25 taps. Flat fading gives 1."""
_UNUSED = 0.003  # of the users' power, in the other directions; fading fills them all
_MOST_ANTENNAS = 8  # enough to tell


def measure(
    frames: Samples, users: int, antennas: float, noise_var: float
) -> tuple[float, PowerVariance]:
    """A symbol's independent samples, and the variance, from frames in units of one user."""
    sums = frame_sums(frames)
    hidden = hidden_overlap(frames, noise_var)
    columns, own = _split_variance(sums, users, hidden.value / antennas)
    power = sums[:, :2].mean(axis=1)
    power -= power.mean()
    lasting = float(power[1:] @ power[:-1]) / len(power) - 2 * power.var() / math.sqrt(len(power))
    steady = min(max(lasting / users, 0.0), own)
    return min(columns / antennas, frames.shape[2]), PowerVariance(own - steady, steady)


def _split_variance(sums: Floats, users: int, least_per_column: float = 0) -> tuple[float, float]:
    """The independent columns, and the relative variance of one user's power."""
    r1, r2, real, imag = sums.T
    power, repeated, imbalance = (r1 + r2) / 2, real * real + imag * imag, (r1 - r2) ** 2 / 2
    per_column = float(imbalance.sum() / max((r1 * r2 - repeated + imbalance).sum(), 1e-300))
    per_column = min(max(per_column, least_per_column, 1e-9), 1.0)
    cross = float(np.mean(power * power + repeated)) / 2 * per_column
    # The formula for the cross terms also counts each user with itself, once for each column.
    return 1 / per_column, max((float(power.var()) - cross) / users + per_column, 0.0)


def looks_static(frames: Samples, noise: Samples, users: int) -> bool:
    """Whether the users keep to as many directions as they number, or to one power each."""
    length, antennas = frames.shape[2:]
    signal = covariance_of(frames) - noise
    if users < antennas:
        strengths = np.linalg.eigvalsh(signal)
        if strengths[:-users].mean() < _UNUSED * strengths[-users:].mean():
            return True
    if length < LONG_PILOT:
        return False
    variances = []
    for antenna, power in enumerate(signal.diagonal().real[:_MOST_ANTENNAS]):
        columns, own = _split_variance(frame_sums(frames[..., [antenna]]) * (users / power), users)
        variances.append(own + 0.1 * users / columns)  # the cross terms are known to about a tenth
    return bool(np.median(variances) < STATIC_VARIANCE)
