"""Least squares for all known transmitters at once, so that the strong do not hide the weak."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.detection.gapless.codebook import TONE, Codebook
from rx_aue.detection.gapless.flaws import receiver_image, transmitter_flaws
from rx_aue.detection.statistics import adjoint, squared

_RIDGE = 1e-7  # close taps are nearly dependent
_LEAK_APART = 0.2  # cycles: a carrier nearer than this to DC, or to another, is fitted with it
_LOADING = 0.01
"""Of the frame's power. Whitening nulls an interferer above this, and not the users' own flaws,
which come from the direction of their strongest paths."""


class Track(NamedTuple):
    """A transmitter's place: its channel has `taps`, counted in pitches from `delay`."""

    user: int
    cfo: float
    delay: float
    taps: tuple[int, ...]


class Fit:
    """A frame of shape (M, 2P) and power 1, as DC, K tracks with their flaws, and a residual.

    Attributes:
        residual: Shape (M, 2P).
        noise_var: Shape (M,).
        freedom: How many of an antenna's 2P values the fit leaves to the residual.
    """

    def __init__(self, codebook: Codebook, frame: Samples, tracks: Sequence[Track]) -> None:
        self.codebook, self.frame, self.tracks = codebook, frame, list(tracks)
        self.users = np.array([track.user for track in tracks], int)
        self._spectra = codebook.spectra[self.users]
        self._carriers = codebook.carriers(np.array([track.cfo for track in tracks]))
        self._delayed = codebook.delayed(np.array([track.delay for track in tracks]))
        self._responses = [codebook.responses(track.taps) for track in tracks]
        edges = np.cumsum([0, *(len(track.taps) for track in tracks)])
        self._blocks = [slice(start, stop) for start, stop in itertools.pairwise(edges)]

        self._replicas = replicas = self._make_replicas()
        conjugates = adjoint(replicas)
        self._gram = replicas @ conjugates + _RIDGE * frame.shape[1] * np.eye(len(replicas))
        self._inverse = np.linalg.inv(self._gram)
        self.freedom = frame.shape[1] - len(replicas)

        gains = frame @ conjugates @ self._inverse
        signal = gains[:, :-1] @ replicas[:-1]
        residual = frame - signal - gains[:, -1:]
        residual -= receiver_image(signal, residual)
        colouring = _colouring(residual)
        self._whitening = np.linalg.inv(colouring)
        channels = self._channels(self._whitening @ gains)
        self.flaws = transmitter_flaws(
            codebook, self._spectra, channels, self._carriers, self._whitening @ residual
        )
        residual -= colouring @ self.flaws.waveform
        # Fit again without the flaws: a strong user's are as large as a weak user.
        correction = residual @ conjugates @ self._inverse
        self._gains = gains + correction
        self.residual: Samples = residual - correction @ replicas
        self.noise_var: Floats = squared(self.residual).sum(axis=1) / self.freedom

    @property
    def dc_offset(self) -> Samples:
        """Shape (M,). A tone next to DC cannot be told from it, so only their sum is known."""
        dc_offset = self._gains[:, -1].copy()
        for track, block in zip(self.tracks, self._blocks, strict=True):
            if track.user == TONE and abs(track.cfo) < _LEAK_APART:
                dc_offset += self._gains[:, block] @ self._replicas[block].mean(axis=1)
        return dc_offset

    def alone(self, index: int) -> Samples:
        """The frame with only this track left in it."""
        block = self._blocks[index]
        return self.residual + self._gains[:, block] @ self._replicas[block]

    def noise_var_nulling(self, turn: complex) -> Floats:
        """Shape (M,): with all cancelled whose second symbol is its first times `turn`."""
        length = self.codebook.length
        residual, replicas = (
            (rows[:, length:] - turn * rows[:, :length]).T
            for rows in (self.residual, self._replicas)
        )
        if replicas.shape[1] > length * 3 // 4:
            return self.noise_var
        # The tracks took in a part of what is now cancelled, so they are fitted again.
        basis = np.linalg.qr(replicas)[0]
        left = squared(residual - basis @ (adjoint(basis) @ residual)).sum(axis=0)
        return np.asarray(np.minimum(left / (2 * (length - replicas.shape[1])), self.noise_var))

    @functools.cached_property
    def power(self) -> Floats:
        """Shape (K, M), less the noise that each track's taps take in."""
        weights = squared(self._spectra)[:, :, None] / self.codebook.length**2
        fitted = (squared(self._channels(self._gains)) @ weights)[:, :, 0]
        # Measured in the track's own band and at its CFO, since the noise may not be white.
        noise = (squared(self._folded) @ weights)[:, :, 0] / self.codebook.length
        taken = np.array([np.trace(each).real for each in self._inflations])
        bins = np.maximum(self.codebook.occupied[self.users].sum(axis=1), 2)
        lost = (taken + sum(len(track.taps) for track in self.tracks)) / (2 * bins)
        bias = noise / self.codebook.length * (taken / np.maximum(1 - lost, 0.5))[:, None]
        return np.asarray(np.maximum(fitted - bias, 0))

    @functools.cached_property
    def matched(self) -> Samples:
        """Shape (K, M, P), whitened: what the other tracks cannot explain, at each one's CFO,
        through its matched filter. The inverse FFT is the correlation by delay from the track's.
        """
        own = np.empty_like(self._gains)
        for block, inflation in zip(self._blocks, self._inflations, strict=True):
            own[:, block] = np.linalg.solve(inflation.T, self._gains[:, block].T).T
        heard = self._folded + self._spectra[:, None] * self._channels(own)
        return self._match(heard)

    @functools.cached_property
    def matched_residual(self) -> Samples:
        """As `matched`, of the residual alone."""
        return self._match(self._folded)

    def _match(self, spectra: Samples) -> Samples:
        filters = (self._spectra * self._delayed).conj()
        return np.asarray(self._whitening @ spectra * filters[:, None])

    @functools.cached_property
    def _folded(self) -> Samples:
        """Shape (K, M, P): the spectrum of the residual's mean symbol, at each track's CFO."""
        length, back = self.codebook.length, self._carriers.conj()[:, None] / 2
        first, second = self.residual[:, :length], self.residual[:, length:]
        return np.fft.fft(first * back[:, :, 0] + second * back[:, :, 1])

    @functools.cached_property
    def _inflations(self) -> list[Samples]:
        """For each track, how far the others raise the variance of its taps: I if not at all."""
        return [self._gram[block, block] @ self._inverse[block, block] for block in self._blocks]

    def _make_replicas(self) -> Samples:
        """A row of 2P samples for each tap, then for each carrier that may leak, then for DC."""
        rows = [
            np.fft.ifft(responses * spectrum)[:, None] * carrier
            for responses, spectrum, carrier in zip(
                self._responses, self._spectra * self._delayed, self._carriers, strict=True
            )
        ]
        fitted = [0.0, *(track.cfo for track in self.tracks if track.user == TONE)]
        for track, carrier in zip(self.tracks, self._carriers, strict=True):
            if all(abs(track.cfo - cfo) > _LEAK_APART for cfo in fitted):
                fitted.append(track.cfo)
                rows.append(carrier[None])
        rows.append(np.ones((1, 2, self.codebook.length), np.complex128))
        return np.concatenate(rows).reshape(-1, 2 * self.codebook.length)

    def _channels(self, gains: Samples) -> Samples:
        """Shape (K, M, P): each track's frequency response, with its delay."""
        channels = np.empty((len(self.tracks), len(gains), self.codebook.length), np.complex128)
        for channel, block, responses in zip(channels, self._blocks, self._responses, strict=True):
            np.matmul(gains[:, block], responses, out=channel)
        return channels * self._delayed[:, None]


def _colouring(residual: Samples) -> Samples:
    """A square root of the residual's covariance across antennas."""
    covariance = residual @ adjoint(residual) / residual.shape[1]
    return np.asarray(np.linalg.cholesky(covariance + _LOADING * np.eye(len(residual))))
