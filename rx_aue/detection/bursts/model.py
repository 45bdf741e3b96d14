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

from rx_aue.arrays import Floats, Samples
from rx_aue.detection.bursts.dictionary import Dictionary, symbol_turns
from rx_aue.detection.bursts.paths import DC, TONE, Paths

MAX_DELAY_STEP, MAX_CFO_STEP = 0.3, 0.1  # of the resolution, and in cycles per spacing
CFO_MARGIN = 0.1
DAMPING = 0.02
MIN_POWER = 1e-12
MIN_LEVEL = 1e-6  # of the frame's power: no radio is cleaner, and it keeps the algebra well posed
MAX_REPETITION = 30.0
PRIOR_DIMENSIONS = 0.5  # the last background's weight, which holds it where nothing is left free


class Atoms(NamedTuple):
    """Columns of 2P samples, each a spectrum times a weight for each of the two symbols."""

    weights: Samples
    spectra: Samples

    def inner(self, other: "Atoms") -> Samples:
        weights = self.weights.conj().T @ other.weights
        return np.asarray(weights * (self.spectra.conj().T @ other.spectra))

    def correlated(self, frame: Samples) -> Samples:
        """AᴴY, for Y of shape (2, P, columns)."""
        first, second = self.weights.conj()[..., np.newaxis] * (self.spectra.conj().T @ frame)
        return np.asarray(first + second)

    def combined(self, gains: Samples) -> Samples:
        """A·gains, of shape (2, P, columns)."""
        return np.asarray(self.spectra @ (self.weights[..., np.newaxis] * gains))


class Model:
    """One frame of shape (2, P, M), as spectra, explained by these paths.

    Attributes:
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
    ) -> None:
        self.dictionary, self.frame, self.columns = dictionary, frame, frame.shape[2]
        self.paths, self.background = paths, background
        self.whitener = matrix_power(background, -0.5)
        self.atoms = self.atoms_of(paths)
        self._precision = self.atoms.inner(self.atoms) + np.diag(1 / paths.power)
        self.covariance: Samples = np.linalg.inv(self._precision)
        self._samples = mix(self.whitener, frame)
        self.gains: Samples = self.covariance @ self.atoms.correlated(self._samples)
        self.residual: Samples = self._samples - self.atoms.combined(self.gains)

    def with_paths(self, paths: Paths) -> "Model":
        return Model(self.dictionary, self.frame, paths, self.background)

    def atoms_of(self, paths: Paths) -> Atoms:
        return Atoms(self.whitener @ symbol_turns(paths.cfo), self.dictionary.symbols(paths))

    def gram(self, atoms: Atoms) -> Samples:
        """VᴴQV."""
        overlaps = self.atoms.inner(atoms)
        return np.asarray(atoms.inner(atoms) - overlaps.conj().T @ (self.covariance @ overlaps))

    @cached_property
    def freedom(self) -> Samples:
        """Q's 2 × 2 blocks, summed over the band: the dimensions that the paths leave free."""
        weights, spectra = self.atoms.weights, self.atoms.spectra[self.dictionary.band]
        taken = weights @ (self.covariance * (spectra.T @ spectra.conj())) @ weights.conj().T
        return np.asarray(len(spectra) * np.eye(2) - taken)

    def log_likelihood(self) -> float:
        """Without the empty band, of which the background says nothing true."""
        band = self.dictionary.band
        log_det = np.linalg.slogdet(self._precision)[1] + np.log(self.paths.power).sum()
        log_det += band.sum() * np.linalg.slogdet(self.background)[1]
        return float(-np.vdot(self._samples, self.residual).real - self.columns * log_det)

    def refined(self) -> tuple["Model", float]:
        """One step for every parameter, and about how many nats it gains."""
        paths, dictionary = self.paths, self.dictionary
        by_delay, by_cfo = dictionary.slopes(paths)
        weights, spectra = self.atoms
        moments = self.gains.conj() @ self.gains.T
        gradient, information = self._scores(Atoms(weights, by_delay), moments)
        delay_step, delay_gain = _newton_step(gradient, information)

        turning = self.whitener @ (symbol_turns(paths.cfo) * [[-1j * np.pi], [1j * np.pi]])
        between = self._scores(Atoms(turning, spectra), moments)
        within = self._scores(Atoms(weights, by_cfo), moments)
        ties = paths.membership()[1:].astype(float)
        cfo_step, cfo_gain = _newton_step(
            ties @ (between[0] + within[0]), ties @ (between[1] + within[1]) @ ties.T
        )

        most = MAX_DELAY_STEP * dictionary.resolution
        delay = paths.delay + delay_step.clip(-most, most)
        delay = delay.clip(dictionary.earliest, dictionary.latest)
        reach = np.where(paths.user == TONE, np.inf, dictionary.cfo_max + CFO_MARGIN)
        cfo = (paths.cfo + cfo_step.clip(-MAX_CFO_STEP, MAX_CFO_STEP) @ ties).clip(-reach, reach)
        # MacKay's update. A path's share is how far the data fix its gain, from 0 to 1.
        shares = np.maximum(1 - self.covariance.diagonal().real / paths.power, 1e-9)
        power = np.maximum(moments.diagonal().real / self.columns / shares, MIN_POWER)
        power[0] = DC.power[0]
        moved = paths._replace(delay=delay, cfo=cfo, power=power)
        return Model(dictionary, self.frame, moved, self.likeliest_background()), (
            delay_gain + cfo_gain
        )

    def _scores(self, slopes: Atoms, moments: Samples) -> tuple[Floats, Floats]:
        """Half the gradient and half the information, for one parameter of each path."""
        overlaps = self.atoms.inner(slopes)
        filtered = self.covariance @ overlaps
        pulls = (slopes.correlated(self.residual) * self.gains.conj()).sum(axis=1)
        gram = slopes.inner(slopes) - overlaps.conj().T @ filtered
        return (pulls - self.columns * filtered.diagonal()).real, (gram * moments).real

    def likeliest_background(self) -> Samples:
        in_band = self.residual[:, self.dictionary.band].reshape(2, -1)
        prior = PRIOR_DIMENSIONS * np.eye(2)
        scatter = in_band @ in_band.conj().T / self.columns + prior
        change = self.background @ self.whitener @ matrix_power(self.freedom + prior, -0.5)
        levels, axes = np.linalg.eigh(change @ scatter @ change.conj().T)
        levels = np.maximum(levels, max(levels[1] / MAX_REPETITION, MIN_LEVEL))
        return np.asarray(axes * levels @ axes.conj().T)


def _newton_step(gradient: Floats, information: Floats) -> tuple[Floats, float]:
    damped = information + np.diag(DAMPING * information.diagonal() + 1)
    step = np.linalg.solve(damped, gradient)
    return step, float(step @ gradient)


def mix(matrix: Samples, frame: Samples) -> Samples:
    """Apply a 2 × 2 matrix across a frame's two symbols."""
    return np.asarray(matrix @ frame.reshape(2, -1)).reshape(frame.shape)


def matrix_power(matrix: Samples, exponent: float) -> Samples:
    levels, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * levels**exponent @ axes.conj().T)
