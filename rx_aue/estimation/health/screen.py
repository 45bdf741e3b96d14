"""Passes over frames that are as usual, and stops at one that other traffic may have hit.

The kernel repeats `screen`, which is all that a sound frame costs.
"""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples, squared
from rx_aue.estimation.health import thresholds as limit
from rx_aue.estimation.sums import MAX_FRAME_POWER

# The memory: the usual power less noise, the usual R̃, the two's variances, the share of the power
# that the pilots have at the band's edge (negative while unknown), and the frames learned from.
USERS, REAL, IMAG, USERS_VARIANCE, CROSS_VARIANCE, FILL, FRAMES = range(7)


class Levels(NamedTuple):
    """In the sums' units."""

    noise_var: float
    least: float  # the power that matters
    edge: float  # what noise alone stays under at the band's edge


def new_memory() -> Floats:
    return np.where(np.arange(FRAMES + 1) == FILL, -1.0, 0.0)


def edge_taps(length: int, scale: Floats) -> Floats:
    """A filter for half the sample rate, with each antenna's scale: shape (taps, 2M), for I and Q.

    It has no gain at DC, and a gain of 1 for white noise.
    """
    size = limit.EDGE_TAPS if length >= limit.EDGE_TAPS else limit.LONG_PILOT
    window = np.sin(np.pi * (np.arange(size) + 0.5) / size) ** 2 * (-1.0) ** np.arange(size)
    return np.outer(window / np.linalg.norm(window), scale.repeat(2))


def edge_powers(frames: Samples, taps: Floats) -> Floats:
    """For each frame, the power at the band's edge, and the same again unless it repeats."""
    size, parts = len(taps), frames.view(frames.real.dtype)
    times = np.add.outer(np.arange(0, frames.shape[2] - size + 1, size // 2), np.arange(size))
    passed = np.einsum("nsbtm,tm->nsbm", parts[:, :, times], taps, order="C").view(np.complex128)
    power = np.mean(squared(passed), axis=(1, 2, 3))
    repeated = np.abs(np.mean(passed[:, 0] * passed[:, 1].conj(), axis=(1, 2)))
    return np.column_stack([power, np.minimum(power, limit.EDGE_CHANCE * (power - repeated))])


def reach(variance: float, levels: Levels) -> float:
    """How far the power may move with no surprise."""
    deviation = math.sqrt(variance)
    sigmas = limit.FADING_SIGMAS if deviation > 2 * levels.least else limit.RISE_SIGMAS
    return max(levels.least, sigmas * deviation)


def edge_limit(power: float, fill: float, levels: Levels) -> float:
    return levels.edge + (limit.EDGE_LEAK + limit.FILL_MARGIN * abs(fill)) * power


def learn_fill(memory: Floats, edge: float, power: float, noise_var: float) -> None:
    if power > 2 * noise_var:
        old, new = memory[FILL], max(edge - noise_var, 0.0) / power
        gain = 1.0 if old < 0 else limit.FILL_FALL if new < old else limit.FILL_RISE
        memory[FILL] += gain * (new - old)


def screen(
    frames: Samples, sums: Floats, taps: Floats, levels: Levels, memory: Floats, start: int
) -> int:
    """The first frame from `start` that surprises, if any. `memory` learns from the others."""
    for at in range(start, len(sums)):
        r1, r2, real, imag = sums[at].tolist()
        if not 0 < r1 + r2 < MAX_FRAME_POWER:
            continue
        power = (r1 + r2) / 2
        steps = np.array([power - levels.noise_var, real, imag]) - memory[:USERS_VARIANCE]
        rise = steps[USERS]
        if abs(rise) > reach(memory[USERS_VARIANCE], levels):
            return at
        moved = max(rise * rise, memory[USERS_VARIANCE]) > levels.least**2
        if moved or not memory[FRAMES] % limit.FILL_PERIOD:
            edge, unrepeated = edge_powers(frames[at : at + 1], taps)[0]
            if unrepeated > edge_limit(power, memory[FILL], levels):
                return at
            if rise <= levels.least:
                learn_fill(memory, edge, power, levels.noise_var)
        # Bursts only add, so the falls show the users' own variance even where some were missed.
        squares = np.array([2 * min(rise, 0) ** 2, steps[REAL] ** 2 + steps[IMAG] ** 2])
        memory[:USERS_VARIANCE] += limit.USUAL_GAIN * steps
        memory[USERS_VARIANCE:FILL] += limit.USUAL_GAIN * (squares - memory[USERS_VARIANCE:FILL])
        memory[FRAMES] += 1
    return len(sums)
