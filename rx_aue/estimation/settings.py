"""The one settings object that the live receiver, the file command and the blocks share."""

import cmath
from dataclasses import dataclass
from typing import Literal

from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.estimation import cfo
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.limits import MAX_COUNT, MAX_WINDOW_FRAMES

# Wider than any ADC's units, and narrow enough that products of powers stay finite.
MAX_POWER = 1e40


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What the estimator is told. A scheme whose parameter is missing is left out.

    Attributes:
        noise_var: σ² on one antenna, in the samples' units squared. Eig-sum, MLE, `fused`
            and the interval need it.
        user_power: One user's received power on one antenna, in the same units; 1 if not given.
        cfo_max: ε_max, in cycles per pilot spacing. Eig-diff needs it.
        cfo_model: How offsets are spread: "uniform" or "gaussian".
        max_users: N, an upper bound on the counts.
        window: Average the sums over the valid frames numbered seq-W+1 to seq, or "all".
        forget: Weigh a frame that is n frame numbers old by forget**n, instead of a window.
        pilot: The two symbols that every user sends.
        clip_level: Flag frames in which any I or Q reaches this magnitude.
        calibration: Corrects each antenna, and supplies whichever of `noise_var`,
            `user_power` and `clip_level` is not given.
        power_error_db: The standard deviation of the users' received powers about
            `user_power`. It widens the interval, and changes no count.
    """

    noise_var: float | None = None
    user_power: float | None = None
    cfo_max: float | None = None
    cfo_model: cfo.CfoModel = "uniform"
    max_users: int | None = None
    window: int | Literal["all"] = 1
    forget: float | None = None
    pilot: tuple[complex, complex] = (1, 1)
    clip_level: float | None = None
    calibration: Calibration | None = None
    power_error_db: float = 0.0

    def __post_init__(self) -> None:
        if self.noise_var is not None:
            check_number("noise_var", self.noise_var, 0, MAX_POWER)
        if self.user_power is not None:
            check_number("user_power", self.user_power, 1 / MAX_POWER, MAX_POWER)
        if self.max_users is not None:
            check_integer("max_users", self.max_users, 1, MAX_COUNT)
        if self.clip_level is not None:
            check_number("clip_level", self.clip_level, 0, above=True)
        if not isinstance(self.calibration, Calibration | None):
            raise SettingsError("`calibration` must be a Calibration: see load_calibration")
        check_number("power_error_db", self.power_error_db, 0, 30)
        check_pilot(self.pilot)
        self._check_averaging()
        self._check_cfo()

    def _check_averaging(self) -> None:
        if self.window != "all":
            check_integer("window", self.window, 1, MAX_WINDOW_FRAMES)
        if self.forget is not None:
            check_number("forget", self.forget, 0, 1, above=True)
            if self.window != 1:
                raise SettingsError("give `window` or `forget`, not both")

    def _check_cfo(self) -> None:
        cfo.check_model(self.cfo_model)
        if self.cfo_max is None:
            return
        check_number("cfo_max", self.cfo_max, 0)
        if self.cfo_max > 10:  # α is far too near 0 from 3 on
            raise SettingsError(
                f"`cfo_max` is in cycles per pilot spacing, and under 0.5, not {self.cfo_max:g}; "
                "for Hz, give `cfo_max_hz`"
            )
        alpha = cfo.characteristic(self.cfo_max, self.cfo_model)
        if not abs(alpha) >= cfo.MIN_ALPHA:
            raise SettingsError(
                f"`cfo_max` {self.cfo_max:g} gives α = {alpha:.3f}, too near 0 for Eig-diff, "
                "which divides by alpha. Lower it, or leave it out to run the other schemes"
            )

    @property
    def alpha(self) -> float | None:
        """α = E[exp(jω)] under the stated CFO model."""
        return None if self.cfo_max is None else cfo.characteristic(self.cfo_max, self.cfo_model)

    @property
    def known_user_power(self) -> float | None:
        """As given, or else as calibrated."""
        return self.user_power or (self.calibration.user_power if self.calibration else None)

    def corrected_noise_var(self, override: float | None = None) -> float | None:
        """σ² after any calibration: from the override, else as given, else as calibrated."""
        if override is not None:
            check_number("noise_var", override, 0, MAX_POWER)
        raw = self.noise_var if override is None else override
        if raw is None:
            return self.calibration.noise_var if self.calibration else None
        return float(raw) * (self.calibration.noise_scale if self.calibration else 1.0)


def check_pilot(pilot: tuple[complex, complex]) -> None:
    try:
        usable = len(pilot) == 2 and all(cmath.isfinite(s) and 1e-6 < abs(s) < 1e6 for s in pilot)
    except TypeError:
        usable = False
    if not usable:
        raise SettingsError(f"`pilot` must be two non-zero complex symbols, not {pilot!r}")


def parse_pilot(text: str) -> tuple[complex, complex]:
    try:
        first, second = (complex(s.replace(" ", "").replace("i", "j")) for s in text.split(","))
    except ValueError:
        raise SettingsError(
            f"`pilot` must be two complex symbols, like 1,1j, not {text!r}"
        ) from None
    return first, second


def parse_window(text: str) -> int | Literal["all"]:
    try:
        return "all" if text.strip() == "all" else int(text)
    except ValueError:
        raise SettingsError(f"`window` must be a number of frames or all, not {text!r}") from None
