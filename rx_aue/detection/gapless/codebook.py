"""The users' sequences as spectra, and the grid of taps that suits their bandwidth."""

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.detection.single import phasors

TONE = -1
"""Stands for a user where the signal is a bare carrier: its sequence is constant."""

_TAPS_PER_RESOLUTION = 1.6  # with taps this close, a path between two is fitted to about −40 dB
_MOST_TAPS = 256  # bounds the fit's memory and time
_SAME = 0.7  # if one sequence explains this share of another, a channel can make up the rest
_OVERSAMPLING = 4
_EMPTY_BIN = 1e-3  # of the mean bin's power
_RIPPLE = 0.3  # likewise: bins that scatter by less cost a match under a tenth of its share


class Codebook:
    """Made from sequences of shape (P, N), each at any scale.

    Attributes:
        spectra: Shape (N + 1, P), of sequences of power 1. The last row is that of `TONE`.
        occupied: Shape (N + 1, P): the bins in which each has power.
        bins_of: Shape (N + 1,): how many those are, but at least 2.
        is_flat: They all have about the same power.
        pitch: Samples from one tap of a channel to the next.
        resolution: Samples between two paths that can just be told apart: 1 / bandwidth.
        core_taps: The taps, in pitches from the strongest path, that every user starts with.
        band: Shape (P,): the bins that the users occupy between them.
        bins: How many those are. A frame has two values for each.
        most_taps: For all users together.
    """

    def __init__(self, sequences: Samples) -> None:
        self.length, self.population = sequences.shape
        symbols = np.ones((self.population + 1, self.length), np.complex128)
        symbols[:-1] = sequences.T
        symbols /= np.abs(symbols).max(axis=1, keepdims=True)  # so that squares stay in range
        symbols /= np.sqrt(np.mean(np.abs(symbols) ** 2, axis=1, keepdims=True))
        self.spectra: Samples = np.fft.fft(symbols)
        power = np.abs(self.spectra) ** 2
        self.occupied = power > _EMPTY_BIN * self.length
        self.bins_of = np.maximum(self.occupied.sum(axis=1), 2)
        self.is_flat = bool(power[:-1].std(where=self.occupied[:-1]) < _RIPPLE * self.length)
        self.frequencies = np.fft.fftfreq(self.length)

        self.resolution = 1 / _bandwidth(power[:-1].sum(axis=0))
        self.pitch = self.resolution / _TAPS_PER_RESOLUTION
        self.band = self.occupied[:-1].any(axis=0)
        self.bins = int(self.band.sum())
        reach = 3 if self.bins >= 64 else 2 if self.bins >= 20 else 1  # as the frame has room
        self.core_taps = tuple(range(-reach, reach + 1))
        self.most_taps = min(self.bins * 5 // 4, _MOST_TAPS)
        self._core_responses = self.delayed(self.pitch * np.array(self.core_taps))

    def delayed(self, delays: Floats) -> Samples:
        """Shape (delays, P): what each delay, in samples, multiplies a spectrum by."""
        return phasors(-delays[:, None] * self.frequencies)

    def responses(self, taps: tuple[int, ...]) -> Samples:
        """Shape (taps, P): the frequency response of each tap."""
        if taps == self.core_taps:
            return self._core_responses
        return self.delayed(self.pitch * np.array(taps))

    def carriers(self, cfos: Floats) -> Samples:
        """Shape (CFOs, 2, P): each carrier over the frame's two symbols."""
        times = np.arange(2 * self.length).reshape(2, -1) / self.length
        return phasors(cfos[:, None, None] * times)

    def shift_between(self, spectrum: Samples, user: int) -> float | None:
        """The delay that turns a sequence with this spectrum into the user's, if one does."""
        product = np.fft.fftshift(spectrum * self.spectra[user].conj())
        shares = np.abs(np.fft.fft(product, _OVERSAMPLING * self.length) / self.length**2) ** 2
        return float(shares.argmax() / _OVERSAMPLING) if shares.max() > _SAME else None

    def mirrors(self, first: int, second: int) -> bool:
        """Whether one's IQ image is the other's sequence, as with Zadoff-Chu roots u and P − u."""
        return self.shift_between(conjugated(self.spectra[first]), second) is not None


def conjugated(spectra: Samples) -> Samples:
    """The spectra of the same sequences with I and Q swapped."""
    return spectra.take(-np.arange(spectra.shape[-1]), axis=-1).conj()


def _bandwidth(power: Floats) -> float:
    """The share of the sample rate that holds 99% of the power."""
    below = np.cumsum(np.fft.fftshift(power)) / power.sum()
    low, high = np.searchsorted(below, [0.005, 0.995])
    return float(high - low + 1) / len(power)
