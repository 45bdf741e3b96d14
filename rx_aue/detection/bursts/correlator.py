"""The coarse search: correlates a frame with every user, at every delay and CFO of a grid.

The phase between the two symbols tells a CFO far more finely than one symbol can. So each symbol is
correlated on a coarse grid of CFOs, and the two are then added at each CFO of a fine one.
"""

import math

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.detection.bursts.dictionary import Dictionary, phasors, symbol_turns
from rx_aue.detection.bursts.paths import TONE, Paths

COARSE_STEP = 0.5  # cycles per spacing: between two points, a user loses at most 0.9 dB
FINE_STEP = 0.04
DELAY_STEP = 0.65  # of the delay resolution: at most 1.6 dB
BLOCK_SIZE = 2**18  # complex numbers to work on at a time


class Correlator:
    """Its frames are spectra of shape (2, P, columns)."""

    def __init__(self, dictionary: Dictionary) -> None:
        self._dictionary = dictionary
        reach = (dictionary.latest - dictionary.earliest) / 2
        step = DELAY_STEP * dictionary.resolution
        self.delays = dictionary.earliest + reach + _grid(reach, step)
        self.cfos = _grid(dictionary.cfo_max, COARSE_STEP)
        self._fine = _grid(dictionary.cfo_max / len(self.cfos), FINE_STEP)
        self._matched = dictionary.spectra[dictionary.band].T.conj().astype(np.complex64)
        self._steering = phasors(np.outer(self.delays, dictionary.frequencies[dictionary.band]))

    def peaks(self, frame: Samples, expected: Samples) -> tuple[Floats, Floats, Floats]:
        """Each user's highest peak in each coarse cell: its height, delay and CFO.

        Each has the shape (coarse CFOs, N). A height is over the mean at that CFO.
        """
        dictionary = self._dictionary
        heights, delays, cfos = np.zeros((3, len(self.cfos), dictionary.population))
        step = max(BLOCK_SIZE // (len(self.delays) * max(frame.shape[1:])), 1)
        for row, coarse in enumerate(self.cfos):
            turned = dictionary.shifted(frame, np.array([-coarse]))[:, dictionary.band]
            first, second = np.ascontiguousarray(turned, np.complex64)
            turns = phasors(coarse + self._fine)
            pairs = symbol_turns(coarse + self._fine)
            mean = (pairs.conj() * (expected @ pairs)).sum(axis=0).real.astype(np.float32)
            for start in range(0, dictionary.population, step):
                users = slice(start, min(start + step, dictionary.population))
                atoms = self._matched[users, np.newaxis] * self._steering
                flat = atoms.reshape(-1, len(first))
                power = (_added(flat @ first, flat @ second, turns) / mean).reshape(len(atoms), -1)
                late, fine = np.divmod(power.argmax(axis=1), len(turns))
                heights[row, users], delays[row, users] = power.max(axis=1), self.delays[late]
                cfos[row, users] = coarse + self._fine[fine]
        return heights, delays, cfos

    def strongest_tone(self, frame: Samples) -> float:
        """Its frequency, as a CFO."""
        length, spacing = self._dictionary.length, self._dictionary.spacing
        first, second = np.fft.fft(np.fft.ifft(frame, axis=1), 2 * length, axis=1)
        peak = (abs(first) ** 2 + abs(second) ** 2).sum(axis=1).argmax()
        coarse = np.fft.fftfreq(2 * length)[peak] * spacing
        turn = np.angle(np.vdot(first[peak], second[peak])) / (2 * np.pi)
        return float(turn + np.rint(coarse - turn))


def _added(first: Samples, second: Samples, turns: Samples) -> Floats:
    """Shape (rows, turns): the power of first + second / turn, summed over the columns."""
    one, other, quadrature = (x.view(np.float32) for x in (first, second, second * -1j))
    own = _dots(one, one) + _dots(other, other)
    terms = np.column_stack([own, _dots(one, other), _dots(one, quadrature)])
    return np.asarray(terms @ np.stack([np.ones_like(turns.real), 2 * turns.real, 2 * turns.imag]))


def _dots(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", left, right))


def _grid(reach: float, step: float) -> Floats:
    """The middles of the fewest equal cells, no wider than `step`, that cover ±reach."""
    count = max(math.ceil(2 * reach / step), 1)
    return np.asarray((2 * np.arange(count) + 1 - count) * reach / count)
