"""Acquisition: correlate a frame with each sequence at every delay and CFO, by FFT."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples, squared
from rx_aue.detection.gapless.codebook import Codebook
from rx_aue.detection.statistics import TINY, gamma_surprise, principal_beams

STEPS_PER_CYCLE = 4  # a CFO half way between two steps loses 0.9 dB
_MOST_BEAMS, _BINS_PER_BEAM = 4, 8
_BLOCK = 2**15  # values transformed at once, to stay in the cache
_EMPTY_BEAM = 1e-6  # a beam of noise has a floor of 1
_RIVAL = 0.75  # of the highest peak
_SIDELOBE_STEPS = 2 * STEPS_PER_CYCLE  # no sidelobe further from its peak is high enough to name
_PEAKS_PER_CELL = 16  # refining delay and CFO gives noise about so many more chances


class Surface(NamedTuple):
    """One user's correlation power, shape (CFOs, P delays). Noise alone has a mean of 1."""

    cfos: Floats
    power: Floats

    def summits(self) -> list[tuple[float, float]]:
        """The CFO and delay of the highest peak, then of any that rival it at other CFOs."""
        heights = self.power.max(axis=1)
        beside = np.pad(heights, 1)
        is_peak = (heights >= beside[:-2]) & (heights >= beside[2:])
        rows = np.flatnonzero(is_peak & (heights >= _RIVAL * heights.max()))
        rows = rows[np.argsort(-heights[rows])]
        return [(float(self.cfos[row]), float(self.power[row].argmax())) for row in rows]


class Peak(NamedTuple):
    """`surprise` is −ln of the chance that noise reaches as high anywhere in the search."""

    user: int
    surprise: float
    surface: Surface


def count_cfos(cfo_max: float) -> int:
    return 2 * math.ceil(cfo_max * STEPS_PER_CYCLE) + 1


class Acquisition:
    """The search over all delays, and over CFOs up to `cfo_max` either way.

    Attributes:
        log_trials: ln of the number of independent chances that noise has to pass for one user.
    """

    def __init__(self, codebook: Codebook, cfo_max: float) -> None:
        self._codebook = codebook
        self._reach = count_cfos(cfo_max) // 2
        bins = int(codebook.occupied[:-1].sum(axis=1).max())
        self._most_beams = min(max(bins // _BINS_PER_BEAM, 1), _MOST_BEAMS)
        # A frame of two symbols resolves half a cycle.
        self._cells = codebook.length / codebook.resolution * (4 * cfo_max + 1)
        self.log_trials = math.log(_PEAKS_PER_CELL * self._cells)

    def surface(self, frame: Samples, user: int) -> Surface:
        return next(self._surfaces(self._beams(frame), [user], self._reach))

    def highest_peak(self, frame: Samples, users: list[int]) -> Peak:
        beams = self._beams(frame)
        surfaces = zip(users, self._surfaces(beams, users, self._reach), strict=True)
        user, surface = max(surfaces, key=lambda each: each[1].power.max())
        surprise = gamma_surprise(len(beams) * float(surface.power.max()), len(beams))
        if abs(surface.summits()[0][0]) * STEPS_PER_CYCLE > self._reach - _SIDELOBE_STEPS:
            # It may be only the flank of a user just outside the search.
            wider = next(self._surfaces(beams, [user], self._reach + _SIDELOBE_STEPS))
            if surface.power.max() < _RIVAL * wider.power.max():
                surface = wider
        return Peak(user, surprise - math.log(self._cells * len(users)), surface)

    def _beams(self, frame: Samples) -> Samples:
        """Whitened across antennas, so that neither a noisy one nor an interferer prevails."""
        levels = np.sqrt(squared(frame).sum(axis=1, keepdims=True)) + TINY
        return principal_beams(frame / levels, self._most_beams)

    def _surfaces(self, beams: Samples, users: Iterable[int], reach: int) -> Iterator[Surface]:
        length, steps = self._codebook.length, np.arange(-reach, reach + 1)
        # Every fourth bin of the padded FFT is the spectrum of the two symbols, turned back by
        # one step's CFO and added.
        padded = np.fft.fft(beams, STEPS_PER_CYCLE * length).astype(np.complex64)
        wrapped = padded.take(np.arange(-reach, padded.shape[1] + reach), axis=1, mode="wrap")
        windows = np.lib.stride_tricks.sliding_window_view(wrapped, padded.shape[1], axis=1)
        folded = windows[:, :, ::STEPS_PER_CYCLE]
        rows = max(_BLOCK // (len(beams) * length), 1)
        for user in users:
            replica = self._codebook.spectra[user].conj().astype(np.complex64)
            power = np.empty((len(steps), length), np.float32)
            for start in range(0, len(power), rows):
                block = slice(start, start + rows)
                heights = squared(np.fft.ifft(folded[:, block] * replica))
                # Each beam has its own floor at each CFO, since whatever repeats adds up at some
                # CFOs and cancels at others.
                heights /= len(beams) * (heights.mean(axis=2, keepdims=True) + _EMPTY_BEAM)
                power[block] = heights.sum(axis=0)
            yield Surface(steps / STEPS_PER_CYCLE, power)
