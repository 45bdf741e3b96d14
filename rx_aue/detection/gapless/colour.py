"""How a residual's power is spread over frequency. Noise is flat, or nearly so."""

import numpy as np

from rx_aue.arrays import Floats, Samples, squared
from rx_aue.detection.gapless.codebook import Codebook
from rx_aue.detection.single import to_bins, to_times
from rx_aue.detection.statistics import TINY

_WINDOW, _SHORT_WINDOW, _SHORT = 8, 4, 128  # bins to average; fewer for pilots under that length
_HUMP = 6.0  # noise rises so far in under one frame of 100,000, even in the short window
_ORDINARY = 2.0  # levels up to this are left as they are, since chance gives them


class Colour:
    """Of a residual of shape (M, 2P).

    Attributes:
        levels: Shape (2P,): the smoothed spectrum, over its median in the users' band.
        outside_band: The lowest level outside that band, or 1 if none is lower.
        has_hump: Something narrow stands out, such as a modulated interferer.
    """

    def __init__(self, codebook: Codebook, residual: Samples) -> None:
        window = _SHORT_WINDOW if codebook.length < _SHORT else _WINDOW
        power = squared(to_bins(residual)).sum(axis=0)
        wrapped = np.concatenate([power[-window // 2 :], power, power[: window // 2 - 1]])
        smoothed = np.convolve(wrapped, np.ones(window), "valid")
        in_band = np.sort(smoothed[::2][codebook.band])
        self.levels: Floats = smoothed / (in_band[len(in_band) // 2] + TINY)
        self.outside_band = float(self.levels[::2][~codebook.band].min(initial=1))
        self.has_hump = bool(self.levels.max() > _HUMP)

    def hump_share(self) -> float:
        """Of the residual's power."""
        if not self.has_hump:
            return 0.0
        return float(np.maximum(self.levels - _ORDINARY, 0).sum() / self.levels.sum())

    def notched(self, rows: Samples) -> Samples:
        """Rows of 2P samples, weighed as a matched filter must weigh noise of this colour."""
        return to_times(to_bins(rows) * self._weights()) if self.has_hump else rows

    def notched_at(self, spectra: Samples, cfos: Floats) -> Samples:
        """The same for spectra of shape (K, M, P), each of which was turned back by its CFO."""
        if not self.has_hump:
            return spectra
        bins = 2 * np.arange(spectra.shape[2]) + np.rint(2 * cfos).astype(int)[:, None]
        return np.asarray(spectra * self._weights().take(bins, mode="wrap")[:, None])

    def _weights(self) -> Floats:
        return (_ORDINARY / np.maximum(self.levels, _ORDINARY)).astype(np.float32)
