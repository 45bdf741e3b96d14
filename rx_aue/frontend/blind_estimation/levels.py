"""Each antenna's level, DC offset and clipping."""

from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples

PILED_SHARE = 1e-3


class Level(NamedTuple):
    """Attributes:
    power: Without the DC offset.
    peak: The largest I or Q.
    clipped: The share of I and Q values that sit at a rail.
    """

    power: float
    dc_offset: complex
    peak: float
    clipped: float


def level_of(antenna: Samples, full_scale: float | None) -> Level:
    finite = antenna[np.isfinite(antenna)].astype(np.complex128)
    if not len(finite):
        return Level(0.0, 0j, 0.0, 0.0)
    parts = finite.view(np.float64)
    rail = min(rails(parts), default=full_scale)
    clipped = float(np.mean(np.abs(parts) >= rail)) if rail else 0.0
    return Level(float(finite.var()), complex(finite.mean()), float(np.abs(parts).max()), clipped)


def rails(parts: Floats) -> list[float]:
    """The magnitudes of the extremes at which values pile up, where a tail should thin out."""
    found = []
    for values in (parts, -parts):
        edge = values.max()
        piled, inside = int(np.count_nonzero(values == edge)), values[values < edge]
        beside = int(np.count_nonzero(inside == inside.max())) if len(inside) else piled
        if piled > max(PILED_SHARE * len(values), 2 * beside + 4):
            found.append(abs(float(edge)))
    return found
