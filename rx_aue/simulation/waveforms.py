"""What users send: OFDM symbols of random QPSK, which repeat behind a cyclic prefix."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.arrays import Integers, Samples

OFDM_BAND = 52 / 64
"""The share of the subcarriers that simulated users fill, as in 802.11."""
_QPSK = np.exp(1j * np.pi * (np.arange(4) / 2 + 0.25)).astype(np.complex64)
_CANDIDATES, _OVERSAMPLING = 16, 4


def subcarriers(length: int, band: float = OFDM_BAND) -> Integers:
    """The inner ones, less DC, where a radio has its own offset. One sample has only DC."""
    if length <= 2:
        return np.array([length - 1])
    edge = max(int(band * length / 2), 1)
    return np.concatenate([np.arange(-edge, 0), np.arange(1, edge + 1)])


def random_symbols(
    rng: np.random.Generator, shape: tuple[int, ...], length: int, band: float = OFDM_BAND
) -> Samples:
    """Values for the subcarriers, along a new last axis."""
    return np.asarray(_QPSK[rng.integers(0, 4, (*shape, len(subcarriers(length, band))), np.uint8)])


@functools.lru_cache(maxsize=1024)
def pilot_symbol(user: int, length: int, band: float = OFDM_BAND) -> Samples:
    """A user's own values for the subcarriers: of several draws, that with the least peak.

    Two users' sequences correlate by about 1/√subcarriers at any shift, whole or not.
    """
    if length == 1:
        return np.ones(1, np.complex64)
    rng = np.random.default_rng([user, length])
    candidates = random_symbols(rng, (_CANDIDATES,), length, band)
    spectra = np.zeros((_CANDIDATES, _OVERSAMPLING * length), np.complex64)
    spectra[:, subcarriers(length, band)] = candidates
    return np.array(candidates[np.abs(np.fft.ifft(spectra)).max(axis=1).argmin()])


def modulate(symbols: Samples, length: int, band: float = OFDM_BAND) -> Samples:
    """From subcarriers to `length` sample times of power 1, along the last axis."""
    spectra = np.zeros((*symbols.shape[:-1], length), np.complex64)
    spectra[..., subcarriers(length, band)] = symbols * np.float32(
        length / symbols.shape[-1] ** 0.5
    )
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
