"""What any path looks like in a frame.

A frame is held as its two symbols' spectra, of shape (2, P, antennas). A path's second symbol is
its first, turned by its CFO, so a path is one spectrum and a pair of phases.
"""

import math

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.detection.bursts.paths import Paths
from rx_aue.detection.single import phasors, single, to_bins, to_times
from rx_aue.detection.statistics import squared

_UNUSED = 0.02  # of the mean subcarrier's power
_MIN_EMPTY = 4  # subcarriers, to measure the noise in


class Dictionary:
    """The users' sequences, at the delays of a prefix and at CFOs within ±`cfo_max`.

    Args:
        spectra: From `unit_spectra`.
        margin: The sample times to search either side of the prefix.

    Attributes:
        spectra: Shape (P, N + 1). The last column is that of `TONE`.
        band: Which of the P subcarriers the users fill.
        empty: Which show the noise, if any do. Those beside the band hold its leakage, and DC
            the transmitters' own carriers.
        frequencies: The subcarriers', in cycles per sample time.
        resolution: The sample times between two paths that can just be told apart: 1 / bandwidth.
        earliest, latest: The delays that are searched.
    """

    def __init__(self, spectra: Samples, spacing: int, cfo_max: float, margin: float) -> None:
        self.length, self.population = spectra.shape
        self.spacing, self.cfo_max = spacing, cfo_max
        self.spectra: Samples = np.hstack([spectra, unit_spectra(np.ones((self.length, 1), "c8"))])
        self._rows = np.ascontiguousarray(self.spectra.T, np.complex64)
        density = squared(spectra).mean(axis=1)
        self.band: Flags = density > _UNUSED
        empty = ~(self.band | np.roll(self.band, 1) | np.roll(self.band, -1))
        self.empty: Flags = empty & (empty.sum() >= _MIN_EMPTY)

        self.frequencies: Floats = np.fft.fftfreq(self.length)
        self._times = (np.arange(self.length) - (self.length - 1) / 2) / spacing
        centred = self.frequencies - np.average(self.frequencies, weights=density)
        bandwidth = math.sqrt(12 * np.average(centred**2, weights=density))
        self.resolution = 1 / max(bandwidth, 1 / self.length)
        middle = (spacing - self.length) / 2
        reach = min(middle + margin, self.length / 2)
        self.earliest, self.latest = middle - reach, middle + reach

    def shifted(self, spectra: Samples, cfo: Floats) -> Samples:
        """Spectra of shape (..., P, columns), moved in frequency by one CFO or by each column's."""
        turned = np.fft.ifft(spectra, axis=-2) * phasors(np.outer(self._times, cfo))
        return np.fft.fft(turned, axis=-2)

    def received(self, paths: Paths) -> Samples:
        """Shape (P, paths): each path's spectrum, with a mean power of 1."""
        return self._at_cfos(self.sent(paths), paths)

    def slopes(self, paths: Paths) -> tuple[Samples, Samples]:
        """The derivatives of `received` by delay, and by CFO."""
        by_delay = self.sent(paths, single(-2j * np.pi * self.frequencies))
        by_cfo = self.sent(paths) * single(2j * np.pi * self._times)
        return self._at_cfos(by_delay, paths), self._at_cfos(by_cfo, paths)

    def sent(self, paths: Paths, response: Samples | float = 1.0) -> Samples:
        """Shape (paths, P): each path's symbol through this response, were its CFO zero."""
        delays = phasors(-paths.delay[:, np.newaxis] * self.frequencies)
        return to_times(self._rows[paths.user] * delays * response)

    def _at_cfos(self, symbols: Samples, paths: Paths) -> Samples:
        turned = symbols * phasors(paths.cfo[:, np.newaxis] * self._times)
        return to_bins(turned).T.astype(np.complex128)


def unit_spectra(sequences: Samples) -> Samples:
    """Of sequences of shape (P, N) at any scale, each with a mean power of 1."""
    scaled = sequences.astype(np.complex128)
    scaled /= abs(scaled).max(axis=0)  # first, so that squares stay in range
    return np.fft.fft(scaled / np.sqrt(squared(scaled).mean(axis=0)), axis=0, norm="ortho")


def symbol_turns(cfo: Floats) -> Samples:
    """Shape (2, CFOs): each symbol's phase, counted from midway between them."""
    return np.asarray(np.exp(1j * np.pi * np.outer([-1, 1], cfo)))
