"""The likelihood of a frame, given its paths and its background: sparse Bayesian learning.

Each antenna's samples are y = A·h + background, where A has a column for each path, and the gains
h are Gaussian with the paths' powers Γ. Once the background is whitened, the gains' posterior has
the covariance Σ = (Γ⁻¹ + AᴴA)⁻¹ and the mean ΣAᴴy, and y has the inverse covariance Q = I − AΣAᴴ.
Nothing here is as large as P × P, so long symbols stay cheap.
"""

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.detection.bursts.background import Background, mix, spatial_whitener
from rx_aue.detection.bursts.dictionary import CFO_STEP, Dictionary
from rx_aue.detection.bursts.paths import DC, TONE, Paths

MAX_DELAY_STEP, MAX_CFO_STEP = 0.3, 0.1  # of the resolution, and in cycles per spacing
DAMPING = 0.02
MIN_POWER = 1e-12


class Model:
    """One frame of shape (2, P, M), as spectra, explained by these paths.

    Attributes:
        covariance: Σ.
        raw_gains, raw_residual: The posterior mean and Qy, with a column for each antenna.
        gains, residual: The same after `spatial`, which makes the columns independent.
        freedom: For each part of the band, Q's 2 × 2 blocks, summed: what the paths leave free.
    """

    def __init__(
        self, dictionary: Dictionary, frame: Samples, paths: Paths, background: Background
    ) -> None:
        self.dictionary, self.frame = dictionary, frame
        self.paths, self.background = paths, background
        self.columns = frame.shape[2]
        self.whitener = background.whitener()
        self.responses = dictionary.responses(paths)
        self._atoms = self.whitened(self.responses)
        self._adjoint = self._atoms.conj().T
        self._precision = self._adjoint @ self._atoms + np.diag(1 / paths.power)
        self.covariance: Samples = np.linalg.inv(self._precision)
        self._filters = self._atoms @ self.covariance

        self._samples = self.whitened(frame)
        self.raw_gains: Samples = self._filters.conj().T @ self._samples
        self.raw_residual: Samples = self._samples - self._atoms @ self.raw_gains
        sizes = background.parts.sum(axis=1).reshape(-1, 1, 1)
        self.freedom: Samples = sizes * np.eye(2) - self.part_sums(self._filters, self._atoms)

        in_band = self.raw_residual[np.tile(background.parts[0], 2)]
        self.spatial, self._spatial_log_det = spatial_whitener(
            in_band, self.freedom[0].trace().real / 2
        )
        self.gains: Samples = self.raw_gains @ self.spatial
        self.residual: Samples = self.raw_residual @ self.spatial

    def with_paths(self, paths: Paths) -> "Model":
        return Model(self.dictionary, self.frame, paths, self.background)

    def whitened(self, spectra: Samples) -> Samples:
        """Shape (2P, columns)."""
        return mix(self.whitener, spectra).reshape(-1, spectra.shape[2])

    def part_sums(self, left: Samples, right: Samples) -> Samples:
        """The 2 × 2 blocks on the diagonal of left·rightᴴ, summed over each part of the band."""
        shape = 2, self.dictionary.length, -1
        blocks = left.reshape(shape).swapaxes(0, 1) @ right.conj().reshape(shape).transpose(1, 2, 0)
        return np.asarray(self.background.parts @ blocks.reshape(-1, 4)).reshape(-1, 2, 2)

    def gram(self, vectors: Samples) -> Samples:
        """VᴴQV, for whitened vectors V."""
        return np.asarray(vectors.conj().T @ (vectors - self._filters @ (self._adjoint @ vectors)))

    def log_likelihood(self) -> float:
        log_det = np.linalg.slogdet(self._precision)[1] + np.log(self.paths.power).sum()
        misfit = np.vdot(self._samples @ self.spatial, self.residual).real
        stretch = 2 * len(self._samples) * self._spatial_log_det
        return float(stretch - misfit - self.columns * (log_det + self.background.log_det()))

    def refined(self) -> tuple["Model", float]:
        """One step for every parameter, and about how many nats it gains."""
        paths, dictionary = self.paths, self.dictionary
        by_delay, by_cfo = dictionary.slopes(paths, self.responses)
        moments = self.gains.conj() @ self.gains.T
        each = np.eye(len(paths.user))[:, paths.user != TONE]
        delay_step, delay_gain = self._newton_step(by_delay, moments, each)
        shared = paths.membership()[1:].T.astype(float)
        cfo_step, cfo_gain = self._newton_step(by_cfo, moments, shared)

        most = MAX_DELAY_STEP * dictionary.resolution
        delay = paths.delay + delay_step.clip(-most, most)
        delay = delay.clip(dictionary.delays[0] - 2 * most, dictionary.delays[-1] + 2 * most)
        reach = np.where(paths.user == TONE, np.inf, dictionary.cfo_max + CFO_STEP)
        cfo = (paths.cfo + cfo_step.clip(-MAX_CFO_STEP, MAX_CFO_STEP)).clip(-reach, reach)
        # MacKay's update. A path's share is how far the data fix its gain, from 0 to 1.
        shares = np.maximum(1 - self.covariance.diagonal().real / paths.power, 1e-9)
        power = np.maximum(moments.diagonal().real / self.columns / shares, MIN_POWER)
        power[0] = DC.power[0]

        scatter = self.part_sums(self.residual, self.residual) / self.columns
        background = self.background.refitted(scatter, self.freedom, self.columns)
        moved = paths._replace(delay=delay, cfo=cfo, power=power)
        fall = abs(background.log_det() - self.background.log_det()) / len(self._samples)
        gain = delay_gain + cfo_gain + self.columns * len(self._samples) * fall**2
        return Model(dictionary, self.frame, moved, background), gain

    def _newton_step(self, slopes: Samples, moments: Samples, ties: Floats) -> tuple[Floats, float]:
        """Gauss-Newton. `ties` has a column for each parameter, which marks the paths it moves."""
        slopes = self.whitened(slopes)
        pulls = self.residual @ self.gains.conj().T - self.columns * self._filters
        gradient = (slopes.conj() * pulls).sum(axis=0).real @ ties
        information = ties.T @ (self.gram(slopes) * moments).real @ ties
        information += np.diag(DAMPING * information.diagonal() + 1)
        step = np.linalg.solve(information, gradient)
        return ties @ step, float(step @ gradient)
