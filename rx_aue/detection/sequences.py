"""The sequence that each user repeats as its pilot symbol. This is a stored format, version 1.

Sequences sit in transmitters, so nothing here may change, nor depend on NumPy's version.
"""

import functools

import numpy as np

from rx_aue.arrays import Integers, Samples

BAND = 5 / 8
"""The share of the subcarriers in use. Further out, filters droop, and a resampler's gain swings
as the clocks drift past each other."""
QPSK = np.exp(1j * np.pi * (np.arange(4) / 2 + 0.25))
_CANDIDATES, _OVERSAMPLING = 16, 4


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
    spectrum[subcarriers(length)] = values * length / len(values) ** 0.5
    sequence = np.fft.ifft(spectrum)
    excess = np.cumsum(np.abs(sequence) ** 2 - 1)
    in_prefix = excess - np.roll(excess, spacing % length)
    sequence = np.roll(sequence, -1 - int(np.abs(in_prefix).argmin())).astype(np.complex64)
    sequence.flags.writeable = False  # the cache shares it
    return sequence


def _subcarrier_values(user: int, length: int) -> Samples:
    """Random QPSK: of several draws, that with the least peak."""
    if length == 1:
        return np.ones(1, np.complex128)
    carriers = subcarriers(length)
    count = _CANDIDATES * len(carriers)
    # NumPy keeps a bit generator's raw words stable, but not what `Generator` makes of them.
    words = np.random.PCG64([user, length]).random_raw(count // 8).astype("<u8")
    candidates = QPSK[words.view(np.uint8) >> 6].reshape(_CANDIDATES, -1)
    spectra = np.zeros((_CANDIDATES, _OVERSAMPLING * length), np.complex128)
    spectra[:, carriers] = candidates
    return np.asarray(candidates[np.abs(np.fft.ifft(spectra)).max(axis=1).argmin()])
