"""A cheap look at a few frames, which only asks whether they differ from those before.

Every frame is scaled to unit power first, so that one loud frame counts no more than the rest.
The kernel repeats `detect_change`.
"""

import math

import numpy as np

from rx_aue.arrays import Floats, Samples, squared
from rx_aue.estimation.health import thresholds as limit
from rx_aue.estimation.sums import ColumnCorrection, frame_sums, valid_sums

WHOLE_FEATURES = 5
"""The log power, R̃, and the product of one frame with the next. Each antenna adds two more."""


def new_memory(antennas: int) -> Floats:
    """Rows of each feature's usual value, its drift, and its variance in one frame.

    The last column holds how many looks stand behind them.
    """
    return np.zeros((3, WHOLE_FEATURES + 2 * antennas + 1))


def detect_change(
    frames: Samples, memory: Floats, correction: ColumnCorrection | None = None
) -> bool:
    """Whether the frames are a surprise. After one, `memory` starts again from them."""
    sums = frame_sums(frames, correction)
    symbols = frames.reshape(-1, *frames.shape[2:])
    across = frame_sums(symbols[1:-1].reshape(-1, *frames.shape[1:]), correction)
    valid = valid_sums(sums)
    if (count := int(valid.sum())) < 2:
        surprised, memory[0, -1] = memory[0, -1] > 0, 0
        return bool(surprised)
    power = (sums[valid, 0] + sums[valid, 1]) / 2
    lagged, paired = np.zeros((len(sums), 2)), valid[:-1] & valid[1:]
    lagged[:-1][paired] = across[paired, 2:] / (across[paired, :1] + across[paired, 1:2] + 1e-300)
    whole = np.column_stack([np.log(power), sums[valid, 2:] / power[:, None], lagged[valid]])
    mean = whole.mean(axis=0)

    rows = frames[valid].astype(np.complex128)
    if correction:
        parts = rows.reshape(count, 2, -1).view(np.float64) - correction.offset
        rows = (parts * correction.scale).view(np.complex128).reshape(rows.shape)
    rows /= np.sqrt(power)[:, None, None, None]
    share = squared(rows).mean(axis=(0, 1, 2))
    cross = (rows[:, 0] * rows[:, 1].conj()).mean(axis=(0, 1))
    unrepeated = share - (cross * np.exp(-1j * math.atan2(mean[2], mean[1]))).real
    features = np.concatenate([mean, share, np.maximum(unrepeated, 0) + 1e-6])
    return _compare(features, whole.var(axis=0), count, memory)


def _compare(features: Floats, variance: Floats, frames: int, memory: Floats) -> bool:
    usual, drift, spread = memory[0, :-1], memory[1, :-1], memory[2, :WHOLE_FEATURES]
    looks, surprised = memory[0, -1], True
    if looks:
        scale = (features + usual) / 2 + 1e-300  # an antenna's power is gamma-distributed
        scale[:WHOLE_FEATURES] = np.sqrt(np.maximum(variance, spread) + limit.MIN_VARIANCE)
        step = (features - usual) / scale * math.sqrt(frames * looks / (looks + 1))
        drift[:] = limit.DRIFT_KEPT * drift + step
        surprised = bool(
            np.abs(step).max() > limit.STEP_SIGMAS
            or np.abs(drift).max() > limit.DRIFT_SIGMAS
            or variance[0] < limit.STEADIED * spread[0]
            or spread[0] < limit.STEADIED * variance[0]
        )
    if surprised:
        memory[:] = 0
    memory[0, -1] = looks = min(memory[0, -1] + 1, limit.MEMORY_LOOKS)
    usual += (features - usual) / looks
    spread += (variance - spread) / looks
    return surprised
