"""The coarse search: correlates a frame with every user, at every delay and CFO of a grid.

The phase between the two symbols tells a CFO far more finely than one symbol can. So each symbol is
correlated on a coarse grid of CFOs, and the two are then added at each CFO of a fine one.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Integers, Samples, squared
from rx_aue.detection.bursts.dictionary import Dictionary, symbol_turns
from rx_aue.detection.bursts.paths import TONE
from rx_aue.detection.single import phasors, single, to_bins, to_times
from rx_aue.detection.statistics import adjoint

CFO_STEP = 0.5  # cycles per spacing: between two points, a user loses at most 0.9 dB
_FINE_CFO_STEP = 0.04
_DELAY_STEP = 0.65  # of the resolution: at most 1.6 dB
_MOST_PAIRS = 2**21  # users × subcarriers²: 16 MB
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
        self._fine_cfos = self.cfos[:, np.newaxis] + _grid(
            dictionary.cfo_max / len(self.cfos), _FINE_CFO_STEP
        )
        # The subcarriers from the band's lowest to its highest, in order.
        ascending = np.argsort(dictionary.frequencies)
        filled = np.flatnonzero(dictionary.band[ascending])
        self._span = ascending[filled[0] : filled[-1] + 1]
        spectra = dictionary.spectra[:, :TONE] * dictionary.band[:, np.newaxis]
        self._matched = single(adjoint(spectra[self._span]))
        lags = np.arange(len(self._span)) / dictionary.length
        self._steering = phasors(np.outer(self._delays, lags))

    def peaks(self, frame: Samples, covariance: Samples) -> Peaks:
        """Heights are over what chance gives, if this is the frame's covariance between symbols."""
        dictionary, antennas, bins = self._dictionary, frame.shape[2], len(self._span)
        peaks = Peaks(*np.zeros((3, len(self.cfos), dictionary.population)))
        by_pairs = dictionary.population * bins**2 <= _MOST_PAIRS and (
            2 * bins < antennas * len(self._delays)  # it then takes fewer products
        )
        moments = self._moments_by_pairs if by_pairs else self._moments_by_antenna
        block = max(_BLOCK_SIZE // (frame.size + 32 * len(self._delays)), 1)
        symbols = to_times(single(frame).swapaxes(1, 2))
        for row, cfos in enumerate(self._fine_cfos):
            turned = dictionary.at_cfos(symbols, -self.cfos[row, None])
            turned = turned.swapaxes(1, 2)[:, self._span]
            pairs = symbol_turns(cfos)
            by_chance = (pairs.conj() * (covariance @ pairs)).sum(axis=0).real
            # |a + b/turn|² is |a|² + |b|², and two parts of conj(a)·b that the turn weighs.
            turns = 2 * phasors(cfos)
            weights = np.array([np.ones(len(cfos)), turns.real, turns.imag]) / by_chance
            for start in range(0, dictionary.population, block):
                users = slice(start, start + block)
                heights = moments(turned, users) @ weights.astype(np.float32)
                heights = heights.reshape(-1, len(self._delays) * len(cfos))
                best = heights.argmax(axis=1)
                late, fine = np.divmod(best, len(cfos))
                peaks.height[row, users] = heights[np.arange(len(best)), best]
                peaks.delay[row, users], peaks.cfo[row, users] = self._delays[late], cfos[fine]
        return peaks

    def _moments_by_antenna(self, symbols: Samples, users: slice) -> Floats:
        """Shape (users × delays, 3): of the two symbols' correlations, summed over the antennas."""
        matched, (_, bins, antennas) = self._matched[users], symbols.shape
        products = symbols.transpose(1, 0, 2)[:, :, np.newaxis] * matched.T[:, None, :, None]
        sums = self._steering @ products.reshape(bins, -1)
        sums = sums.reshape(len(sums), 2, -1, antennas).transpose(1, 2, 0, 3)
        first, second = np.ascontiguousarray(sums).reshape(2, -1, antennas)
        own = _dots(first, first) + _dots(second, second)
        return np.column_stack([own, _dots(first, second), _dots(first * 1j, second)])

    def _moments_by_pairs(self, symbols: Samples, users: slice) -> Floats:
        """The same from the covariance between subcarriers, in which the antennas are summed.

        A delay turns a pair of subcarriers by their distance alone, so each diagonal is added up
        first. Those above the main one mirror those below, which therefore count twice.
        """
        first, second = symbols
        own, cross = first @ adjoint(first) + second @ adjoint(second), second @ adjoint(first)
        forms = np.stack([own, (cross + adjoint(cross)) * 0.5, (cross - adjoint(cross)) * -0.5j])
        # At this shape a real product is far quicker. Forms times −j give its imaginary parts.
        diagonals = (
            np.concatenate([forms, forms * -1j]).reshape(6, -1).take(self._diagonals, axis=1)
        )
        by_distance = diagonals.view(np.float32).swapaxes(0, 1) @ self._pairs[..., users]
        sums = self._steering.conj().view(np.float32) @ by_distance.reshape(2 * len(own), -1)
        return np.asarray(sums.reshape(len(sums), 3, -1).T.swapaxes(1, 2).reshape(-1, 3))

    @cached_property
    def _pairs(self) -> Floats:
        """Shape (distances, 2 × subcarriers, N): the matched filters' products, conjugated.

        Real and imaginary parts alternate. Past the band they are 0.
        """
        matched, bins = self._matched, len(self._span)
        pairs = np.zeros((bins, *matched.shape), np.complex64)
        for distance, products in enumerate(pairs):
            products[:, : bins - distance] = (
                matched[:, distance:].conj() * matched[:, : bins - distance]
            )
        pairs[1:] *= 2
        return np.ascontiguousarray(pairs.view(np.float32).swapaxes(1, 2))

    @cached_property
    def _diagonals(self) -> Integers:
        """Shape (distances, subcarriers): where each pair lies in a flattened covariance."""
        lower = np.arange(len(self._span))
        return np.asarray((lower + lower[:, np.newaxis]) % len(lower) * len(lower) + lower)

    def strongest_tone(self, frame: Samples) -> float:
        """Its frequency, as a CFO."""
        size, spacing = 2 * self._dictionary.length, self._dictionary.spacing
        padded = np.zeros((2, frame.shape[2], size), np.complex64)
        padded[..., : size // 2] = to_times(single(frame).swapaxes(1, 2))
        spectra = to_bins(padded)
        peak = squared(spectra).sum(axis=(0, 1)).argmax()
        coarse = np.fft.fftfreq(size)[peak] * spacing
        turn = np.angle(np.vdot(spectra[0, :, peak], spectra[1, :, peak])) / (2 * np.pi)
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
