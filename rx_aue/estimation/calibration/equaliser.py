"""The correction in force: a calibration's, with the DC offsets and noise of a measured floor."""

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.sums import ColumnCorrection
from rx_aue.frontend.batch import NoiseFloor


class Equaliser:
    """Attributes:
    corrects: Whether it changes any sample.
    by_column: All but the whitening, for each of a symbol's P × M live columns.
    noise_var: The floor's mean noise variance after correction.
    """

    def __init__(
        self,
        calibration: Calibration | None,
        floor: NoiseFloor | None,
        pilot_length: int,
        antennas: int,
    ) -> None:
        self.floor, self.corrects = floor, bool(calibration or floor)
        self.whitening = calibration.whitening if calibration else None
        self._live = calibration.live if calibration and calibration.dead else None
        live = slice(None) if self._live is None else self._live
        self._scale = calibration.gain[live] ** -0.5 if calibration else np.ones(antennas)
        source = floor or calibration
        self._dc_offset = source.dc_offset[live] if source else np.zeros(antennas, np.complex128)
        self.by_column: ColumnCorrection | None = None
        if self.corrects:
            self.by_column = ColumnCorrection.of(self._dc_offset, self._scale, pilot_length)
        self.noise_var: float | None = None
        if floor:
            weights = 1.0 if self.whitening is None else (np.abs(self.whitening) ** 2).sum(axis=1)
            self.noise_var = float(np.mean(floor.noise_var[live] * self._scale**2 * weights))

    def live_antennas(self, samples: Samples) -> Samples:
        """Drop the antennas that are left out from the last axis."""
        return samples if self._live is None else samples.take(self._live, axis=-1)

    def correct(self, live: Samples) -> Samples:
        """Correct the live antennas' samples. O(M) a sample time, or O(M²) with whitening."""
        with np.errstate(invalid="ignore", over="ignore"):
            corrected: Samples = np.subtract(live, self._dc_offset, order="C")
            corrected *= self._scale
            if self.whitening is None:
                return corrected
            return (corrected.reshape(-1, live.shape[-1]) @ self.whitening).reshape(live.shape)

    def apply(self, frames: Samples) -> Samples:
        """Both steps, for frames of any shape. One that is all zeros stays so."""
        if not self.corrects:
            return frames
        live = self.live_antennas(frames)
        corrected = self.correct(live)
        corrected[~live.reshape(len(live), -1).any(axis=1)] = 0
        return corrected
