"""Predicted accuracy under the paper's model, before rounding."""

import math
from collections.abc import Callable

import numpy as np

from rx_aue.estimation import cfo, fused
from rx_aue.estimation.learning import MEMORY_FRAMES


def predicted_nrmse(
    users: float,
    antennas: float,
    noise_var: float,
    cfo_max: float,
    cfo_model: cfo.CfoModel = "uniform",
    window: int = 1,
    pilot_length: int = 1,
    power_error_db: float = 0.0,
) -> dict[str, float]:
    """RMS(K̂ − K)/K of Eig-sum, and of `fused` once it has learned the stream.

    For one frame, Eig-sum's is the paper's √((K + K(K−1)α² + (K+σ²)²) / 2M) / K.
    Long pilots are taken to be each user's own sequence, over flat fading.
    """
    model = fused.StreamModel(
        alpha=cfo.characteristic(cfo_max, cfo_model),
        cosine_variance=cfo.cosine_variance(cfo_max, cfo_model),
        frames=MEMORY_FRAMES,
    )
    frames = np.array(float(window))
    looks = antennas * pilot_length * frames
    var_s, cov_sd, var_d = fused.error_terms(
        np.array(float(users)), noise_var, model, looks, frames
    )
    own = fused.PowerVariance.of_fading(antennas, pilot_length)
    own = own.with_power_error(power_error_db, antennas)
    var_s = var_s + users * own.beyond_columns(looks, frames)
    variance = var_s - fused.trust(model, frames) * cov_sd**2 / var_d
    return {"eig_sum": math.sqrt(var_s) / users, "fused": math.sqrt(variance) / users}


def least_size(nrmse_at: Callable[[int], float], target: float, limit: int) -> int | None:
    """The least size up to `limit` whose NRMSE meets the target, if there is one."""
    low, high = 0, limit
    if nrmse_at(high) > target:
        return None
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if nrmse_at(middle) <= target else (middle, high)
    return high
