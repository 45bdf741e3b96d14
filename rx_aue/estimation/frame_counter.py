"""One stream's estimator behind every interface: batches of frames in, estimates out."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.estimation import hot_path
from rx_aue.estimation.calibration.equaliser import Equaliser, Units
from rx_aue.estimation.clipping import Rail
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.fused import PowerVariance
from rx_aue.estimation.health.monitor import Monitor
from rx_aue.estimation.health.status import Status
from rx_aue.estimation.settings import Settings
from rx_aue.estimation.spatial import SpatialLearner, Spread
from rx_aue.estimation.sum_counter import Aperture, SumCounter
from rx_aue.estimation.sums import pilot_correction
from rx_aue.faults import SEARCHING, codes_of
from rx_aue.frontend.batch import Batch, NoiseFloor

_RECOUNTED_FRAMES = 4096
"""When other antennas are left out, the sums ahead are lost. Short batches bound that loss."""


class FrameCounter(SumCounter):
    _status: Status
    _correction: Equaliser
    _equaliser: Equaliser  # the same, with any adopted units

    def __init__(self, settings: Settings) -> None:
        calibration = settings.calibration
        self._clip_level = settings.clip_level or (calibration.clip_level if calibration else None)
        self._pilot = None if tuple(settings.pilot) == (1, 1) else pilot_correction(settings.pilot)
        self._stated_noise_var = settings.corrected_noise_var()
        self._user_power = settings.known_user_power
        self._units: Units | None = None
        self._power_variance: PowerVariance | None = None
        super().__init__(settings)

    def reset(self) -> None:
        super().reset()
        self._shape: tuple[int, ...] = ()
        self._monitor: Monitor | None = None
        self._rail: Rail | None = None
        self._spatial: SpatialLearner | None = None
        self._given_noise_var: float | None = None
        self._made_for: object = None  # what gave `_next_aperture`; None once the units change
        self._searching = False

    @property
    def notes(self) -> list[str]:
        rail = self._rail
        return super().notes + ([rail.warning] if rail and rail.warning else [])

    @property
    def _in_doubt(self) -> bool:
        monitor, rail = self._monitor, self._rail
        return super()._in_doubt or bool(
            (monitor and monitor.checks.unsure) or (rail and rail.reached)
        )

    @property
    def correction(self) -> Equaliser | None:
        """That of the latest frame; each `Estimates` has its own too. None before any frame.

        It holds no adopted units, so that what is measured behind it does not feed back.
        """
        return self._correction if self._monitor else None

    def adopt_units(
        self,
        noise_var: Floats | None,
        dc_offset: Samples | None,
        user_power: float | None,
        power_variance: PowerVariance | None = None,
    ) -> None:
        """Take measured units, from the next frame on, for whatever nothing else gives.

        They are those of frames that went through `correction`, so the arrays have an entry for
        each of its live antennas. From the first call on, health does not question the units.
        """
        correction = self.correction
        if correction and not self._settings.calibration:
            antennas, share = self._shape[1], self._status.share
            noise_var = _for_all_antennas(noise_var, correction.live, antennas, share)
            dc_offset = _for_all_antennas(dc_offset, correction.live, antennas, share**0.5)
        else:
            noise_var = dc_offset = None
        self._units, self._power_variance = Units(noise_var, dc_offset, user_power), power_variance
        self._user_power = self._settings.known_user_power or user_power
        if self._settings.corrected_noise_var() is None:
            self._stated_noise_var = None if noise_var is None else float(noise_var.mean())
        if self._monitor:
            self._monitor.adopt_units(self._units)
            self._equaliser, self._made_for = self._correction.with_units(self._units), None
            if self._spatial:
                self._spatial.user_power = self._user_power or 1.0

    def begin(self, batch: Batch) -> Monitor:
        """Start a stream of such frames. `count` does so too, but units need it done before."""
        calibration, (length, antennas) = self._settings.calibration, batch.frames.shape[2:]
        if calibration:
            calibration.check_size(antennas)
        self.reset()
        if self._units:
            self.adopt_units(None, None, self._units.user_power)
        self._shape = length, antennas
        monitor = self._monitor = Monitor(self._settings, length, antennas)
        if self._units:
            monitor.adopt_units(self._units)
        self._correct_for(monitor.checks.status, batch.floor, afresh=True)
        return monitor

    def count(self, batch: Batch) -> list[Estimates]:
        """Estimates for the batch, in parts wherever what holds for its frames changes.

        Raises:
            RxAueError: The batch does not fit the settings. No state has changed.
        """
        frames, monitor, given = batch.frames, self._monitor, batch.noise_var
        noise_var = None if given is None else self._settings.corrected_noise_var(given)
        if monitor is None or frames.shape[2:] != self._shape or batch.seq < self.next_seq:
            monitor = self.begin(batch)
        # Frames that were cut without a lock say nothing of the array, or of the users.
        searching = bool(batch.findings) and SEARCHING in codes_of(batch.findings)
        if searching != self._searching or batch.floor is not self._equaliser.floor:
            self._correct_for(self._status, batch.floor, afresh=searching != self._searching)
            self._searching = searching
        if noise_var is None:
            noise_var = self._stated_noise_var
        if self._made_for is None or noise_var != self._given_noise_var:
            self._take_noise(noise_var, monitor)
        equaliser, rail = self._equaliser, self._rail
        if rail is None or rail.datatype is not batch.datatype:
            rail = self._rail = Rail(self._clip_level, batch.datatype)

        if equaliser.corrects or self._pilot:
            live = equaliser.live_antennas(frames)
            peaks = hot_path.frame_peaks(live) if rail.level or equaliser.corrects else None
            sums = self._corrected_sums(live, peaks)
        else:
            peaks = hot_path.frame_peaks(frames) if rail.level else None
            sums = hot_path.frame_sums(frames)
        if searching:
            runs = [(len(frames), self._status)]
        else:
            runs = monitor.watch(frames, sums, noise_var, batch.floor)

        parts, start = [], 0
        spreads = self._cut_at_spreads(frames, runs) if self._spatial else None
        for stop, status in runs:
            spread = spreads[stop] if spreads else None
            whole = stop - start == len(frames)
            part = batch if whole else batch.part(start, stop)
            if self._made_for != (spread, status.static):
                self._made_for = spread, status.static
                self._next_aperture = self._aperture_for(spread, status.static)
            findings = batch.findings + status.findings
            own = sums if whole else sums[start:stop]
            estimates = self.count_sums(
                part.seq, own, self._next_aperture, findings, status.spoiled
            )
            estimates.stream, estimates.correction = batch.stream, self._correction
            estimates.time_ns, estimates.k_true = part.time_ns, part.k_true
            if rail.level and peaks is not None:
                estimates.clipped = rail.clipped(peaks[start:stop], frames.real.dtype)
            if part.preambles is not None:
                estimates.preambles = equaliser.apply(part.preambles)
            parts.append(estimates)
            start = stop

        status, before = monitor.checks.status, self._status
        self._status = status
        if status.left_out != before.left_out:
            self._correct_for(status, batch.floor, afresh=True)
        if start < len(frames):
            for rest in batch.part(start, len(frames)).split(_RECOUNTED_FRAMES):
                parts += self.count(rest)
        return parts

    def _correct_for(self, status: Status, floor: NoiseFloor | None, *, afresh: bool) -> None:
        calibration, (length, antennas) = self._settings.calibration, self._shape
        self._status, self._made_for = status, None
        correction = Equaliser(calibration, floor, length, antennas, status.left_out, status.share)
        self._correction, self._equaliser = correction, correction.with_units(self._units)
        if afresh and length > 1 and not calibration:
            self._spatial = SpatialLearner(self._equaliser.antennas, self._user_power or 1.0)

    def _take_noise(self, given: float | None, monitor: Monitor) -> None:
        self._given_noise_var, self._made_for = given, ()
        self._noise_var = noise_var = self._equaliser.noise_var(given)
        if noise_var and self._pilot:
            self._noise_var = noise_var * (self._pilot.r1 + self._pilot.r2) / 2
        if monitor.traffic:
            identified = self._units is not None
            monitor.traffic.expect(self._equaliser, self._noise_var, self._user_power, identified)

    def _cut_at_spreads(self, frames: Samples, runs: list[tuple[int, Status]]) -> dict[int, Spread]:
        """Cut `runs` again wherever the spread changes, and return it by each run's end."""
        spatial, start, cut = self._spatial, 0, []
        spreads: dict[int, Spread] = {}
        assert spatial
        noise_var = self._equaliser.noise_var(self._given_noise_var) or 0.0
        for stop, status in runs:
            taught = frames[start : start if status.spoiled else stop]
            steps = spatial.push(taught, self._equaliser, noise_var)
            for at, spread in steps.items():
                if at:
                    cut.append((start + at, status))
                    spreads[start + at] = spreads[stop]
                spreads[stop] = spread
            cut.append((stop, status))
            start = stop
        runs[:] = cut
        return spreads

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

    def _aperture_for(self, spread: Spread | None, static: bool) -> Aperture:
        aperture = self._fading_aperture(spread)
        if not static:
            return aperture
        fresh, steady = aperture.power_variance or PowerVariance()
        steady += fresh or 1 / aperture.independent_antennas
        return aperture._replace(power_variance=PowerVariance(0.0, steady))

    def _fading_aperture(self, spread: Spread | None) -> Aperture:
        (length, antennas), left_out = self._shape, len(self._status.left_out)
        calibration = self._settings.calibration
        power, noise_var = self._user_power, self._noise_var
        if not calibration:
            variance = self._power_variance or (spread and PowerVariance(spread.fading))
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
    if len(live) == antennas:
        return values
    raw = np.full(antennas, values.mean())
    raw[live] = values
    return np.asarray(raw * scale)
