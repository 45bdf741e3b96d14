"""What the receiver tells the detector about each frame."""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.learning import FIRST_BLOCK_FRAMES
from rx_aue.estimation.schemes import INVALID
from rx_aue.faults import ANTENNA

STALE_OFFSET = 0.05


class CountHint(NamedTuple):
    """What the receiver says about one frame. The default says nothing.

    Attributes:
        k: The count, with `low` and `high` the ends of its interval.
        common_cfo: The offset that the users share, in cycles per pilot spacing.
        common_cfo_std: How far that may be from the mean of their offsets.
        health: The receiver's codes for this frame.
        antennas_left_out: Those that it found faulty.
    """

    k: float = math.inf
    low: float = 0
    high: float = math.inf
    noise_var: float | None = None
    user_power: float | None = None
    common_cfo: float | None = None
    common_cfo_std: float = 0.0
    health: tuple[str, ...] = ()
    antennas_left_out: tuple[int, ...] = ()


def count_hints(estimates: Estimates) -> list[CountHint]:
    """A hint for each frame. A mean over frames says little about one, so its K is left out."""
    unknown = CountHint()[:3]
    counts = [unknown] * len(estimates)
    low, high = estimates.k_low, estimates.k_high
    if low is not None and high is not None and not estimates.averaged:
        rows = zip(estimates.best.tolist(), low.tolist(), high.tolist(), strict=True)
        counts = [unknown if row[0] == INVALID else row for row in rows]
    levels = estimates.noise_var, estimates.user_power
    flags = {code: estimates.flagged(code) for code in estimates.health}
    hints = []
    for frame, offset in enumerate(_common_offsets(estimates)):
        health = tuple(code for code, flagged in flags.items() if flagged[frame])
        left_out = estimates.antennas_left_out if ANTENNA in health else ()
        hints.append(CountHint(*counts[frame], *levels, *offset, health, left_out))
    return hints


def _common_offsets(estimates: Estimates) -> list[tuple[float | None, float]]:
    """The learned offset; until there is one, the angle of each frame's own R̃, and its error."""
    r1, r2, real, imag = estimates.cov.T
    columns = (estimates.effective_antennas or estimates.antennas) * estimates.pilot_length
    with np.errstate(all="ignore"):
        incoherence = np.maximum(r1 * r2 / (real * real + imag * imag) - 1, 0)
    errors = np.sqrt(incoherence / (2 * columns)) / (2 * np.pi)
    offsets = -np.arctan2(imag, real) / (2 * np.pi)  # R̃ turns as exp(−jω)
    learned = np.array(estimates.common_cfo_by_frame(), np.float64)  # NaN until there is one
    # After a retuning, what was learned is stale until the next block of frames is in.
    distance = abs((offsets - learned + 0.5) % 1 - 0.5)
    agrees = np.isfinite(learned) & ~(distance > 4 * errors + STALE_OFFSET)
    errors[agrees] = np.nan_to_num(errors[agrees], posinf=0) / math.sqrt(FIRST_BLOCK_FRAMES)
    offsets[agrees] = learned[agrees]
    return [
        (offset, error) if math.isfinite(error) else (None, 0.0)
        for offset, error in zip(offsets.tolist(), errors.tolist(), strict=True)
    ]
