"""Finds frames that reached the converter's rail."""

from typing import Any

import numpy as np

from rx_aue.arrays import Flags, Floats


def clipped_frames(peaks: Floats, level: float, part: np.dtype[Any]) -> Flags:
    """Which frames' largest I or Q, of the type `part`, is at least `level`."""
    return np.asarray(peaks >= float(part.type(min(level, float(np.finfo(part).max)))))
