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
from rx_aue.faults import ANTENNA, STATIC, Finding, antennas_of, codes_of
from rx_aue.limits import MAX_COUNT


class Aperture(NamedTuple):
    """What some frames' sums were taken over, and in which units. None is unknown.

    Attributes:
        effective_antennas: How many antennas act independently.
        effective_samples: How many of a symbol's P samples do.
        power_variance: Of one user's received power. Unknown, flat fading is assumed.
        left_out: How many antennas are, where `effective_antennas` does not already tell.
    """

    antennas: int
    noise_var: float | None = None
    user_power: float | None = None
    effective_antennas: float | None = None
    pilot_length: int = 1
    effective_samples: float | None = None
    power_variance: PowerVariance | None = None
    left_out: int = 0

    @property
    def independent_antennas(self) -> float:
        return self.effective_antennas or self.antennas - self.left_out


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
        self._start_afresh()
        self._findings: tuple[Finding, ...] = ()
        self.next_seq = 0

    def _start_afresh(self) -> None:
        window, forget = self._settings.window, self._settings.forget
        self._mean = None if window == 1 and forget is None else RunningMean(window, forget)
        self._learner = learning.Learner()
        self._learner.expect(self._aperture.pilot_length, self._aperture.effective_samples)

    @property
    def _in_doubt(self) -> bool:
        return any(finding.code not in (ANTENNA, STATIC) for finding in self._findings)

    @property
    def notes(self) -> list[str]:
        """Settings that the stream contradicts, though its best count stands."""
        learned = self.learned
        return [learned.warning] if learned and learned.contradicts_cfo_max else []

    @property
    def learned(self) -> learning.Learned | None:
        return learning.describe(
            self._learner,
            self._parameters.columns,
            self._aperture.independent_antennas,
            None if self._in_doubt else self._settings.alpha,  # a fault moves α too
            self._settings.cfo_model,
        )

    def _parameters_for(self, aperture: Aperture) -> Parameters:
        settings, unit = self._settings, aperture.user_power or 1.0
        antennas = aperture.independent_antennas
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

    def count_sums(
        self,
        seq: int,
        sums: Floats,
        aperture: Aperture,
        findings: tuple[Finding, ...] = (),
        spoiled: bool = False,
    ) -> Estimates:
        """`sums` has a row (R1, R2, Re R̃, Im R̃) for each frame from number `seq`.

        Frames that are `spoiled` are counted alone, and leave no trace in the window or the model.
        """
        if seq < self.next_seq:
            self.reset()
        if aperture is not self._aperture:
            unit = self._parameters.user_power
            self._aperture, self._parameters = aperture, self._parameters_for(aperture)
            self._learner.rescale(unit / self._parameters.user_power)
            self._learner.expect(aperture.pilot_length, aperture.effective_samples)
        if findings != self._findings and not spoiled:
            if _leaves_bad_frames_behind(self._findings, findings):
                self._start_afresh()
            self._findings = findings
        count, parameters = len(sums), self._parameters
        self.next_seq = seq + count
        means, looks = sums, None
        if self._mean and not spoiled:
            means, looks = self._mean.push(seq, sums, parameters.columns)

        counts, soft = np.empty((COUNT_ROWS, count), np.int64), np.empty((2, count))
        learner, start, noise_known = self._learner, 0, aperture.noise_var is not None
        learns = noise_known and not spoiled  # without σ² there is nothing to learn
        cfo_steps: list[tuple[int, float | None]] = []
        while start < count:
            if cfo_steps or (learns and count >= learner.frames_left):  # the model will change
                cfo_steps.append((start, learner.common_cfo))
            stop = min(start + learner.frames_left, count) if learns else count
            moments = learner.moments if learns else np.zeros(learning.MOMENTS)
            hot_path.evaluate(
                sums, means, looks, parameters, learner.model, moments, counts, soft, start, stop
            )
            if learns:
                learner.advance(stop - start)
            start = stop
        estimates = Estimates(
            seq,
            aperture.antennas,
            self._schemes[noise_known],
            counts,
            soft if noise_known else None,
            means,
            aperture.noise_var,
            aperture.user_power,
            aperture.effective_antennas,
            looks is not None,
        )
        # Keywords would double the cost of making it, which a lone frame feels.
        estimates.pilot_length, estimates.findings = aperture.pilot_length, findings
        estimates.power_variance, estimates.common_cfo = aperture.power_variance, learner.common_cfo
        if cfo_steps:
            estimates.cfo_steps = tuple(cfo_steps)
        return estimates


def _leaves_bad_frames_behind(before: tuple[Finding, ...], now: tuple[Finding, ...]) -> bool:
    """Frames from a fault that has ended, or been dealt with, must not linger in a window."""
    ended = set(codes_of(before)) - set(codes_of(now))
    return bool(ended - {STATIC, ANTENNA} or set(antennas_of(now)) - set(antennas_of(before)))
