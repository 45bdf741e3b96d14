"""Arithmetic in single precision, which is as fine as any radio and takes half the time."""

import numpy as np

from rx_aue.arrays import Floats, Samples


def phasors(cycles: Floats) -> Samples:
    """e^(2πj·cycles), far quicker than by `exp`."""
    angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    result = np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def single(values: Samples) -> Samples:
    return values.astype(np.complex64, copy=False)


def to_bins(samples: Samples) -> Samples:
    """The unitary FFT of each row. NumPy 1 would give it in double precision."""
    return single(np.fft.fft(samples, norm="ortho"))


def to_times(spectra: Samples) -> Samples:
    """The inverse of `to_bins`."""
    return single(np.fft.ifft(spectra, norm="ortho"))


def energies(rows: Samples) -> Floats:
    """Each row's sum of squares, with no array in between."""
    parts = np.ascontiguousarray(rows).view(rows.real.dtype)
    return np.asarray(np.einsum("...i,...i->...", parts, parts))
