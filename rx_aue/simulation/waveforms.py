"""What users send: OFDM symbols of random QPSK, which repeat behind a cyclic prefix."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.arrays import Integers, Samples

OCCUPIED = 52 / 64
"""The share of the band in use, as in 802.11. A radio's filters shape the rest."""
_QPSK = np.exp(1j * np.pi * (np.arange(4) / 2 + 0.25)).astype(np.complex64)
_CANDIDATES, _OVERSAMPLING = 16, 4


def subcarriers(length: int) -> Integers:
    """The inner ones, less DC, where a radio has its own offset. One sample has only DC."""
    if length <= 2:
        return np.array([length - 1])
    edge = int(OCCUPIED * length / 2)
    return np.concatenate([np.arange(-edge, 0), np.arange(1, edge + 1)])


def random_symbols(rng: np.random.Generator, shape: tuple[int, ...], length: int) -> Samples:
    """Values for `subcarriers(length)`, along a new last axis."""
    return np.asarray(_QPSK[rng.integers(0, 4, (*shape, len(subcarriers(length))), np.uint8)])


@functools.lru_cache(maxsize=1024)
def pilot_symbol(user: int, length: int) -> Samples:
    """A user's own values for `subcarriers(length)`: of several draws, that with the least peak.

    Two users' sequences correlate by about 1/√subcarriers at any shift, whole or not.
    """
    if length == 1:
        return np.ones(1, np.complex64)
    candidates = random_symbols(np.random.default_rng([user, length]), (_CANDIDATES,), length)
    spectra = np.zeros((_CANDIDATES, _OVERSAMPLING * length), np.complex64)
    spectra[:, subcarriers(length)] = candidates
    return np.array(candidates[np.abs(np.fft.ifft(spectra)).max(axis=1).argmin()])


def modulate(symbols: Samples, length: int) -> Samples:
    """From subcarriers to `length` sample times of power 1, along the last axis."""
    spectra = np.zeros((*symbols.shape[:-1], length), np.complex64)
    spectra[..., subcarriers(length)] = symbols * np.float32(length / symbols.shape[-1] ** 0.5)
    return np.fft.ifft(spectra).astype(np.complex64, copy=False)


def with_prefix(sequences: Samples, spacing: int) -> Samples:
    """Extend the last axis backwards, cyclically, to `spacing` sample times."""
    return np.asarray(sequences.take(np.arange(-spacing, 0) % sequences.shape[-1], axis=-1))


def phasors(turns: ArrayLike) -> Samples:
    """exp(2πj·turns) in single precision, several times quicker than `np.exp`."""
    angles = np.float32(2 * np.pi) * np.asarray(turns, np.float32)
    result = np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result
