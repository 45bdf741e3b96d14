"""The sequence that each user repeats as its pilot symbol. This is a stored format, version 1.

Sequences sit in transmitters, so nothing here may change, nor depend on NumPy's version.

They are those of release a7a7f70 under NumPy 1.24. Under NumPy 2 its FFT had single precision,
which broke a few ties the other way: mostly in the rotation of bursts with P under 64.
"""

import functools

import numpy as np

from rx_aue.arrays import Integers, Samples

BAND = 5 / 8
"""The share of the subcarriers in use. Further out, filters droop, and a resampler's gain swings
as the clocks drift past each other."""
QPSK = np.exp(1j * np.pi * (np.arange(4) / 2 + 0.25)).astype(np.complex64)
_CANDIDATES, _OVERSAMPLING = 16, 4
_TIE = 1e-12  # peaks this close are equal but for the FFT's rounding, which is about 1e-16


def subcarriers(length: int) -> Integers:
    """The inner ones, less DC, where a radio has its own offset. One sample has only DC."""
    if length <= 2:
        return np.array([length - 1])
    edge = max(int(BAND * length / 2), 1)
    return np.concatenate([np.arange(-edge, 0), np.arange(1, edge + 1)])


def own_sequences(population: int, length: int, spacing: int) -> Samples:
    """Shape (P, N): the symbols of users 0 to N − 1, without their prefix."""
    return np.stack([own_sequence(user, length, spacing) for user in range(population)], axis=1)


@functools.lru_cache(maxsize=1024)
def own_sequence(user: int, length: int, spacing: int) -> Samples:
    """P samples of power 1, rotated so that a prefix of S − P has the mean power too.

    Two users' sequences correlate by about 1/√subcarriers at any shift, whole or not.
    """
    values = _subcarrier_values(user, length)
    spectrum = np.zeros(length, np.complex128)
    spectrum[subcarriers(length)] = values * np.float32(length / len(values) ** 0.5)
    sequence = np.fft.ifft(spectrum).astype(np.complex64)
    sequence = np.roll(sequence, -1 - _end_of_prefix(sequence, spacing % length))
    sequence.flags.writeable = False  # the cache shares it
    return sequence


def _subcarrier_values(user: int, length: int) -> Samples:
    """Random QPSK: of several draws, the first with the least peak."""
    if length == 1:
        return np.ones(1, np.complex64)
    carriers = subcarriers(length)
    count = _CANDIDATES * len(carriers)
    # NumPy keeps a bit generator's raw words stable, but not what `Generator` makes of them.
    words = np.random.PCG64([user, length]).random_raw(count // 8).astype("<u8")
    candidates = QPSK[words.view(np.uint8) >> 6].reshape(_CANDIDATES, -1)
    spectra = np.zeros((_CANDIDATES, _OVERSAMPLING * length), np.complex128)
    spectra[:, carriers] = candidates
    peaks = np.abs(np.fft.ifft(spectra)).max(axis=1)
    return np.asarray(candidates[np.argmax(peaks <= peaks.min() * (1 + _TIE))])


def _end_of_prefix(sequence: Samples, prefix: int) -> int:
    """The last sample of the first run of `prefix` whose mean power is nearest to 1.

    Short sequences have runs that tie, and then rounding decides. So the magnitude is spelt out
    in steps that IEEE 754 rounds alike everywhere; `np.abs` varies with the processor.
    """
    smaller, larger = np.sort(np.abs([sequence.real, sequence.imag]), axis=0)
    ratio = (smaller / np.where(larger, larger, np.float32(1))).astype(np.float64)
    magnitude = larger * np.sqrt((ratio * ratio + 1).astype(np.float32))
    excess = np.cumsum(magnitude * magnitude - np.float32(1))
    return int(np.abs(excess - np.roll(excess, prefix)).argmin())
