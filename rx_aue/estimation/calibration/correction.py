"""What was measured about an array, and how it corrects samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.errors import InputError
from rx_aue.estimation.fused import PowerVariance


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration:
    """Made by `calibrate` or `load_calibration`. Powers are in the samples' units squared.

    Attributes:
        dc_offset: Each antenna's mean with no users.
        antenna_noise_var: Each antenna's noise variance.
        gain: One user's power on each antenna, relative to `user_power`.
        dead: Antennas that hear no user. They are left out.
        clipping: Antennas that sat at the converter's rail in the reference capture.
        whitening: A matrix W over the live antennas: an equalised row y becomes y @ W.
        user_power: One user's power on one antenna after correction.
        noise_var: The mean noise variance after correction.
        effective_antennas: How many antennas act independently after correction.
        clip_level: The rail, if the reference capture showed one.
        warnings: What was doubtful about the captures.
        pilot_length: P in the reference capture.
        effective_samples: How many of those P samples act independently, if P is above 1.
        power_variance: The relative variance of one user's received power, if it was measured.
        static: The channels do not change, so the gains are all 1.
    """

    dc_offset: Samples
    antenna_noise_var: Floats
    gain: Floats
    user_power: float
    noise_var: float
    effective_antennas: float
    dead: tuple[int, ...] = ()
    clipping: tuple[int, ...] = ()
    whitening: Samples | None = None
    clip_level: float | None = None
    warnings: tuple[str, ...] = ()
    pilot_length: int = 1
    effective_samples: float | None = None
    power_variance: PowerVariance | None = None
    static: bool = False

    @property
    def antennas(self) -> int:
        return len(self.gain)

    @cached_property
    def live(self) -> Integers:
        return np.setdiff1d(np.arange(self.antennas), self.dead)

    @cached_property
    def _equaliser(self) -> Floats:
        return self.gain[self.live] ** -0.5

    @cached_property
    def noise_scale(self) -> float:
        """What the correction does to a noise variance that is given for raw samples."""
        raw = float(self.antenna_noise_var[self.live].mean())
        return self.noise_var / raw if raw else 1.0

    def power_variance_for(self, pilot_length: int) -> PowerVariance | None:
        """Only the steady part carries over between long pilots and those of one sample."""
        if self.power_variance and (pilot_length > 1) != (self.pilot_length > 1):
            fading = PowerVariance.of_fading(self.effective_antennas, pilot_length)
            return fading._replace(steady=self.power_variance.steady)
        return self.power_variance

    def check_size(self, antennas: int) -> None:
        if antennas != self.antennas:
            raise InputError(
                f"the calibration is for {self.antennas} antennas, but the frames have "
                f"{antennas}; calibrate this array"
            )

    def live_antennas(self, samples: Samples) -> Samples:
        """Drop the dead antennas from the last axis."""
        self.check_size(samples.shape[-1])
        return samples.take(self.live, axis=-1) if self.dead else samples

    def correct(self, live: Samples) -> Samples:
        """Correct the live antennas' samples, shape (frames, symbols, antennas).

        O(M) a frame, or O(M²) with whitening.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            corrected: Samples = np.subtract(live, self.dc_offset[self.live], order="C")
            corrected *= self._equaliser
            if self.whitening is not None:
                rows = corrected.reshape(-1, corrected.shape[-1])
                corrected = (rows @ self.whitening).reshape(corrected.shape)
        # Less its DC offset, a dropout would pass for a real frame.
        for frame in np.flatnonzero(live[:, 0, 0] == 0):
            if not live[frame].any():
                corrected[frame] = 0
        return corrected
