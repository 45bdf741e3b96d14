"""One stream's estimator behind every interface: batches of frames in, estimates out."""

import itertools

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.estimation import hot_path
from rx_aue.estimation.calibration.equaliser import Equaliser
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.fused import PowerVariance
from rx_aue.estimation.health.clipping import clipped_frames
from rx_aue.estimation.settings import Settings
from rx_aue.estimation.spatial import SpatialLearner
from rx_aue.estimation.sum_counter import Aperture, SumCounter
from rx_aue.estimation.sums import pilot_correction
from rx_aue.faults import SEARCHING, codes_of
from rx_aue.frontend.batch import Batch


class FrameCounter(SumCounter):
    def __init__(self, settings: Settings) -> None:
        calibration = settings.calibration
        self._clip_level = settings.clip_level or (calibration.clip_level if calibration else None)
        self._pilot = None if tuple(settings.pilot) == (1, 1) else pilot_correction(settings.pilot)
        self._stated_noise_var = settings.corrected_noise_var()
        self._user_power = settings.known_user_power
        super().__init__(settings)

    def reset(self) -> None:
        super().reset()
        self._shape: tuple[int, ...] = ()
        self._equaliser: Equaliser | None = None
        self._spatial: SpatialLearner | None = None
        self._searching = False

    def count(self, batch: Batch) -> list[Estimates]:
        """Estimates for the batch, in parts wherever what holds for its frames changes.

        Raises:
            RxAueError: The batch does not fit the settings. No state has changed.
        """
        settings, shape = self._settings, batch.frames.shape[2:]
        if settings.calibration:
            settings.calibration.check_size(shape[1])
        noise_var = self._stated_noise_var
        if batch.noise_var is not None:
            noise_var = settings.corrected_noise_var(batch.noise_var)

        # Frames that were cut without a lock must not linger in a window, or in what was learned.
        searching = bool(batch.findings) and SEARCHING in codes_of(batch.findings)
        if shape != self._shape or batch.seq < self.next_seq or searching != self._searching:
            self.reset()
            self._shape, self._searching = shape, searching
            if shape[0] > 1 and not settings.calibration:
                self._spatial = SpatialLearner(shape[1])
        equaliser = self._equaliser
        if equaliser is None or equaliser.floor is not batch.floor:
            equaliser = self._equaliser = Equaliser(settings.calibration, batch.floor, *shape)
        if batch.floor:
            noise_var = equaliser.noise_var

        if self._spatial is None:
            return [self._count_part(batch, equaliser, noise_var, None)]
        steps = self._spatial.push(equaliser.apply(batch.frames[:, :1, :1]), noise_var or 0.0)
        return [
            self._count_part(batch.part(start, stop), equaliser, noise_var, steps[start])
            for start, stop in itertools.pairwise([*steps, len(batch.frames)])
        ]

    def _count_part(
        self, batch: Batch, equaliser: Equaliser, noise_var: float | None, fading: float | None
    ) -> Estimates:
        live = equaliser.live_antennas(batch.frames)
        clip_level = self._clip_level or batch.datatype.full_scale
        peaks = hot_path.frame_peaks(live) if clip_level or equaliser.corrects else None
        sums = self._sums(live, equaliser, peaks)
        if noise_var and self._pilot:
            noise_var *= (self._pilot.r1 + self._pilot.r2) / 2
        estimates = self.count_sums(batch.seq, sums, self._aperture_for(noise_var, fading))
        estimates.stream, estimates.findings = batch.stream, batch.findings
        estimates.time_ns, estimates.k_true = batch.time_ns, batch.k_true
        if clip_level and peaks is not None:
            estimates.clipped = clipped_frames(peaks, clip_level, live.real.dtype)
        if batch.preambles is not None:
            estimates.preambles = equaliser.apply(batch.preambles)
        return estimates

    def _sums(self, live: Samples, equaliser: Equaliser, peaks: Floats | None) -> Floats:
        if equaliser.whitening is not None:
            sums = hot_path.frame_sums(equaliser.correct(live))
        else:
            sums = hot_path.frame_sums(live, equaliser.by_column)
        if equaliser.corrects and peaks is not None and not peaks.all():
            sums[peaks == 0] = 0  # less its DC offset, a dropout would pass for a real frame
        if pilot := self._pilot:
            with np.errstate(invalid="ignore", over="ignore"):
                sums[:, :2] *= pilot.r1, pilot.r2
                sums.view(np.complex128)[:, 1] *= pilot.cross
        return sums

    def _aperture_for(self, noise_var: float | None, fading: float | None) -> Aperture:
        length, antennas = self._shape
        if calibration := self._settings.calibration:
            return Aperture(
                antennas,
                noise_var,
                self._user_power,
                calibration.effective_antennas,
                length,
                calibration.effective_samples if calibration.pilot_length == length else None,
                calibration.power_variance_for(length),
            )
        variance = None if fading is None else PowerVariance(fading)
        return Aperture(antennas, noise_var, self._user_power, None, length, None, variance)
