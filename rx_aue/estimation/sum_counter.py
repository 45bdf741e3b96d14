"""From each frame's three sums to its counts: what a receiver and a combiner share."""

from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats
from rx_aue.estimation import hot_path, learning
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.fused import PowerVariance
from rx_aue.estimation.schemes import COUNT_ROWS, Parameters, available_schemes
from rx_aue.estimation.settings import Settings
from rx_aue.estimation.windows import RunningMean
from rx_aue.limits import MAX_COUNT


class Aperture(NamedTuple):
    """What some frames' sums were taken over, and in which units. None is unknown.

    Attributes:
        effective_antennas: How many antennas act independently.
        effective_samples: How many of a symbol's P samples do.
        power_variance: Of one user's received power. Unknown, flat fading is assumed.
    """

    antennas: int
    noise_var: float | None = None
    user_power: float | None = None
    effective_antennas: float | None = None
    pilot_length: int = 1
    effective_samples: float | None = None
    power_variance: PowerVariance | None = None


class SumCounter:
    """One stream's window and what it has learned. The aperture may change from call to call.

    Attributes:
        next_seq: The number after that of the last frame.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._schemes = [
            available_schemes(noise_known=known, cfo_known=settings.cfo_max is not None)
            for known in (False, True)
        ]
        self._aperture = Aperture(1)
        self._parameters = self._parameters_for(self._aperture)
        self.reset()

    def reset(self) -> None:
        """Forget the stream."""
        window, forget = self._settings.window, self._settings.forget
        self._mean = None if window == 1 and forget is None else RunningMean(window, forget)
        self._learner = learning.Learner()
        self.next_seq = 0

    @property
    def learned(self) -> learning.Learned | None:
        return learning.describe(
            self._learner.model,
            self._parameters.columns,
            self._aperture.effective_antennas or self._aperture.antennas,
            self._settings.alpha,
            self._settings.cfo_model,
        )

    def _parameters_for(self, aperture: Aperture) -> Parameters:
        settings, unit = self._settings, aperture.user_power or 1.0
        antennas = aperture.effective_antennas or aperture.antennas
        variance = aperture.power_variance or PowerVariance.of_fading(
            antennas, aperture.pilot_length
        )
        variance = variance.with_power_error(settings.power_error_db, antennas)
        return Parameters(
            user_power=unit,
            noise_var=(aperture.noise_var or 0.0) / unit,
            abs_alpha=abs(settings.alpha or 1.0),
            max_users=float(settings.max_users or MAX_COUNT),
            columns=antennas * (aperture.effective_samples or aperture.pilot_length),
            fresh_variance=variance.fresh,
            steady_variance=variance.steady,
        )

    def count_sums(self, seq: int, sums: Floats, aperture: Aperture) -> Estimates:
        """`sums` has a row (R1, R2, Re R̃, Im R̃) for each frame from number `seq`."""
        if seq < self.next_seq:
            self.reset()
        if aperture != self._aperture:
            self._aperture, self._parameters = aperture, self._parameters_for(aperture)
        count, parameters = len(sums), self._parameters
        self.next_seq = seq + count
        means, looks = sums, None
        if self._mean:
            means, looks = self._mean.push(seq, sums, parameters.columns)

        counts, soft = np.empty((COUNT_ROWS, count), np.int64), np.empty((2, count))
        learner, start, noise_known = self._learner, 0, aperture.noise_var is not None
        while start < count:
            # Without σ² there is nothing to learn, and the moments are thrown away.
            stop = min(start + learner.frames_left, count) if noise_known else count
            moments = learner.moments if noise_known else np.zeros(learning.MOMENTS)
            hot_path.evaluate(
                sums, means, looks, parameters, learner.model, moments, counts, soft, start, stop
            )
            if noise_known:
                learner.advance(stop - start, long_pilots=aperture.pilot_length > 1)
            start = stop
        return Estimates(
            seq,
            aperture.antennas,
            self._schemes[noise_known],
            counts,
            soft if noise_known else None,
            means,
            noise_var=aperture.noise_var,
            user_power=aperture.user_power,
            effective_antennas=aperture.effective_antennas,
            averaged=looks is not None,
            pilot_length=aperture.pilot_length,
            power_variance=aperture.power_variance,
            common_cfo=learner.common_cfo,
        )
