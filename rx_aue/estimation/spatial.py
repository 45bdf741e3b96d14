"""Learns how much one user's received power fades, for long pilots with no calibration.

Under flat fading its relative variance is ‖C‖²/(tr C)², for the antennas' covariance C. Two
frames have independent channels, so E|y·conj(y')|² between them is ‖C‖², at O(M) a frame.
"""

import numpy as np

from rx_aue.arrays import Samples

FIRST_BLOCK_FRAMES, BLOCK_FRAMES, MEMORY_FRAMES = 32, 512, 4096
TOLERANCE = 1.15
"""Each change of the value cuts a batch in two, so smaller ones are let pass."""


class SpatialLearner:
    """The value changes only between blocks counted from the start, whatever the batching."""

    def __init__(self, antennas: int) -> None:
        self._antennas, self._fading = antennas, 1 / antennas
        self._rows: list[Samples] = []
        self._frames, self._frames_left = 0, FIRST_BLOCK_FRAMES
        self._weight = self._total = 0.0

    def push(self, samples: Samples, noise_var: float) -> dict[int, float]:
        """Take one sample time of each frame. Returns the value from frame 0, and its changes."""
        steps, start = {0: self._fading}, 0
        rows = samples.reshape(-1, self._antennas)
        while start < len(rows):
            if not self._frames_left:
                self._learn(np.concatenate(self._rows).astype(np.complex128), noise_var)
                if self._fading != next(reversed(steps.values())):
                    steps[start] = self._fading
            count = min(self._frames_left, len(rows) - start)
            self._rows.append(rows[start : start + count].copy())
            self._frames_left -= count
            start += count
        return steps

    def _learn(self, rows: Samples, noise_var: float) -> None:
        self._frames += len(rows)
        self._rows, self._frames_left = [], min(self._frames, BLOCK_FRAMES)
        with np.errstate(invalid="ignore", over="ignore"):
            noise = self._antennas * noise_var
            power = np.einsum("nm,nm->n", rows.view(np.float64), rows.view(np.float64)) - noise
            overlap = np.abs(np.einsum("nm,nm->n", rows[1:], rows[:-1].conj())) ** 2
            overlap -= noise_var * (power[1:] + power[:-1] + noise)
            both = power[1:] * power[:-1]
            heard = np.isfinite(overlap + both) & (both > 0)
            heard &= np.minimum(power[1:], power[:-1]) > noise / 2
        if not heard.any():
            return
        both, keep = both[heard], np.exp(-len(rows) / MEMORY_FRAMES)
        shares = both / both.max()
        weight = shares.sum() ** 2 / (shares @ shares)  # so that one spike counts as one frame
        self._weight = keep * self._weight + weight
        self._total = keep * self._total + weight * overlap[heard].sum() / both.sum()
        fading = min(max(self._total / self._weight, 1 / self._antennas), 1.0)
        if self._weight >= 8 and not 1 / TOLERANCE < fading / self._fading < TOLERANCE:
            self._fading = float(fading)
