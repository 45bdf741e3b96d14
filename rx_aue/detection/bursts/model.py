"""The likelihood of a frame, given its paths: sparse Bayesian learning.

Each antenna's samples are y = A·h + background, where A has a column for each path, and the gains
h are Gaussian with the paths' powers Γ. The background is noise, and whatever else has no path:
users not yet found, strangers and distortion. Those repeat, so it has a 2 × 2 covariance between
the symbols. That is measured in the users' band, where it is highest, and taken to hold everywhere.

Once the background is whitened, the gains' posterior has the covariance Σ = (Γ⁻¹ + AᴴA)⁻¹ and the
mean ΣAᴴy, and y has the inverse covariance Q = I − AΣAᴴ. No matrix is P × P, so long symbols stay
cheap.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.detection.bursts.dictionary import Dictionary, symbol_turns
from rx_aue.detection.bursts.paths import Paths
from rx_aue.detection.single import energies


class Atoms(NamedTuple):
    """Columns of 2P samples: each is a spectrum, times a weight for each of the two symbols."""

    weights: Samples
    spectra: Samples

    def inner(self, other: "Atoms") -> Samples:
        """AᴴB."""
        return inner(self.weights, other.weights) * inner(self.spectra, other.spectra)

    def energies(self) -> Floats:
        """The diagonal of AᴴA."""
        return energies(self.weights.T) * energies(self.spectra.T)

    def correlated(self, frame: Samples) -> Samples:
        """AᴴY, for Y of shape (2, P, antennas)."""
        first, second = self.weights.conj()[..., np.newaxis] * (self.spectra.conj().T @ frame)
        return np.asarray(first + second)

    def combined(self, gains: Samples) -> Samples:
        """A·gains, of shape (2, P, antennas)."""
        return np.asarray(self.spectra @ (self.weights[..., np.newaxis] * gains))


class Model:
    """One frame of shape (2, P, M), as spectra of power 1, explained by these paths.

    Attributes:
        levels, axes: The background's eigenvalues, the lower first, and its eigenvectors.
        atoms: A, whitened.
        turns, overlaps: The inner products of its weights alone, and of its spectra.
        covariance: Σ.
        gains: Their posterior mean, of shape (paths, M).
        residual: Qy, which is the whitened frame less the paths.
    """

    def __init__(
        self,
        dictionary: Dictionary,
        frame: Samples,
        paths: Paths,
        background: Samples,
        spectra: Samples | None = None,
    ) -> None:
        """`spectra` are the paths' own, if they are at hand."""
        self.dictionary, self.frame, self.antennas = dictionary, frame, frame.shape[2]
        self.paths, self.background = paths, background
        self.levels, self.axes = np.linalg.eigh(background)
        self.whitener: Samples = self.axes * self.levels**-0.5 @ self.axes.conj().T
        self.atoms = weights, spectra = self.atoms_of(paths, spectra)
        self.turns, self.overlaps = inner(weights, weights), inner(spectra, spectra)
        precision = self.turns * self.overlaps
        precision.flat[:: len(precision) + 1] += 1 / paths.power
        self.covariance: Samples = np.linalg.inv(precision)
        samples = mix(self.whitener, frame)
        self.gains: Samples = self.covariance @ self.atoms.correlated(samples)
        self.residual: Samples = samples - self.atoms.combined(self.gains)

    def with_paths(self, paths: Paths) -> "Model":
        return Model(self.dictionary, self.frame, paths, self.background)

    def atoms_of(self, paths: Paths, spectra: Samples | None = None) -> Atoms:
        if spectra is None:
            spectra = self.dictionary.received(paths)
        return Atoms(self.whitener @ symbol_turns(paths.cfo), spectra)

    def freedom_in(self, subcarriers: Flags) -> Samples:
        """Q's 2 × 2 blocks on these subcarriers, summed: the dimensions that the paths leave."""
        weights, outside = self.atoms.weights, self.atoms.spectra[~subcarriers]
        overlaps = self.overlaps.T - outside.T @ outside.conj()
        taken = weights @ (self.covariance * overlaps) @ weights.conj().T
        return np.asarray(subcarriers.sum() * np.eye(2) - taken)

    @cached_property
    def freedom(self) -> Samples:
        """That of the users' band."""
        return self.freedom_in(self.dictionary.band)

    def remainder(self) -> Samples:
        """The frame less the paths."""
        return mix(self.background @ self.whitener, self.residual)

    def powers(self) -> Floats:
        """Shape (sources, M). These are posterior means, so noise does not add to them."""
        overlaps = self.overlaps * self.paths.siblings() / self.dictionary.length
        fitted = self.gains.conj() * (overlaps @ self.gains)
        unsure = (overlaps * self.covariance.T).sum(axis=1, keepdims=True)
        return np.asarray(self.paths.membership() @ (fitted + unsure).real)


def inner(left: Samples, right: Samples) -> Samples:
    """Of each column with each."""
    return np.asarray(left.conj().T @ right)


def mix(matrix: Samples, frame: Samples) -> Samples:
    """Apply a 2 × 2 matrix across a frame's two symbols."""
    return np.asarray(matrix @ frame.reshape(2, -1)).reshape(frame.shape)


def along(matrix: Samples, directions: Samples) -> Floats:
    """vᴴXv for each column v of `directions`."""
    return np.asarray((directions.conj() * (matrix @ directions)).sum(axis=0).real)


def inverse_root(matrix: Samples) -> Samples:
    """X^−½ of a positive 2 × 2 matrix, in closed form: `eigh` takes far longer to call."""
    (a, b), (c, d) = matrix.tolist()
    root = abs(a * d - b * c) ** 0.5
    scale: float = root * abs(a + d + 2 * root) ** 0.5
    return np.asarray(np.array([[d + root, -b], [-c, a + root]]) / scale)
