"""What a set of tracks looks like in a frame. It serves every frame in which none of them moves."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.detection.gapless.codebook import TONE, Codebook
from rx_aue.detection.single import single, to_times
from rx_aue.detection.statistics import adjoint

LEAK_APART = 0.2
"""Cycles. A carrier nearer than this to DC, or to another, is fitted with it."""

_RIDGE = 1e-5  # close taps are nearly dependent, and single precision blurs them below 1e-6


class Track(NamedTuple):
    """A transmitter's place: its channel has `taps`, counted in pitches from `delay`."""

    user: int
    cfo: float
    delay: float
    taps: tuple[int, ...]


class Replicas:
    """Of K tracks.

    Attributes:
        users, cfos, delays, tap_counts: Shape (K,).
        spectra: Shape (K, P): each one's sequence, with a mean power of 1.
        carriers: Shape (K, 2, P).
        rows: 2P samples for each tap, then for each carrier that may leak, then for DC.
    """

    def __init__(self, codebook: Codebook, tracks: Sequence[Track]) -> None:
        self.codebook, self.tracks = codebook, list(tracks)
        self.users = np.array([track.user for track in tracks], int)
        self.cfos = np.array([track.cfo for track in tracks], float)
        self.delays = np.array([track.delay for track in tracks], float)
        self.tap_counts = np.array([len(track.taps) for track in tracks], int)
        self.spectra = single(codebook.spectra[self.users] / codebook.length**0.5)
        self.carriers = codebook.carriers(self.cfos)
        delayed = codebook.delayed(self.delays)
        self.matched_filters = (self.spectra * delayed).conj()

        # Each track has as many slots as the longest has taps, so that one call serves them all.
        slots = np.arange(self.tap_counts.max(initial=0))
        self._filled = slots < self.tap_counts[:, None]
        self._first_rows = np.cumsum(self.tap_counts) - self.tap_counts
        self._slot_rows = (self._first_rows[:, None] + slots) * self._filled
        self._responses = np.zeros((*self._filled.shape, codebook.length), np.complex64)
        for responses, track in zip(self._responses, tracks, strict=True):
            responses[: len(track.taps)] = codebook.responses(track.taps)
        self._responses *= delayed[:, None]

        self.rows = self._make_rows()
        self._conjugates = adjoint(self.rows)
        self._gram = self._gram_with(self._conjugates)
        self._inverse = np.linalg.inv(self._gram)

    def rows_of(self, index: int) -> slice:
        return slice(self._first_rows[index], self._first_rows[index] + self.tap_counts[index])

    def gains(self, frame: Samples) -> Samples:
        """Shape (M, rows), by least squares."""
        return single(frame @ self._conjugates @ self._inverse)

    def weighted_gains(self, frame: Samples, weighted_rows: Samples) -> Samples:
        """The same in coloured noise, given the rows divided by its spectrum."""
        conjugates = adjoint(weighted_rows)
        return single(frame @ conjugates @ np.linalg.inv(self._gram_with(conjugates)))

    def channels(self, gains: Samples) -> Samples:
        """Shape (K, M, P): each track's frequency response, with its delay."""
        return np.asarray(self._by_track(gains) @ self._responses)

    def own_channels(self, gains: Samples) -> Samples:
        """As `channels`, of only that part of each track which no other could have explained."""
        return np.asarray(self._by_track(gains) @ self._deflations @ self._responses)

    @functools.cached_property
    def noise_taken(self) -> Floats:
        """Shape (K,): how many samples' noise each track's taps take in."""
        variances = self._inflations.diagonal(axis1=1, axis2=2).real
        return np.asarray((variances * self._filled).sum(axis=1))

    @functools.cached_property
    def others_taps(self) -> Floats:
        """Shape (K,): how many of each track's bins the other tracks' taps use up.

        Adding the two symbols at one CFO keeps only a share of what was fitted at another.
        """
        shares = np.cos(np.pi * (self.cfos[:, None] - self.cfos)) ** 2
        return np.asarray(shares @ self.tap_counts - self.tap_counts)

    @functools.cached_property
    def _inflations(self) -> Samples:
        """For each track, how far the others raise the variance of its taps: I if not at all."""
        blocks = self._slot_rows[:, :, None], self._slot_rows[:, None]
        filled = self._filled[:, :, None] & self._filled[:, None]
        inflations = (self._gram[blocks] * filled) @ self._inverse[blocks]
        return np.where(filled, inflations, np.eye(filled.shape[1]))

    @functools.cached_property
    def _deflations(self) -> Samples:
        return single(np.linalg.inv(self._inflations))

    def _gram_with(self, conjugates: Samples) -> Samples:
        ridge = _RIDGE * len(conjugates) * np.eye(len(self.rows))
        return np.asarray(self.rows @ conjugates + ridge)

    def _by_track(self, gains: Samples) -> Samples:
        """Shape (K, M, slots). What an empty slot holds does not matter: it has no response."""
        return np.ascontiguousarray(gains[:, self._slot_rows].swapaxes(0, 1))

    def _make_rows(self) -> Samples:
        symbols = to_times((self._responses * self.spectra[:, None])[self._filled])
        leaks = self.carriers[self._leaking()]
        rows = np.empty((len(symbols) + len(leaks) + 1, 2, self.codebook.length), np.complex64)
        for index, carrier in enumerate(self.carriers):
            own = self.rows_of(index)
            np.multiply(symbols[own, None], carrier, out=rows[own])
        rows[len(symbols) : -1], rows[-1] = leaks, 1
        return rows.reshape(len(rows), -1)

    def _leaking(self) -> list[int]:
        """The tracks whose own carriers can be told from DC, the tones and each other."""
        fitted, leaking = [0.0, *self.cfos[self.users == TONE]], []
        for index, cfo in enumerate(self.cfos.tolist()):
            if all(abs(cfo - other) > LEAK_APART for other in fitted):
                fitted.append(cfo)
                leaking.append(index)
        return leaking
