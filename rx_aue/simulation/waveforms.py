"""What users send: their own sequences and symbols of random QPSK, behind a cyclic prefix."""

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.arrays import Samples
from rx_aue.detection.sequences import QPSK, subcarriers


def random_spectra(rng: np.random.Generator, shape: tuple[int, ...], length: int) -> Samples:
    """The FFTs of data symbols of power 1 in the sequences' band, along a new last axis."""
    carriers = subcarriers(length)
    values = QPSK[rng.integers(0, 4, (*shape, len(carriers)), np.uint8)]
    spectra = np.zeros((*shape, length), np.complex64)
    spectra[..., carriers] = values * np.float32(length / len(carriers) ** 0.5)
    return spectra


def to_time(spectra: Samples) -> Samples:
    """Along the last axis, in single precision under any NumPy."""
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
