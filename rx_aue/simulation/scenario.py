"""What the synthetic transmitter simulates. The defaults are the paper's setting."""

from dataclasses import dataclass

from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.estimation import cfo
from rx_aue.limits import MAX_ANTENNAS

MAX_POPULATION = 10_000


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """Users, array and impairments. One user's received power is 1.

    Attributes:
        population: N, the users who could be active; 100, or K if that is more, if not given.
        users: K, unless `activity` or `schedule` is given.
        activity: The chance that each user is active, drawn afresh each frame.
        schedule: Steps of (K, frames), repeated for ever.
        antennas: M.
        snr_db: 1/σ² in dB.
        cfo_max: ε_max, in cycles per pilot spacing.
        cfo_model: "uniform" or "gaussian".
        common_cfo: An offset that all users share, in the same unit.
        correlation: Between neighbouring antennas' fading; it falls as correlation**distance.
        gain_spread_db: From the weakest antenna to the strongest. The gains also get random
            phases, and the noise is added after them.
        rician_k: Line-of-sight power over scattered power, on a half-wavelength line array.
        power_error_db: The standard deviation of each user's log-normal power error.
        timing_offset: Each user arrives late by up to this fraction of a rectangular symbol.
        dc_offset: The magnitude of each antenna's DC offset.
        adc_clip: I and Q are clipped at this magnitude.
    """

    population: int | None = None
    users: int = 25
    activity: float | None = None
    schedule: tuple[tuple[int, int], ...] = ()
    antennas: int = 32
    snr_db: float = 10.0
    cfo_max: float = 0.15
    cfo_model: cfo.CfoModel = "uniform"
    common_cfo: float = 0.0
    correlation: float = 0.0
    gain_spread_db: float = 0.0
    rician_k: float = 0.0
    power_error_db: float = 0.0
    timing_offset: float = 0.0
    dc_offset: float = 0.0
    adc_clip: float | None = None

    def __post_init__(self) -> None:
        self._check_users()
        check_integer("antennas", self.antennas, 1, MAX_ANTENNAS)
        check_number("snr_db", self.snr_db, -200, 200)
        check_number("cfo_max", self.cfo_max, 0, 100)
        cfo.check_model(self.cfo_model)
        check_number("common_cfo", self.common_cfo, -0.5, 0.5)
        check_number("correlation", self.correlation, 0, 1)
        check_number("gain_spread_db", self.gain_spread_db, 0, 100)
        check_number("rician_k", self.rician_k, 0)
        check_number("power_error_db", self.power_error_db, 0, 30)
        check_number("timing_offset", self.timing_offset, 0, 1)
        check_number("dc_offset", self.dc_offset, 0, 1e6)
        if self.adc_clip is not None:
            check_number("adc_clip", self.adc_clip, 0, 1e30, above=True)

    def _check_users(self) -> None:
        check_integer("users", self.users, 0, MAX_POPULATION)
        if self.activity is not None:
            check_number("activity", self.activity, 0, 1)
            if self.schedule:
                raise SettingsError("give `activity` or `schedule`, not both")
        for users, frames in self.schedule:
            check_integer("schedule", users, 0, MAX_POPULATION)
            check_integer("schedule", frames, 1, 2**40)
        if self.population is not None:
            check_integer("population", self.population, 1, MAX_POPULATION)
            if self._most_stated > self.population:
                raise SettingsError(
                    f"{self._most_stated} active users is more than the `population` of "
                    f"{self.population}; raise it, or lower `users`"
                )

    @property
    def _most_stated(self) -> int:
        if self.activity is not None:
            return 0
        return max((users for users, _ in self.schedule), default=self.users)

    @property
    def total_users(self) -> int:
        """N."""
        return self.population or max(100, self._most_stated)

    @property
    def noise_var(self) -> float:
        return 10 ** (-self.snr_db / 10)


def parse_schedule(text: str) -> tuple[tuple[int, int], ...]:
    """Read steps written as K:frames,K:frames."""
    try:
        steps = [step.split(":") for step in text.split(",") if text.strip()]
        return tuple((int(users), int(frames)) for users, frames in steps)
    except ValueError:
        raise SettingsError(
            f"`schedule` must be steps of K:frames, such as 5:1000,25:1000, not {text!r}"
        ) from None
