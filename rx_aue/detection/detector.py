"""A CFO-aware activity detector that decides from each user's evidence, never from a quota."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.activity import Detection
from rx_aue.arrays import Flags, Samples
from rx_aue.detection.centring import centred_fit
from rx_aue.detection.grid import OffsetGrid
from rx_aue.detection.hints import CountHint
from rx_aue.detection.interface import Symbols, significant
from rx_aue.detection.likelihood import SURE, Fit
from rx_aue.detection.signatures import as_signatures
from rx_aue.errors import InputError, SettingsError, check_integer, check_number
from rx_aue.estimation.calibration.equaliser import Equaliser
from rx_aue.estimation.settings import Settings
from rx_aue.estimation.sums import check_complex
from rx_aue.faults import UNEXPLAINED, Finding

PLAUSIBLE = 5.0  # evidence that a silent user reaches about once in 150 frames
PEER_CREDIT, PEER_RATIO = 1.5, 2.2  # evidence for each sure user with up to this times the power
DYNAMIC_RANGE = 2e3  # further below the strongest user, its own distortion passes for users
EXCESS_NOISE = 10.0  # no error in a stated noise variance is taken to be this large
MAX_MISFIT = 0.5  # beyond twice what chance gives
UNEXPLAINED_PREAMBLE = Finding(
    UNEXPLAINED,
    "a preamble is not just known users and noise, so expect errors; check the signatures, "
    "the framing, --cfo-max and the noise variance",
)


class Detector:
    """Finds the active users by fitting the preamble's covariance.

    Args:
        signatures: Shape (L, N).
        settings: The estimator's own: `noise_var`, `user_power` and `calibration` apply to
            preambles too. Offsets are expected within `cfo_max` of the hint's common offset, or
            anywhere without `cfo_max`.
        threshold: If given, a user is active above this share of the nominal power, whatever
            the evidence.
        pilot_spacing: Symbols between the two pilot samples, which `cfo_max` is measured over.
            For symbols of P > 1 samples, P or more is S in sample times, and so one symbol.
    """

    def __init__(
        self,
        signatures: ArrayLike,
        settings: Settings,
        *,
        threshold: float | None = None,
        pilot_spacing: int = 1,
    ) -> None:
        if threshold is not None:
            check_number("threshold", threshold, 0, 1, above=True)
        check_integer("pilot_spacing", pilot_spacing, 1)
        table = as_signatures(signatures)
        self.shape: tuple[int, ...] = table.shape
        self._settings, self._threshold, self._spacing = settings, threshold, pilot_spacing
        # Working at unit symbol energy keeps single precision safe in any units.
        self._energies = np.mean(np.abs(table) ** 2, axis=0)
        self._grid = OffsetGrid(table / np.sqrt(self._energies))
        self._equaliser: Equaliser | None = None
        self._array: tuple[int, tuple[int, ...]] = 0, ()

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
        stream: it is calibrated already, in the hint's units, and at the pilots' own spacing.
        """
        samples, settings, hint = np.asarray(preamble), self._settings, hint or CountHint()
        if samples.ndim not in (2, 3) or len(samples) != self.shape[0] or not samples.size:
            raise InputError(
                f"the preamble has shape {samples.shape} and the signatures {self.shape}, "
                "but they must be (L, M) or (L, P, M), and (L, N), with the same L"
            )
        check_complex(samples.dtype)
        in_samples = samples.ndim == 3 and 1 < samples.shape[1] <= self._spacing
        spacing = 1 if corrected or in_samples else self._spacing
        if corrected:
            noise_var, user_power = hint.noise_var, hint.user_power or settings.known_user_power
        else:
            noise_var = settings.corrected_noise_var(noise_var)
            if noise_var is None:
                noise_var = hint.noise_var
            if noise_var is None:
                raise SettingsError("detection needs `noise_var` or `calibration`")
            user_power = settings.known_user_power or hint.user_power
            samples = self._corrected(samples, hint.antennas_left_out)
        columns = samples.size // self.shape[0]
        samples = samples.reshape(self.shape[0], columns).astype(np.complex128)
        level = float(np.vdot(samples, samples).real) / max(samples.size, 1)
        if not 0 < level < math.inf:
            return None
        samples /= math.sqrt(level)
        noise_share = (noise_var or 0.0) / level
        reach = settings.cfo_max and settings.cfo_max / spacing
        centre = hint.common_cfo and hint.common_cfo / spacing
        fit = centred_fit(
            self._grid, samples, noise_share, reach, centre, hint.common_cfo_std / spacing
        )
        return self._decide(fit, columns, level / (user_power or 1.0), noise_share)

    def _corrected(self, samples: Samples, left_out: tuple[int, ...]) -> Samples:
        """As the receiver's pilots were."""
        calibration, antennas = self._settings.calibration, samples.shape[-1]
        if not (calibration or left_out):
            return samples
        if calibration:
            calibration.check_size(antennas)
        if self._equaliser is None or self._array != (antennas, left_out):
            self._equaliser = Equaliser(calibration, None, 1, antennas, left_out)
            self._array = antennas, left_out
        return self._equaliser.apply(samples[np.newaxis])

    def _decide(self, fit: Fit, columns: int, load: float, noise_var: float) -> Detection:
        """`load` is the preamble's power over one user's, and `noise_var` a share of it."""
        power, length = fit.power * load / self._energies, self.shape[0]
        found = _convincing(fit, length) if self._threshold is None else power > self._threshold
        active = np.flatnonzero(found)
        noisy = noise_var > 0 and fit.noise_var > max(EXCESS_NOISE * noise_var, 0.1)
        unexplained = noisy or fit.misfit > 2 * length / columns + MAX_MISFIT
        crowded = (unexplained or fit.size > length) and load > length * self._energies.mean()
        return Detection(
            active.tolist(),
            significant(power[active]),
            fit.offsets[active].round(5).tolist(),
            overloaded=bool(len(active) > length or crowded),
            unexplained=bool(unexplained),
            evidence=fit.evidence[active].round(2).tolist(),
        )


class PreambleDetector:
    """A `Detector` behind the interface that it shares with identification."""

    def __init__(self, detector: Detector) -> None:
        self._detector, self.shape = detector, detector.shape

    def detect(self, frames: Symbols) -> list[Detection | None]:
        return [
            self._detector.detect(
                preamble, hint, noise_var=frames.noise_var, corrected=frames.corrected
            )
            for preamble, hint in zip(frames.samples, frames.hints, strict=True)
        ]


def _convincing(fit: Fit, length: int) -> Flags:
    """Who has evidence enough. Less is needed at a power that others are known to have."""
    heard = fit.power * DYNAMIC_RANGE > fit.power.max()
    sure = heard & (fit.evidence > SURE)
    peers = np.searchsorted(np.sort(fit.power[sure]), fit.power * PEER_RATIO) - sure
    # A model with a user for every symbol can bend to the noise, which inflates the evidence.
    alone = SURE * (1 + min(fit.size / length, 1.1) ** 8 / 2)
    return np.asarray(heard & (fit.evidence > np.maximum(alone - PEER_CREDIT * peers, PLAUSIBLE)))
