"""Puts a frame's antennas on one scale, so that a search need not mind gains or units."""

from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.detection.single import energies


class Antennas(NamedTuple):
    """A frame's live antennas, as rows of mean 0 and power 1, and how to undo that."""

    rows: Samples
    live: Flags
    mean: Samples
    level: Floats

    @classmethod
    def of(cls, frame: Samples) -> "Antennas":
        rows = np.array(frame.reshape(-1, frame.shape[-1]).T, np.complex128, order="C")
        live = (rows != rows[:, :1]).any(axis=1)
        mean = rows.mean(axis=1)
        rows = rows[live] - mean[live, None]
        peak = np.abs(rows).max(axis=1)  # first, so that squares stay in range
        rows *= 1 / peak[:, None]
        rms = np.sqrt(energies(rows) / rows.shape[1])
        return cls(rows * (1 / rms[:, None]), live, mean, peak * rms)
