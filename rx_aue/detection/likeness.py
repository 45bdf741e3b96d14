"""Finds the sequences that may differ only by a delay and a CFO, without trying every shift."""

from collections.abc import Iterator

import numpy as np

from rx_aue.arrays import Floats, Samples

_ALIKE = 0.95  # the correlation of fingerprints above which a pair is compared in full
_FINGERPRINT_LAGS = 4


def alike_pairs(spectra: Samples) -> Iterator[tuple[int, int]]:
    """The few pairs of users that may be shifts of each other. `spectra` has a row for each."""
    prints = _fingerprints(spectra)
    for first, second in np.argwhere(np.triu(prints @ prints.T > _ALIKE, 1)):
        yield int(first), int(second)


def _fingerprints(spectra: Samples) -> Floats:
    """Some rows of each ambiguity function, whose magnitude no delay or CFO changes."""
    rows = [
        np.abs(np.fft.ifft(spectra * np.roll(spectra, lag, axis=1).conj())).astype(np.float32)
        for lag in range(_FINGERPRINT_LAGS)
    ]
    prints = np.concatenate(rows, axis=1)
    return np.asarray(prints / np.linalg.norm(prints, axis=1, keepdims=True))
