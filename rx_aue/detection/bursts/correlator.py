"""The coarse search: correlates a frame with every user, at every delay and CFO of a grid.

The phase between the two symbols tells a CFO far more finely than one symbol can. So each symbol is
correlated on a coarse grid of CFOs, and the two are then added at each CFO of a fine one.
"""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.detection.bursts.dictionary import Dictionary, symbol_turns
from rx_aue.detection.bursts.paths import TONE
from rx_aue.detection.single import phasors
from rx_aue.detection.statistics import squared

CFO_STEP = 0.5  # cycles per spacing: between two points, a user loses at most 0.9 dB
_FINE_CFO_STEP = 0.04
_DELAY_STEP = 0.65  # of the resolution: at most 1.6 dB
_BLOCK_SIZE = 2**19  # numbers to work on at a time


class Peaks(NamedTuple):
    """Each user's highest peak at each coarse CFO. The arrays have the shape (CFOs, N)."""

    height: Floats
    delay: Floats
    cfo: Floats


class Correlator:
    """Its frames are spectra of shape (2, P, antennas)."""

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        self.cfos, self._delays = coarse_grids(dictionary)
        self._fine_cfos = _grid(dictionary.cfo_max / len(self.cfos), _FINE_CFO_STEP)
        self._matched = dictionary.spectra[dictionary.band, :TONE].T.conj().astype(np.complex64)
        self._steering = phasors(np.outer(self._delays, dictionary.frequencies[dictionary.band]))

    def peaks(self, frame: Samples, covariance: Samples) -> Peaks:
        """Heights are over what chance gives, if this is the frame's covariance between symbols."""
        dictionary = self._dictionary
        peaks = Peaks(*np.zeros((3, len(self.cfos), dictionary.population)))
        block = max(_BLOCK_SIZE // (frame.size + 32 * len(self._delays)), 1)
        for row, coarse in enumerate(self.cfos):
            turned = dictionary.shifted(frame, np.array([-coarse]))[:, dictionary.band]
            turned, cfos = turned.astype(np.complex64), coarse + self._fine_cfos
            pairs = symbol_turns(cfos)
            by_chance = (pairs.conj() * (covariance @ pairs)).sum(axis=0).real
            # |a + b/turn|² is |a|² + |b|², and two parts of conj(a)·b that the turn weighs.
            turns = 2 * phasors(cfos)
            weights = np.stack([np.ones(len(cfos)), turns.real, turns.imag]) / by_chance
            for start in range(0, dictionary.population, block):
                users = slice(start, start + block)
                heights = self._moments(turned, users) @ weights
                heights = heights.reshape(-1, len(self._delays) * len(cfos))
                late, fine = np.divmod(heights.argmax(axis=1), len(cfos))
                peaks.height[row, users] = heights.max(axis=1)
                peaks.delay[row, users], peaks.cfo[row, users] = self._delays[late], cfos[fine]
        return peaks

    def _moments(self, symbols: Samples, users: slice) -> Floats:
        """Shape (users × delays, 3): of the two symbols' correlations, summed over the antennas."""
        matched, (_, bins, antennas) = self._matched[users], symbols.shape
        # Form whichever product is the smaller, and leave the rest to a matrix product.
        if len(self._delays) <= 2 * antennas:
            sums = (matched[:, np.newaxis] * self._steering).reshape(-1, bins) @ symbols
        else:
            products = symbols.transpose(1, 0, 2)[:, :, np.newaxis] * matched.T[:, None, :, None]
            sums = self._steering @ products.reshape(bins, -1)
            sums = sums.reshape(len(sums), 2, -1, antennas).transpose(1, 2, 0, 3)
        first, second = np.ascontiguousarray(sums).reshape(2, -1, antennas)
        own = _dots(first, first) + _dots(second, second)
        return np.column_stack([own, _dots(first, second), _dots(first * 1j, second)])

    def strongest_tone(self, frame: Samples) -> float:
        """Its frequency, as a CFO."""
        size, spacing = 2 * self._dictionary.length, self._dictionary.spacing
        spectra = np.fft.fft(np.fft.ifft(frame, axis=1), size, axis=1)
        peak = squared(spectra).sum(axis=(0, 2)).argmax()
        coarse = np.fft.fftfreq(size)[peak] * spacing
        turn = np.angle(np.vdot(spectra[0, peak], spectra[1, peak])) / (2 * np.pi)
        return float(turn + np.rint(coarse - turn))


def coarse_grids(dictionary: Dictionary) -> tuple[Floats, Floats]:
    """The CFOs and the delays."""
    reach = (dictionary.latest - dictionary.earliest) / 2
    delays = dictionary.earliest + reach + _grid(reach, _DELAY_STEP * dictionary.resolution)
    return _grid(dictionary.cfo_max, CFO_STEP), delays


def _grid(reach: float, step: float) -> Floats:
    """The middles of the fewest equal cells, no wider than `step`, that cover ±reach."""
    count = max(math.ceil(2 * reach / step), 1)
    return np.asarray((2 * np.arange(count) + 1 - count) * reach / count)


def _dots(left: Samples, right: Samples) -> Floats:
    """Each row's real inner product."""
    return np.asarray(np.einsum("ij,ij->i", left.view(np.float32), right.view(np.float32)))
