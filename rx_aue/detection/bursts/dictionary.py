"""What any path looks like in a frame.

A frame is held as its two symbols' spectra, of shape (2, P, antennas). A path's second symbol is
its first, turned by its CFO, so a path is one spectrum and a pair of phases.
"""

import copy
import math

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples, squared
from rx_aue.detection.bursts.paths import Paths
from rx_aue.detection.single import phasors, single, to_bins, to_times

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
        response: Shape (P, 1): that of a filter which the frames have been through.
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
        ones = np.ones((1, self.length))  # each derivative has one factor, so both share their FFTs
        self._by_delay = single(np.array([-2j * np.pi * self.frequencies * ones, ones]))
        self._by_cfo = single(np.array([ones, 2j * np.pi * self._times * ones]))
        centred = self.frequencies - np.average(self.frequencies, weights=density)
        bandwidth = math.sqrt(12 * np.average(centred**2, weights=density))
        self.resolution = 1 / max(bandwidth, 1 / self.length)
        middle = (spacing - self.length) / 2
        reach = min(middle + margin, self.length / 2)
        self.earliest, self.latest = middle - reach, middle + reach
        self.response: Floats = np.ones((self.length, 1))

    def filtered(self, response: Floats) -> "Dictionary":
        """For frames in which each subcarrier was multiplied by this."""
        other = copy.copy(self)
        other.response = response[:, np.newaxis]
        return other

    def sent(self, paths: Paths) -> Samples:
        """Shape (paths, P): each path's symbol in time, were its CFO zero."""
        return to_times(self._delayed(paths))

    def at_cfos(self, symbols: Samples, cfo: Floats) -> Samples:
        """The spectra of symbols of shape (..., rows, P), at one CFO or at each row's."""
        return to_bins(symbols * phasors(cfo[:, np.newaxis] * self._times))

    def received(self, paths: Paths) -> Samples:
        """Shape (P, paths): each path's spectrum, with a mean power of 1."""
        return np.asarray(self.at_cfos(self.sent(paths), paths.cfo).T * self.response)

    def slopes(self, paths: Paths) -> Samples:
        """Shape (2, P, paths): the derivatives of `received` by delay, and by CFO."""
        symbols = to_times(self._delayed(paths) * self._by_delay) * self._by_cfo
        return np.asarray(self.at_cfos(symbols, paths.cfo).swapaxes(1, 2) * self.response)

    def _delayed(self, paths: Paths) -> Samples:
        return self._rows[paths.user] * phasors(-paths.delay[:, np.newaxis] * self.frequencies)


def unit_spectra(sequences: Samples) -> Samples:
    """Of sequences of shape (P, N) at any scale, each with a mean power of 1."""
    scaled = sequences.astype(np.complex128)
    scaled /= abs(scaled).max(axis=0)  # first, so that squares stay in range
    return np.fft.fft(scaled / np.sqrt(squared(scaled).mean(axis=0)), axis=0, norm="ortho")


def symbol_turns(cfo: Floats) -> Samples:
    """Shape (2, CFOs): each symbol's phase, counted from midway between them."""
    turn = np.exp(1j * np.pi * cfo)
    return np.array([turn.conj(), turn])
