"""A CFO-aware activity detector that takes the receiver's count as a hint, never as a quota."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.arrays import Samples
from rx_aue.detection.hints import CountHint, count_hints
from rx_aue.detection.likelihood import CovarianceFit
from rx_aue.detection.signatures import as_signatures
from rx_aue.errors import InputError, SettingsError, check_integer, check_number
from rx_aue.estimation.settings import Settings
from rx_aue.estimation.sums import check_complex

__all__ = ["CountHint", "Detection", "Detector", "count_hints"]

DEFAULT_THRESHOLD = 0.35
GRID_ERROR = 0.002  # the share of the power that offsets between grid points leave unexplained
MAX_LOAD = 1e3  # users' worth of power for each user that exists; past it, fitting is futile


@dataclass(frozen=True)
class Detection:
    """Who was active in one frame.

    Attributes:
        active: User indices from 0, ascending.
        power: Each one's received power, relative to the nominal user power.
        cfo: Each one's offset, in cycles per symbol.
        overloaded: More users than the signatures have symbols, so expect errors.
    """

    active: list[int]
    power: list[float]
    cfo: list[float]
    overloaded: bool = False


class Detector:
    """Finds the active users by fitting the preamble's covariance, and a fixed threshold.

    Args:
        signatures: Shape (L, N).
        settings: The estimator's own: `noise_var`, `user_power` and `calibration` apply to
            preambles too, and offsets are searched within `cfo_max`, or everywhere without it.
        threshold: A user is active above this share of the nominal power.
        pilot_spacing: Symbols between the two pilot samples, which `cfo_max` is measured over.
    """

    def __init__(
        self,
        signatures: ArrayLike,
        settings: Settings,
        *,
        threshold: float | None = None,
        pilot_spacing: int = 1,
    ) -> None:
        threshold = DEFAULT_THRESHOLD if threshold is None else threshold
        check_number("threshold", threshold, 0, 1, above=True)
        check_integer("pilot_spacing", pilot_spacing, 1)
        table = as_signatures(signatures)
        self.shape: tuple[int, ...] = table.shape
        self._settings, self._threshold = settings, threshold
        # Working at unit symbol energy keeps single precision safe in any units.
        self._symbol_energy = float(np.mean(np.abs(table) ** 2))
        reach = 0.5 if settings.cfo_max is None else settings.cfo_max / pilot_spacing
        self._fit = CovarianceFit(table / math.sqrt(self._symbol_energy), reach)

    def detect(
        self,
        preamble: ArrayLike,
        hint: CountHint | None = None,
        *,
        noise_var: float | None = None,
        corrected: bool = False,
    ) -> Detection | None:
        """Decide on one preamble of shape (L, M) or (L, P, M). None means not finite, or all zeros.

        The hint's noise variance and user power serve where the settings have none, and
        `noise_var` overrides both. A `corrected` preamble is one that the receiver cut from a
        stream: it is calibrated already, and in the hint's units.
        """
        samples, settings = np.asarray(preamble), self._settings
        if samples.ndim not in (2, 3) or len(samples) != self.shape[0] or not samples.size:
            raise InputError(
                f"the preamble has shape {samples.shape} and the signatures {self.shape}, "
                "but they must be (L, M) or (L, P, M), and (L, N), with the same L"
            )
        check_complex(samples.dtype)
        hint = hint or CountHint()
        if corrected:
            noise_var = hint.noise_var or 0.0
            user_power = hint.user_power or settings.known_user_power or 1.0
        else:
            noise_var = settings.corrected_noise_var(noise_var)
            if noise_var is None:
                noise_var = hint.noise_var
            if noise_var is None:
                raise SettingsError("detection needs `noise_var` or `calibration`")
            user_power = settings.known_user_power or hint.user_power or 1.0
            if calibration := settings.calibration:
                rows = samples.reshape(1, -1, samples.shape[-1])
                samples = calibration.correct(calibration.live_antennas(rows))
        samples = samples.reshape(self.shape[0], -1)
        if not (np.isfinite(samples).all() and samples.any()):
            return None
        if hint.high == 0:
            return Detection([], [], [])
        unit = user_power * self._symbol_energy
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = samples.astype(np.complex128) / math.sqrt(unit * samples.shape[1])
            covariance = scaled @ scaled.conj().T
        return self._decide(covariance, noise_var / unit, hint)

    def _decide(self, covariance: Samples, noise_var: float, hint: CountHint) -> Detection:
        length, population = self.shape
        load = float(np.trace(covariance).real) / length
        if not load < MAX_LOAD * population:
            return Detection([], [], [], overloaded=True)
        # A light load separates in fewer iterations.
        iterations = 12 if hint.high <= length / 3 else 16 if hint.high <= 2 * length / 3 else 24
        floor = max(noise_var + GRID_ERROR * load, 1e-4)
        users = min(max(hint.k, 1), population / 2)
        power, offsets = self._fit.fit(covariance, floor, users, iterations)
        active = np.flatnonzero(power > self._threshold)
        return Detection(
            active.tolist(),
            power[active].round(4).tolist(),
            offsets[active].round(5).tolist(),
            overloaded=max(hint.low, len(active)) > length,
        )
