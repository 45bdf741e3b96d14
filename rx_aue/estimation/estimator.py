"""One stream's estimator: frames in, counts out."""

import operator

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.arrays import Floats, Samples
from rx_aue.errors import check_integer
from rx_aue.estimation import hot_path, learning
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.health.clipping import clipped_frames
from rx_aue.estimation.schemes import COUNT_ROWS, available_schemes
from rx_aue.estimation.settings import Settings
from rx_aue.estimation.sums import as_frames, pilot_correction
from rx_aue.estimation.windows import RunningMean
from rx_aue.limits import MAX_COUNT, MAX_SEQ


class Estimator:
    """Keeps one stream's running sums. How the stream is cut into batches changes nothing.

    >>> estimator = Estimator(Settings(noise_var=0.1, cfo_max=0.15, window=10))
    >>> estimator.update(frames).k["eig_sum"]  # doctest: +SKIP
    """

    def __init__(self, settings: Settings | None = None) -> None:
        self._settings = settings = settings or Settings()
        self._user_power, self._clip_level = settings.known_user_power, settings.clip_level
        self._max_users = float(settings.max_users or MAX_COUNT)
        self._abs_alpha = abs(settings.alpha or 1.0)
        self._pilot = None if tuple(settings.pilot) == (1, 1) else pilot_correction(settings.pilot)
        self._noise_var = self._noise_in_sums(None)
        self._effective_antennas: float | None = None
        if calibration := settings.calibration:
            self._clip_level = self._clip_level or calibration.clip_level
            self._effective_antennas = calibration.effective_antennas
        self._schemes = [
            available_schemes(noise_known=known, cfo_known=settings.cfo_max is not None)
            for known in (False, True)
        ]
        self.reset()

    def reset(self) -> None:
        """Forget the stream, as a restart does."""
        window, forget = self._settings.window, self._settings.forget
        self._mean = None if window == 1 and forget is None else RunningMean(window, forget)
        self._learner = learning.Learner()
        self._next_seq = self._antennas = 0
        self._independent_antennas = 1.0

    @property
    def learned(self) -> learning.Learned | None:
        """What `fused` has learned so far, or None while it has too little to go on."""
        return learning.describe(
            self._learner.model,
            self._independent_antennas,
            self._settings.alpha,
            self._settings.cfo_model,
        )

    def update(
        self,
        frames: ArrayLike,
        *,
        seq: int | None = None,
        noise_var: float | None = None,
    ) -> Estimates:
        """Count the users in one frame of shape (2, M), or a batch of shape (frames, 2, M).

        Args:
            frames: Complex pilot samples.
            seq: The first frame's number; by default the next one. A jump forward is a gap.
                A jump back, or another M, restarts the stream.
            noise_var: Overrides the settings' σ² for these frames.

        Raises:
            InputError: The frames have the wrong shape or type. No state has changed.
        """
        samples = as_frames(frames)
        if seq is not None:
            check_integer("seq", seq, 0, MAX_SEQ)
        first = self._next_seq if seq is None else operator.index(seq)
        return self._update_frames(samples, first, noise_var, None)

    def _update_frames(
        self, samples: Samples, seq: int, noise_var: float | None, full_scale: float | None
    ) -> Estimates:
        """For callers that have checked their input: C-ordered frames, and a valid number."""
        antennas = samples.shape[2]
        noise_var = self._noise_var if noise_var is None else self._noise_in_sums(noise_var)

        calibration = self._settings.calibration
        if calibration:
            samples = calibration.live_antennas(samples)
        clip_level = self._clip_level or full_scale
        clipped = clipped_frames(samples, clip_level) if clip_level else None
        sums = hot_path.frame_sums(calibration.correct(samples) if calibration else samples)
        if self._pilot:
            with np.errstate(invalid="ignore", over="ignore"):
                sums[:, :2] *= self._pilot[:2]
                sums.view(np.complex128)[:, 1] *= self._pilot[2]

        if antennas != self._antennas and self._antennas:
            self.reset()
        estimates = self._update_sums(
            sums, seq, antennas, self._effective_antennas, noise_var, self._user_power
        )
        estimates.clipped = clipped
        return estimates

    def _noise_in_sums(self, override: float | None) -> float | None:
        noise_var = self._settings.corrected_noise_var(override)
        if noise_var and self._pilot:
            return noise_var * (self._pilot[0] + self._pilot[1]) / 2
        return noise_var

    def _update_sums(
        self,
        sums: Floats,
        seq: int,
        antennas: int,
        effective_antennas: float | None,
        noise_var: float | None,
        user_power: float | None,
    ) -> Estimates:
        """The part after the three sums, which the combiner shares. M may vary here."""
        if seq < self._next_seq:
            self.reset()
        count = len(sums)
        self._next_seq, self._antennas = seq + count, antennas
        self._independent_antennas = independent = effective_antennas or antennas
        means, looks = self._mean.push(seq, sums, independent) if self._mean else (sums, None)

        unit = user_power or 1.0
        parameters = unit, (noise_var or 0.0) / unit, self._abs_alpha, self._max_users, independent
        counts, soft = np.empty((COUNT_ROWS, count), np.int64), np.empty((2, count))
        learner, start, noise_known = self._learner, 0, noise_var is not None
        while start < count:
            # Without σ² there is nothing to learn, and the moments are thrown away.
            stop = min(start + learner.frames_left, count) if noise_known else count
            moments = learner.moments if noise_known else np.zeros(learning.MOMENTS)
            hot_path.evaluate(
                sums, means, looks, parameters, learner.model, moments, counts, soft, start, stop
            )
            if noise_known:
                learner.advance(stop - start)
            start = stop
        return Estimates(
            seq,
            antennas,
            self._schemes[noise_known],
            counts,
            soft if noise_known else None,
            means,
            noise_var,
            user_power,
            effective_antennas,
            looks is not None,
        )
