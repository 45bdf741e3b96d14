"""Tail probabilities, as −ln of the chance, and the array arithmetic that the tests share."""

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.arrays import Floats, Samples, squared

FALSE_ALARM = 1e-6
"""The chance, in one gapless frame, of naming any silent user, or of hearing a false stranger."""

FAINT = 1e-3
"""A user whose evidence has so small a chance is probably on. If it is not named, that is said."""

BEST_MATCH = 0.999
"""No share counts for more. A short sequence of a few symbol values can match exactly by chance."""

WORST_IMAGE = 0.05
"""Of the users' power: a stronger conjugate is no mere I/Q imbalance."""

TINY = 1e-30
"""Keeps a quotient finite. Frames are scaled to a power of 1, so this is far below any noise."""


def gamma_surprise(value: float, terms: int) -> float:
    """−ln P(a sum of so many unit exponentials > value)."""
    if terms == 1:
        return value
    logs = np.cumsum(np.log(max(value, TINY) / np.arange(1, terms)))
    return value - float(np.logaddexp.reduce(np.append(0.0, logs)))


def beta_surprise(shares: Floats, dimensions: ArrayLike) -> Floats:
    """−ln P(j random directions of so many explain this share of a vector), in column j − 1.

    The share is Beta(j, dimensions − j), whose tail is the first j terms of a binomial.
    """
    trials = np.asarray(dimensions)[:, None] - 1
    hits = np.arange(shares.shape[1])
    ways = np.log(np.maximum(trials - hits + 1, TINY) / np.maximum(hits, 1)).cumsum(axis=1)
    share = np.minimum(np.maximum(shares, TINY), BEST_MATCH)
    log_miss = np.log1p(-share)
    terms = (ways - ways[:, :1])[:, None] + hits * (np.log(share) - log_miss)[:, :, None]
    sums = np.logaddexp.accumulate(terms, axis=2).diagonal(axis1=1, axis2=2)
    return np.asarray(-sums - trials * log_miss)


def adjoint(matrices: Samples) -> Samples:
    return np.asarray(matrices.conj().swapaxes(-1, -2))


def principal_beams(rows: Samples, most: int) -> Samples:
    """Orthonormal mixtures of the rows, strongest first. Leading axes are a batch.

    A beam that holds only rounding errors comes out near zero.
    """
    rows = rows.astype(np.complex128, copy=False)
    if rows.shape[-2] > rows.shape[-1]:
        return np.asarray(np.linalg.svd(rows, full_matrices=False)[2][..., :most, :])
    if rows.shape[-2] == 1:
        return np.asarray(rows / np.sqrt(squared(rows).sum(axis=-1, keepdims=True) + TINY))
    energies, weights = np.linalg.eigh(rows @ adjoint(rows))
    energies = np.abs(energies) + 1e-9 * energies[..., -1:] + TINY
    mixing = adjoint(weights / np.sqrt(energies)[..., None, :])
    return np.asarray(mixing[..., ::-1, :][..., :most, :] @ rows)
