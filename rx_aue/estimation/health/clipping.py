"""Finds frames that reached the converter's rail."""

import numpy as np

from rx_aue.arrays import Flags, Samples


def clipped_frames(frames: Samples, level: float) -> Flags:
    """Which frames have an I or Q of at least `level` in magnitude."""
    parts = frames.view(frames.real.dtype)
    rail = parts.dtype.type(min(level, float(np.finfo(parts.dtype).max)))
    # Clipping is rare, and one pass over the batch is far quicker than one for each frame.
    if not parts.size or (parts.max() < rail and parts.min() > -rail):
        return np.zeros(len(frames), np.bool_)
    return np.asarray((np.abs(parts) >= rail).any(axis=(1, 2)))
