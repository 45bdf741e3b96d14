"""One stream's estimator behind every interface: batches of frames in, estimates out."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.estimation import hot_path
from rx_aue.estimation.calibration.equaliser import Equaliser, Units
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.fused import PowerVariance
from rx_aue.estimation.health.clipping import Rail
from rx_aue.estimation.health.examiner import Verdict
from rx_aue.estimation.health.monitor import Monitor
from rx_aue.estimation.settings import Settings
from rx_aue.estimation.spatial import SpatialLearner, Spread
from rx_aue.estimation.sum_counter import Aperture, SumCounter
from rx_aue.estimation.sums import pilot_correction
from rx_aue.faults import SEARCHING, codes_of
from rx_aue.frontend.batch import Batch, NoiseFloor


class FrameCounter(SumCounter):
    def __init__(self, settings: Settings) -> None:
        calibration = settings.calibration
        self._clip_level = settings.clip_level or (calibration.clip_level if calibration else None)
        self._pilot = None if tuple(settings.pilot) == (1, 1) else pilot_correction(settings.pilot)
        self._stated_noise_var = settings.corrected_noise_var()
        self._user_power = settings.known_user_power
        self._units: Units | None = None
        super().__init__(settings)

    def reset(self) -> None:
        super().reset()
        self._shape: tuple[int, ...] = ()
        self._monitor: Monitor | None = None
        self._rail: Rail | None = None
        self._searching = False

    @property
    def notes(self) -> list[str]:
        rail = self._rail
        return super().notes + ([rail.warning] if rail and rail.warning else [])

    @property
    def _in_doubt(self) -> bool:
        monitor, rail = self._monitor, self._rail
        return super()._in_doubt or bool((monitor and monitor.unsure) or (rail and rail.reached))

    @property
    def correction(self) -> Equaliser | None:
        """That of the latest frame; each `Estimates` has its own too. None before any frame.

        It holds no adopted units, so that what is measured behind it does not feed back.
        """
        return self._correction if self._monitor else None

    def adopt_units(
        self, noise_var: Floats | None, dc_offset: Samples | None, user_power: float | None
    ) -> None:
        """Take measured units, from the next frame on, for whatever nothing else gives.

        They are those of frames that went through `correction`, so the arrays have an entry for
        each of its live antennas. From the first call on, health does not question the units.
        """
        correction = self.correction
        if correction and not self._settings.calibration:
            antennas, share = self._shape[1], self._verdict.share
            noise_var = _for_all_antennas(noise_var, correction.live, antennas, share)
            dc_offset = _for_all_antennas(dc_offset, correction.live, antennas, share**0.5)
        else:
            noise_var = dc_offset = None
        self._units = Units(noise_var, dc_offset, user_power)
        self._user_power = self._settings.known_user_power or user_power
        if self._settings.corrected_noise_var() is None:
            self._stated_noise_var = None if noise_var is None else float(noise_var.mean())
        if self._monitor:
            self._monitor.adopt_units(self._units)
            self._adopt(self._verdict, self._equaliser.floor, afresh=False)
            if self._spatial:
                self._spatial.user_power = self._user_power or 1.0

    def begin(self, batch: Batch) -> Monitor:
        """Start a stream of such frames. `count` does so too, but units need it done before."""
        self.reset()
        if self._units:
            self.adopt_units(None, None, self._units.user_power)
        self._shape = batch.frames.shape[2:]
        monitor = self._monitor = Monitor(self._settings, *self._shape)
        if self._units:
            monitor.adopt_units(self._units)
        self._adopt(monitor.verdict, batch.floor)
        return monitor

    def count(self, batch: Batch) -> list[Estimates]:
        """Estimates for the batch, in parts wherever what holds for its frames changes.

        Raises:
            RxAueError: The batch does not fit the settings. No state has changed.
        """
        settings, shape = self._settings, batch.frames.shape[2:]
        if settings.calibration:
            settings.calibration.check_size(shape[1])
        noise_var = None
        if batch.noise_var is not None:
            noise_var = settings.corrected_noise_var(batch.noise_var)

        monitor = self._monitor
        if monitor is None or shape != self._shape or batch.seq < self.next_seq:
            monitor = self.begin(batch)
        if noise_var is None:
            noise_var = self._stated_noise_var
        # Frames that were cut without a lock say nothing of the array, or of the users.
        searching = bool(batch.findings) and SEARCHING in codes_of(batch.findings)
        if searching != self._searching or batch.floor is not self._equaliser.floor:
            self._adopt(self._verdict, batch.floor, afresh=searching != self._searching)
            self._searching = searching
        verdicts = None if searching else monitor.watch(batch.frames, noise_var, batch.floor)
        if not verdicts:
            return self._count_alike(batch, noise_var)

        parts = []
        for start, stop in itertools.pairwise([0, *verdicts, len(batch.frames)]):
            if start:
                verdict = verdicts[start]
                self._adopt(verdict, batch.floor, afresh=verdict.left_out != self._verdict.left_out)
            if start < stop:
                parts += self._count_alike(batch.part(start, stop), noise_var)
        return parts

    def _adopt(self, verdict: Verdict, floor: NoiseFloor | None, *, afresh: bool = True) -> None:
        calibration, (length, antennas) = self._settings.calibration, self._shape
        self._verdict = verdict
        self._made_for: object = None  # the arguments that gave `_last_aperture`
        layout = calibration, floor, length, antennas, verdict.left_out, verdict.share
        self._equaliser = self._correction = Equaliser(*layout)
        if self._units and not (calibration or floor):
            self._equaliser = Equaliser(*layout, self._units)
        if afresh:
            learns = length > 1 and not calibration
            self._spatial = (
                SpatialLearner(self._equaliser.antennas, self._user_power or 1.0)
                if learns
                else None
            )

    def _count_alike(self, batch: Batch, stated_noise_var: float | None) -> list[Estimates]:
        """For frames that share one verdict."""
        noise_var = self._equaliser.noise_var(stated_noise_var)
        if self._spatial is None:
            return [self._count_part(batch, noise_var, None)]
        steps = self._spatial.push(batch.frames, self._equaliser, noise_var or 0.0)
        return [
            self._count_part(batch.part(start, stop), noise_var, steps[start])
            for start, stop in itertools.pairwise([*steps, len(batch.frames)])
        ]

    def _count_part(
        self, batch: Batch, noise_var: float | None, spread: Spread | None
    ) -> Estimates:
        equaliser, rail = self._equaliser, self._rail
        if rail is None or rail.datatype is not batch.datatype:
            rail = self._rail = Rail(self._clip_level, batch.datatype)
        live = equaliser.live_antennas(batch.frames)
        peaks = hot_path.frame_peaks(live) if rail.level or equaliser.corrects else None
        plain = not (equaliser.corrects or self._pilot)
        sums = hot_path.frame_sums(live) if plain else self._corrected_sums(live, peaks)
        if self._made_for != (noise_var, spread):
            self._made_for = noise_var, spread
            self._last_aperture = self._aperture_for(noise_var, spread)
        aperture = self._last_aperture
        if self._verdict.still:
            fresh, steady = aperture.power_variance or PowerVariance()
            still = PowerVariance(0.0, steady + (fresh or 1 / aperture.independent_antennas))
            aperture = aperture._replace(power_variance=still)
        estimates = self.count_sums(
            batch.seq, sums, aperture, batch.findings + self._verdict.findings
        )
        estimates.stream, estimates.correction = batch.stream, self._correction
        estimates.time_ns, estimates.k_true = batch.time_ns, batch.k_true
        if rail.level and peaks is not None:
            estimates.clipped = rail.clipped(peaks, live.real.dtype)
        if batch.preambles is not None:
            estimates.preambles = equaliser.apply(batch.preambles)
        return estimates

    def _corrected_sums(self, live: Samples, peaks: Floats | None) -> Floats:
        equaliser = self._equaliser
        if equaliser.whitening is not None:
            sums = hot_path.frame_sums(equaliser.correct(live))
        else:
            sums = hot_path.frame_sums(live, equaliser.by_column)
        if equaliser.tone:
            sums.view(np.complex128)[:, 1] -= equaliser.tone
        if equaliser.corrects and peaks is not None and not peaks.all():
            sums[peaks == 0] = 0  # less its DC offset, a dropout would pass for a real frame
        if pilot := self._pilot:
            with np.errstate(invalid="ignore", over="ignore"):
                sums[:, :2] *= pilot.r1, pilot.r2
                sums.view(np.complex128)[:, 1] *= pilot.cross
        return sums

    def _aperture_for(self, noise_var: float | None, spread: Spread | None) -> Aperture:
        (length, antennas), left_out = self._shape, len(self._verdict.left_out)
        calibration, power = self._settings.calibration, self._user_power
        if noise_var and self._pilot:
            noise_var *= (self._pilot.r1 + self._pilot.r2) / 2
        if not calibration:
            variance = PowerVariance(spread.fading) if spread else None
            samples = spread.samples if spread else None
            return Aperture(antennas, noise_var, power, None, length, samples, variance, left_out)
        effective = calibration.effective_antennas
        samples = calibration.effective_samples if calibration.pilot_length == length else None
        variance = calibration.power_variance_for(length)
        if left_out:
            effective = self._equaliser.effective_antennas
            lost = max(1 / effective - 1 / calibration.effective_antennas, 0.0)
            if variance and calibration.static:
                variance = variance._replace(steady=variance.steady + lost)
            elif variance:
                variance = variance._replace(fresh=variance.fresh + lost)
        return Aperture(antennas, noise_var, power, effective, length, samples, variance)


def _for_all_antennas(
    values: NDArray[Any] | None, live: Integers, antennas: int, scale: float
) -> NDArray[Any] | None:
    """Undo a correction. Antennas that it left out get the others' mean."""
    if values is None or len(values) != len(live) or not np.isfinite(values).all():
        return None
    raw = np.full(antennas, values.mean())
    raw[live] = values
    return raw * scale
