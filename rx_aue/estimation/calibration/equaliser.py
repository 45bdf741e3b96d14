"""The correction in force: a calibration's, with a measured floor, less any faulty antennas."""

import copy
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.sums import ColumnCorrection
from rx_aue.frontend.batch import NoiseFloor


class Units(NamedTuple):
    """What identification has measured, for every antenna of the raw frames. None is unknown."""

    noise_var: Floats | None = None
    dc_offset: Samples | None = None
    user_power: float | None = None


class Equaliser:
    """A whitening fits only the whole array, so it rests while antennas are left out.

    Args:
        left_out: Besides the calibration's dead antennas.
        share: The mean gain of those that remain, where no calibration levels them.

    Attributes:
        live: The numbers of the antennas that are used.
        antennas: How many those are.
        effective_antennas: How many of those act independently, as far as is known.
        scale: What each one's samples are multiplied by.
        corrects: Whether it changes any sample.
        by_column: All but the whitening, for each of a symbol's P × M live columns.
        tone, antenna_tone: What a tone in the floor adds to R̃, and to each antenna's after `level`.
    """

    def __init__(
        self,
        calibration: Calibration | None,
        floor: NoiseFloor | None,
        pilot_length: int,
        antennas: int,
        left_out: tuple[int, ...] = (),
        share: float = 1.0,
    ) -> None:
        self.floor, self.corrects = floor, bool(calibration or floor or left_out)
        self._pilot_length, self._measured = pilot_length, bool(calibration or floor)
        self.whitening = calibration.whitening if calibration and not left_out else None
        live = calibration.live if calibration else np.arange(antennas)
        live = np.setdiff1d(live, left_out) if left_out else live
        self.live: Integers = live
        self.antennas, self._live = len(live), live if len(live) < antennas else None
        self.scale = (calibration.gain[live] if calibration else np.full(len(live), share)) ** -0.5
        self.effective_antennas = _effective(calibration, live) if calibration else len(live)
        source = floor or calibration
        self._dc_offset = source.dc_offset[live] if source else np.zeros(len(live), np.complex128)
        self.by_column: ColumnCorrection | None = None
        if self.corrects:
            self.by_column = ColumnCorrection.of(self._dc_offset, self.scale, pilot_length)

        # Each antenna's noise: as measured, or else for each unit of the settings' σ².
        self._noise = self.scale**2
        if floor:
            self._noise *= floor.noise_var[live]
        elif calibration and calibration.noise_var:
            self._noise *= calibration.antenna_noise_var[live] / calibration.noise_var
        weights = 1.0 if self.whitening is None else (np.abs(self.whitening) ** 2).sum(axis=1)
        self._mean_noise = float(np.mean(self._noise * weights)) if floor or left_out else 1.0
        self.antenna_tone: Samples | None = None
        self.tone = 0j
        if floor:
            tone = np.zeros(len(live), complex) if floor.tone is None else floor.tone[live]
            self.antenna_tone = tone * self.scale**2
            self.tone = complex(np.mean(self.antenna_tone * weights))

    def with_units(self, units: Units | None) -> "Equaliser":
        """These stand in where there is neither a calibration nor a floor."""
        if units is None or self._measured:
            return self
        other = copy.copy(self)
        other._take(units)  # noqa: SLF001
        return other

    def _take(self, units: Units) -> None:
        if units.dc_offset is not None:
            self.corrects, self._dc_offset = True, units.dc_offset[self.live]
            self.by_column = ColumnCorrection.of(self._dc_offset, self.scale, self._pilot_length)
        if units.noise_var is not None and (total := units.noise_var.sum()):
            self._noise = self._noise * units.noise_var[self.live] * (len(units.noise_var) / total)
            self._mean_noise = float(self._noise.mean()) if self._live is not None else 1.0

    def noise_var(self, stated: float | None) -> float | None:
        """σ² after correction: the floor's, or else from `Settings.corrected_noise_var`."""
        return self._mean_noise if self.floor else stated and stated * self._mean_noise

    def antenna_noise(self, stated: float | None) -> Floats | None:
        """The same for each live antenna, after `level`."""
        return self._noise if self.floor else None if stated is None else stated * self._noise

    def live_antennas(self, samples: Samples) -> Samples:
        """Drop the antennas that are left out from the last axis."""
        return samples if self._live is None else samples.take(self._live, axis=-1)

    def level(self, live: Samples) -> Samples:
        """Take off each live antenna's DC offset, and even out the gains."""
        with np.errstate(invalid="ignore", over="ignore"):
            levelled: Samples = np.subtract(live, self._dc_offset, order="C")
            levelled *= self.scale
        return levelled

    def correct(self, live: Samples) -> Samples:
        """Level, and then whiten. O(M) a sample time, or O(M²) with whitening."""
        levelled = self.level(live)
        if self.whitening is None:
            return levelled
        with np.errstate(invalid="ignore", over="ignore"):
            return (levelled.reshape(-1, live.shape[-1]) @ self.whitening).reshape(live.shape)

    def apply(self, frames: Samples) -> Samples:
        """Every step, for frames of any shape. One that is all zeros stays so."""
        if not self.corrects:
            return frames
        live = self.live_antennas(frames)
        corrected = self.correct(live)
        corrected[~live.reshape(len(live), -1).any(axis=1)] = 0
        return corrected


def _effective(calibration: Calibration, live: Integers) -> float:
    if len(live) == len(calibration.live):
        return calibration.effective_antennas
    kept = np.isin(calibration.live, live)
    effective = calibration.effective_antennas * float(kept.mean())
    if calibration.whitening is not None:  # it is near the inverse root of the covariance
        root = np.linalg.pinv(calibration.whitening)[kept]
        covariance = root @ root.conj().T
        norm = np.linalg.norm(covariance) + 1e-300
        effective = min(effective, float(np.trace(covariance).real / norm) ** 2)
    return max(effective, 1.0)
