"""Whatever the paths leave of a frame: noise, users not yet found, strangers and distortion.

All but noise repeats from one symbol to the next, and keeps to the users' band. So the band, and
the rest of the spectrum, each have a 2 × 2 covariance between the symbols.
"""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Samples

MIN_LEVEL = 1e-6  # of the frame's power: no radio is cleaner, and it keeps the algebra well posed
MIN_EMPTY = 4  # subcarriers, for the rest of the spectrum to have a level of its own
PRIOR_DIMENSIONS = 0.5  # the last level's weight, which holds it where the paths leave nothing


class Background(NamedTuple):
    """Attributes:
    parts: Shape (1 or 2, P): the subcarriers of the band, and any others.
    covariances: Shape (parts, 2, 2).
    """

    parts: Flags
    covariances: Samples

    @classmethod
    def white(cls, band: Flags) -> "Background":
        parts = np.stack([band, ~band] if (~band).sum() >= MIN_EMPTY else [np.ones_like(band)])
        return cls(parts, np.tile(np.eye(2, dtype=np.complex128), (len(parts), 1, 1)))

    def whitener(self) -> Samples:
        """Shape (2, 2, P, 1), for `mix`."""
        roots = matrix_power(self.covariances, -0.5)
        return np.asarray(roots.transpose(1, 2, 0) @ self.parts)[..., np.newaxis]

    def log_det(self) -> float:
        return float(self.parts.sum(axis=1) @ np.linalg.slogdet(self.covariances)[1])

    def refitted(self, scatter: Samples, freedom: Samples, columns: int) -> "Background":
        """The likeliest, given each part's whitened residual and what was expected of it."""
        prior = PRIOR_DIMENSIONS * np.eye(2)
        change = matrix_power(self.covariances, 0.5) @ matrix_power(freedom + prior, -0.5)
        covariances = change @ (scatter + prior) @ change.conj().swapaxes(1, 2)
        levels, axes = np.linalg.eigh(covariances)
        # Chance alone parts two equal levels, and the band is never quieter than the rest.
        dimensions = columns * np.einsum("pii->p", freedom + prior).real / 2
        by_chance = levels[:, 1] < levels[:, 0] * np.exp(3 / np.sqrt(dimensions))
        levels[by_chance] = levels[by_chance].mean(axis=1, keepdims=True)
        levels = np.maximum(levels, max(levels[-1, 0], MIN_LEVEL))
        return self._replace(covariances=axes * levels[:, np.newaxis] @ axes.conj().swapaxes(1, 2))


def mix(matrices: Samples, spectra: Samples) -> Samples:
    """Apply a 2 × 2 matrix on each subcarrier to spectra of shape (2, P, columns)."""
    return np.asarray(matrices[:, 0] * spectra[0] + matrices[:, 1] * spectra[1])


def matrix_power(matrices: Samples, exponent: float) -> Samples:
    levels, axes = np.linalg.eigh(matrices)
    return np.asarray(axes * levels[:, np.newaxis] ** exponent @ axes.conj().swapaxes(1, 2))


def spatial_whitener(residual: Samples, dimensions: float) -> tuple[Samples, float]:
    """Turns down each direction of arrival that holds more of the residual than chance would.

    The likelihood takes the antennas for independent, but one stranger is the same on them all.
    `residual` has a column for each. Also gives the whitener's log determinant.
    """
    columns = residual.shape[1]
    levels, axes = np.linalg.eigh(residual.conj().T @ residual)
    levels = np.maximum(levels, MIN_LEVEL * levels[-1] + 1e-30)
    edge = (1 + math.sqrt(columns / max(dimensions, 1))) ** 2  # of the Marchenko-Pastur law
    means = np.cumsum(levels) / np.arange(1, columns + 1)
    ordinary = np.flatnonzero(levels <= edge * means)[-1]
    gains = np.sqrt(np.where(np.arange(columns) > ordinary, means[ordinary] / levels, 1))
    return axes * gains @ axes.conj().T, float(np.log(gains).sum())
