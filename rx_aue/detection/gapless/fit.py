"""Least squares for all known transmitters at once, so that the strong do not hide the weak."""

import functools

import numpy as np

from rx_aue.arrays import Floats, Samples, squared
from rx_aue.detection.gapless.codebook import TONE
from rx_aue.detection.gapless.colour import Colour
from rx_aue.detection.gapless.flaws import receiver_image, transmitter_flaws
from rx_aue.detection.gapless.replicas import LEAK_APART, Replicas
from rx_aue.detection.single import energies, single, to_bins
from rx_aue.detection.statistics import adjoint

_LOADING = 0.01
"""Of the frame's power. Whitening nulls an interferer above this, and not the users' own flaws,
which come from the direction of their strongest paths."""


class Fit:
    """A frame of shape (M, 2P) and power 1, as DC, K tracks with their flaws, and a residual.

    Attributes:
        residual: Shape (M, 2P).
        colour: The residual's.
        noise_var: Shape (M,).
        freedom: How many of an antenna's 2P values the fit leaves to the residual.
    """

    def __init__(self, replicas: Replicas, frame: Samples) -> None:
        self.replicas, self.frame = replicas, single(frame)
        self.codebook, self.tracks, self.users = replicas.codebook, replicas.tracks, replicas.users
        self.freedom = frame.shape[1] - len(replicas.rows)

        gains = replicas.gains(self.frame)
        signal = gains[:, :-1] @ replicas.rows[:-1]
        residual = self.frame - signal - gains[:, -1:]
        residual -= receiver_image(signal, residual)
        colouring, self._whitening = _colouring_and_whitening(residual)
        channels = replicas.channels(self._whitening @ gains)

        def refit(evident: Samples) -> None:
            """Again, without the flaws: a strong user's are as large as a weak user."""
            self.flaws = transmitter_flaws(replicas, channels, self._whitening @ evident)
            flawless = residual - colouring @ self.flaws.waveform
            correction = replicas.gains(flawless)
            self._gains = gains + correction
            self.residual: Samples = flawless - correction @ replicas.rows

        refit(residual)
        self.colour = Colour(self.codebook, self.residual)
        # An interferer would pass for the users' flaws. A tone's own flaws lie in the hump.
        if self.colour.has_hump and self.tracks and TONE not in self.users:
            refit(self.colour.notched(residual))
            self.colour = Colour(self.codebook, self.residual)
        self.noise_var: Floats = energies(self.residual).astype(float) / self.freedom

    @property
    def dc_offset(self) -> Samples:
        """Shape (M,). A tone next to DC cannot be told from it, so only their sum is known."""
        dc_offset = self._gains[:, -1].copy()
        for index, track in enumerate(self.tracks):
            if track.user == TONE and abs(track.cfo) < LEAK_APART:
                dc_offset += self._signal_of(index).mean(axis=1)
        return dc_offset

    def alone(self, index: int) -> Samples:
        """The frame with only this track left in it."""
        return self.residual + self._signal_of(index)

    def noise_var_nulling(self, turn: complex) -> Floats:
        """Shape (M,): with all cancelled whose second symbol is its first times `turn`."""
        length = self.codebook.length
        residual, replicas = (
            (rows[:, length:] - turn * rows[:, :length]).T
            for rows in (self.residual, self.replicas.rows)
        )
        if replicas.shape[1] > length * 3 // 4:  # too little would be left to measure
            return self.noise_var
        # The tracks took in a part of what is now cancelled, so they are fitted again.
        basis = np.linalg.qr(replicas)[0]
        left = squared(residual - basis @ (adjoint(basis) @ residual)).sum(axis=0)
        return np.asarray(np.minimum(left / (2 * (length - replicas.shape[1])), self.noise_var))

    @functools.cached_property
    def power(self) -> Floats:
        """Shape (K, M), less the noise that each track's taps take in."""
        replicas, length = self.replicas, self.codebook.length
        spectra = replicas.spectra[:, None]
        channels, folded = replicas.channels(self._gains), self._folded
        if self.colour.has_hump and (is_user := self.users != TONE).any():
            correction = replicas.weighted_gains(self.residual, self.colour.notched(replicas.rows))
            channels[is_user] += replicas.channels(correction)[is_user]
            notched = self.colour.notched_at(folded, replicas.cfos)
            folded = np.where(is_user[:, None, None], notched, folded)
        fitted = energies(channels * spectra) / length
        # Measured in the track's own band and at its CFO, since the noise may not be white.
        noise = energies(folded * spectra) / length
        taken = replicas.noise_taken
        lost = (taken + replicas.tap_counts.sum()) / (2 * self.codebook.bins_of[self.users])
        bias = noise / length * (taken / np.maximum(1 - lost, 0.5))[:, None]
        return np.asarray(np.maximum(fitted - bias, 0))

    @functools.cached_property
    def matched(self) -> Samples:
        """Shape (K, M, P), whitened: what the other tracks cannot explain, at each one's CFO,
        through its matched filter. The inverse FFT is the correlation by delay from the track's.
        """
        own = self.replicas.spectra[:, None] * self.replicas.own_channels(self._gains)
        return self._match(self.colour.notched_at(self._folded + own, self.replicas.cfos))

    @functools.cached_property
    def matched_residual(self) -> Samples:
        """As `matched`, of the residual alone. Notched, the fit's errors would pass for echoes."""
        return self._match(self._folded)

    def _match(self, spectra: Samples) -> Samples:
        return np.asarray(self._whitening @ spectra * self.replicas.matched_filters[:, None])

    @functools.cached_property
    def _folded(self) -> Samples:
        """Shape (K, M, P): the spectrum of the residual's mean symbol, at each track's CFO."""
        length, back = self.codebook.length, self.replicas.carriers.conj()[:, None] * 0.5
        first, second = self.residual[:, :length], self.residual[:, length:]
        return to_bins(first * back[:, :, 0] + second * back[:, :, 1])

    def _signal_of(self, index: int) -> Samples:
        own = self.replicas.rows_of(index)
        return self._gains[:, own] @ self.replicas.rows[own]


def _colouring_and_whitening(residual: Samples) -> tuple[Samples, Samples]:
    """A square root of the residual's covariance across antennas, and its inverse."""
    covariance = residual @ adjoint(residual) / residual.shape[1]
    colouring = np.linalg.cholesky(covariance + _LOADING * np.eye(len(residual)))
    return colouring.astype(np.complex64), np.linalg.inv(colouring).astype(np.complex64)
