"""What any path looks like in a frame, and the correlator that looks for all of them at once.

A frame is held as its two symbols' spectra, of shape (2, P, columns). A path's second symbol is
its first, turned by its CFO.
"""

import math

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.detection.bursts.paths import TONE, Paths

CFO_STEP = 0.25  # cycles per spacing: between two points, a user loses at most 0.9 dB
DELAY_STEP = 0.65  # of the delay resolution: at most 1.6 dB
DELAY_MARGIN = 3.0  # sample times either side of the prefix, for filters, echoes and timing error
EMPTY = 0.02  # of the mean power: below it, a subcarrier counts as unused
BLOCK_SIZE = 2**18  # complex numbers that the correlator works on at a time


class Dictionary:
    """Sequences of shape (P, N), at the delays of a prefix and at CFOs within ±`cfo_max`.

    Attributes:
        band: Which of the P subcarriers the users fill.
        resolution: The sample times between two delays that can just be told apart.
        delays, cfos: The grids that are searched.
    """

    def __init__(self, sequences: Samples, spacing: int, cfo_max: float) -> None:
        self.length, self.population = sequences.shape
        self.spacing, self.cfo_max = spacing, cfo_max
        scaled = sequences.astype(np.complex128) / abs(sequences).max(axis=0)
        scaled /= np.sqrt(np.mean(abs(scaled) ** 2, axis=0))
        # The last column is that of TONE.
        with_tone = np.column_stack([scaled, np.ones(self.length)])
        self.spectra: Samples = np.fft.fft(with_tone, axis=0, norm="ortho")
        density = np.mean(abs(self.spectra[:, :TONE]) ** 2, axis=1)
        self.band: Flags = density > EMPTY

        self._frequencies = np.fft.fftfreq(self.length)
        self._times = (np.arange(self.length) - (self.length - 1) / 2) / spacing
        centred = self._frequencies - np.average(self._frequencies, weights=density)
        width = math.sqrt(12 * np.average(centred**2, weights=density))
        self.resolution = 1 / max(width, 1 / self.length)

        prefix = spacing - self.length
        reach = min(prefix / 2 + DELAY_MARGIN, self.length / 2)
        self.delays = prefix / 2 + _grid(reach, DELAY_STEP * self.resolution)
        self.cfos = _grid(cfo_max, CFO_STEP)
        self._matched = self.spectra[self.band].T.conj().astype(np.complex64)

    def responses(self, paths: Paths) -> Samples:
        """Shape (2, P, paths), with a mean power of 1."""
        return self._received(self._sent(paths), paths.cfo)

    def slopes(self, paths: Paths, responses: Samples) -> tuple[Samples, Samples]:
        """The derivatives of `responses` by delay, and by CFO."""
        sent = self._sent(paths)
        by_delay = self._received(
            sent * (-2j * np.pi * self._frequencies[:, np.newaxis]), paths.cfo
        )
        in_symbol = self._received(sent, paths.cfo, 2j * np.pi * self._times[:, np.newaxis])
        return by_delay, in_symbol + responses * np.array([-1j * np.pi, 1j * np.pi]).reshape(
            2, 1, 1
        )

    def _sent(self, paths: Paths) -> Samples:
        return self.spectra[:, paths.user] * phasors(np.outer(self._frequencies, -paths.delay))

    def _received(self, sent: Samples, cfo: Floats, window: Samples | float = 1.0) -> Samples:
        symbol = np.fft.ifft(sent, axis=0) * phasors(np.outer(self._times, cfo)) * window
        return np.asarray(np.fft.fft(symbol, axis=0) * symbol_turns(cfo)[:, np.newaxis])

    def derotated(self, frame: Samples, cfos: Floats) -> Samples:
        """Both symbols turned back by each CFO and added: shape (band, CFOs, columns)."""
        first, second = np.fft.ifft(frame, axis=1).astype(np.complex64)[:, :, np.newaxis]
        turns = phasors(np.outer(self._times, -cfos) + np.array([[[0.5]], [[-0.5]]]) * cfos)
        added = first * turns[0, ..., np.newaxis] + second * turns[1, ..., np.newaxis]
        return np.asarray(np.fft.fft(added, axis=0)[self.band], np.complex64)

    def delay_profiles(self, derotated: Samples, users: slice) -> Floats:
        """The correlation's power for each (user, delay), given one CFO's (band, columns)."""
        matched = self._matched[users]
        products = matched[:, np.newaxis] * derotated.T
        return self._profiles(products)

    def own_profiles(self, frame: Samples, paths: Paths) -> Floats:
        """Shape (paths, delays): the same, for each path's user at that path's CFO."""
        derotated = self.derotated(frame, paths.cfo).transpose(1, 2, 0)
        return self._profiles(self._matched[paths.user, np.newaxis] * derotated)

    def correlate(self, frame: Samples) -> tuple[Floats, Floats]:
        """Each user's peak over the mean at that CFO, and its delay: both of shape (CFOs, N)."""
        peaks, delays = np.zeros((2, len(self.cfos), self.population))
        step = max(BLOCK_SIZE // frame[0].size, 1)
        for index in range(len(self.cfos)):
            derotated = self.derotated(frame, self.cfos[index : index + 1])[:, 0]
            mean = max(float(np.vdot(derotated, derotated).real), 1e-30)
            for start in range(0, self.population, step):
                users = slice(start, min(start + step, self.population))
                profiles = self.delay_profiles(derotated, users)
                peaks[index, users] = profiles.max(axis=1) / mean
                delays[index, users] = self.delays[profiles.argmax(axis=1)]
        return peaks, delays

    def _profiles(self, products: Samples) -> Floats:
        steering = phasors(np.outer(self._frequencies[self.band], self.delays))
        sums = (products.reshape(-1, len(steering)) @ steering).view(np.float32)
        sums = sums.reshape(*products.shape[:2], -1)
        squares = np.einsum("ncd,ncd->nd", sums, sums)
        return np.asarray(squares[:, ::2] + squares[:, 1::2])

    def strongest_tone(self, frame: Samples) -> float:
        """Its frequency, as a CFO."""
        size = 4 * self.spacing
        symbols = np.fft.ifft(frame, axis=1)
        in_time = np.zeros((size, frame.shape[2]), np.complex128)
        in_time[: self.length], in_time[self.spacing : self.spacing + self.length] = symbols
        power = (abs(np.fft.fft(in_time, axis=0)) ** 2).sum(axis=1)
        return float(np.fft.fftfreq(size)[power.argmax()] * self.spacing)


def symbol_turns(cfo: Floats) -> Samples:
    """Shape (2, CFOs): each symbol's phase, counted from midway between them."""
    return np.exp(1j * np.pi * np.outer([-1, 1], cfo))


def phasors(cycles: Floats) -> Samples:
    """e^(2πj·cycles) in single precision, which is far quicker than `exp`."""
    angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    result = np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def _grid(reach: float, step: float) -> Floats:
    """The middles of the fewest equal cells, no wider than `step`, that cover ±reach."""
    count = max(math.ceil(2 * reach / step), 1)
    return np.asarray((2 * np.arange(count) + 1 - count) * reach / count)
