"""What any path looks like in a frame.

A frame is held as its two symbols' spectra, of shape (2, P, columns). A path's second symbol is
its first, turned by its CFO, so a path is one spectrum and a pair of phases.
"""

import math

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.detection.bursts.paths import TONE, Paths

DELAY_MARGIN = 3.0  # sample times either side of the prefix, for filters, echoes and timing error
EMPTY = 0.02  # of the mean power: below it, a subcarrier counts as unused


class Dictionary:
    """Sequences of shape (P, N), at the delays of a prefix and at CFOs within ±`cfo_max`.

    Attributes:
        spectra: Shape (P, N + 1), each with a mean power of 1. The last is that of a tone.
        band: Which of the P subcarriers the users fill.
        frequencies: The subcarriers', in cycles per sample time.
        times: A symbol's sample times from its middle, in pilot spacings.
        resolution: The sample times between two delays that can just be told apart.
        earliest, latest: The delays that are searched.
    """

    def __init__(self, sequences: Samples, spacing: int, cfo_max: float) -> None:
        self.length, self.population = sequences.shape
        self.spacing, self.cfo_max = spacing, cfo_max
        scaled = sequences.astype(np.complex128) / abs(sequences).max(axis=0)
        scaled /= np.sqrt(np.mean(abs(scaled) ** 2, axis=0))
        with_tone = np.column_stack([scaled, np.ones(self.length)])
        self.spectra: Samples = np.fft.fft(with_tone, axis=0, norm="ortho")
        density = np.mean(abs(self.spectra[:, :TONE]) ** 2, axis=1)
        self.band: Flags = density > EMPTY

        self.frequencies: Floats = np.fft.fftfreq(self.length)
        self.times: Floats = (np.arange(self.length) - (self.length - 1) / 2) / spacing
        centred = self.frequencies - np.average(self.frequencies, weights=density)
        width = math.sqrt(12 * np.average(centred**2, weights=density))
        self.resolution = 1 / max(width, 1 / self.length)
        prefix = spacing - self.length
        reach = min(prefix / 2 + DELAY_MARGIN, self.length / 2)
        self.earliest, self.latest = prefix / 2 - reach, prefix / 2 + reach

    def symbols(self, paths: Paths) -> Samples:
        """Each path's spectrum as it is received: shape (P, paths)."""
        return self.shifted(self._delayed(paths), paths.cfo)

    def slopes(self, paths: Paths) -> tuple[Samples, Samples]:
        """The derivatives of `symbols` by delay, and by CFO."""
        delayed = self._delayed(paths)
        by_delay = delayed * (-2j * np.pi * self.frequencies[:, np.newaxis])
        ramp = 2j * np.pi * self.times[:, np.newaxis]
        by_cfo = np.fft.fft(ramp * np.fft.ifft(self.shifted(delayed, paths.cfo), axis=0), axis=0)
        return self.shifted(by_delay, paths.cfo), by_cfo

    def shifted(self, spectra: Samples, cfo: Floats) -> Samples:
        """Spectra of shape (..., P, columns), each column moved in frequency by its CFO."""
        turned = np.fft.ifft(spectra, axis=-2) * phasors(np.outer(self.times, cfo))
        return np.fft.fft(turned, axis=-2)

    def _delayed(self, paths: Paths) -> Samples:
        return self.spectra[:, paths.user] * phasors(np.outer(self.frequencies, -paths.delay))


def symbol_turns(cfo: Floats) -> Samples:
    """Shape (2, CFOs): each symbol's phase, counted from midway between them."""
    return np.exp(1j * np.pi * np.outer([-1, 1], cfo))


def phasors(cycles: Floats) -> Samples:
    """e^(2πj·cycles) in single precision, which is far quicker than `exp`."""
    angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    result = np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result
