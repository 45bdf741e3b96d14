"""What the synthetic transmitter simulates. The defaults are the paper's setting."""

import math
from dataclasses import dataclass, field

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.detection.sequences import own_sequence
from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.estimation import cfo
from rx_aue.limits import (
    DEFAULT_POPULATION,
    MAX_ANTENNAS,
    MAX_PILOT_LENGTH,
    MAX_POPULATION,
    MAX_SEARCHED_PERIOD,
)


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
        power_spread_db: From the weakest user to the strongest, in even steps around 0 dB and in
            a random order. Each keeps its power.
        timing_offset: Each user arrives late by up to this fraction of a rectangular symbol.
        dc_offset: The magnitude of each antenna's DC offset.
        adc_clip: I and Q are clipped at this magnitude.
        pilot_length: P, the sample times in a symbol. Each user repeats a sequence of its own.
        pilot_spacing: S, from one symbol to the next; S − P is the cyclic prefix. With long
            pilots and neither a prefix nor a `period`, users send without a gap.
        sequences: Shape (P, N), at any scale: what the users send in place of their own.
        common_sequence: All users send the same sequence.
        taps: Paths of equal mean power, one sample time apart.
        lateness: Each user arrives late by up to this many sample times.
        fixed_channels: As on a bench, each user keeps its channel, offset, lateness and power
            error, and is trimmed to the same received power.
        tone: The magnitude of a steady tone on every antenna.
        period: Sample times from one burst to the next, in a continuous stream.
        start: The sample time at which that stream's first burst begins; random if not given.
        drift_ppm: How much longer than `period` the receiver's clock makes each one. For
            free-running radios, the most by which each one's clock is out.
        data_symbols: Symbols of random data that each active user sends at the end of a burst.
        free_running: The users are radios that loop their sequences without a gap, each with a
            start and a clock of its own, over fixed channels. The frames join up into one stream.
            The K who are active are users 0 to K − 1, unless `activity` is given.
        hold: The frames from one draw of `activity` to the next, for such radios.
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
    power_spread_db: float = 0.0
    timing_offset: float = 0.0
    dc_offset: float = 0.0
    adc_clip: float | None = None
    pilot_length: int = 1
    pilot_spacing: int | None = None
    sequences: Samples | None = field(default=None, hash=False, repr=False)
    common_sequence: bool = False
    taps: int = 1
    lateness: float = 0.0
    fixed_channels: bool = False
    tone: float = 0.0
    period: float | None = None
    start: int | None = None
    drift_ppm: float = 0.0
    data_symbols: int = 0
    free_running: bool = False
    hold: int = 50

    def __post_init__(self) -> None:
        self._check_sequences()
        self._check_users()
        check_integer("antennas", self.antennas, 1, MAX_ANTENNAS)
        check_number("snr_db", self.snr_db, -200, 200)
        check_number("cfo_max", self.cfo_max, 0, max(100, self.spacing / 2))
        cfo.check_model(self.cfo_model)
        check_number("common_cfo", self.common_cfo, -0.5, 0.5)
        check_number("correlation", self.correlation, 0, 1)
        check_number("gain_spread_db", self.gain_spread_db, 0, 100)
        check_number("rician_k", self.rician_k, 0)
        check_number("power_error_db", self.power_error_db, 0, 30)
        check_number("power_spread_db", self.power_spread_db, 0, 100)
        check_number("timing_offset", self.timing_offset, 0, 1)
        check_number("dc_offset", self.dc_offset, 0, 1e6)
        if self.adc_clip is not None:
            check_number("adc_clip", self.adc_clip, 0, 1e30, above=True)
        self._check_waveform()

    def _check_waveform(self) -> None:
        check_integer("pilot_length", self.pilot_length, 1, MAX_PILOT_LENGTH)
        check_integer("pilot_spacing", self.spacing, self.pilot_length, MAX_SEARCHED_PERIOD)
        check_integer("taps", self.taps, 1, 1024)
        check_number("lateness", self.lateness, 0, MAX_PILOT_LENGTH)
        check_number("tone", self.tone, 0, 1e6)
        check_number("drift_ppm", self.drift_ppm, -10_000, 10_000)
        check_integer("data_symbols", self.data_symbols, 0, MAX_SEARCHED_PERIOD)
        check_integer("hold", self.hold, 1, 2**40)
        if self.free_running:
            self._check_gapless()
        elif self.period is not None:
            check_number("period", self.period, 2, MAX_SEARCHED_PERIOD)
            check_integer("start", self.start or 0, 0, math.ceil(self.period) - 1)
            check_burst(2 + self.data_symbols, self.spacing, self.period)
        elif self.start or self.drift_ppm or self.data_symbols:
            raise SettingsError("`start`, `drift_ppm` and `data_symbols` need a `period`")

    def _check_gapless(self) -> None:
        if self.period or self.start or self.data_symbols or self.spacing != self.pilot_length:
            raise SettingsError(
                "`free_running` radios send without a gap or a prefix, so leave out `period`, "
                "`pilot_spacing`, `start` and `data_symbols`"
            )
        if self.pilot_length < 2:
            raise SettingsError("`free_running` radios need a `pilot_length`, such as 256")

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
        if self._most_stated > self.total_users:
            raise SettingsError(
                f"{self._most_stated} active users is more than the `population` of "
                f"{self.total_users}; raise it, or lower `users`"
            )

    def _check_sequences(self) -> None:
        if self.sequences is None:
            return
        shape = np.shape(self.sequences)
        if len(shape) != 2 or shape[0] != self.pilot_length or shape[1] < self.total_users:
            raise SettingsError(
                f"`sequences` has shape {shape}, but needs `pilot_length` = {self.pilot_length} "
                "rows, and a column for each user in the `population`"
            )
        if not (np.isfinite(self.sequences).all() and self.sequences.any(axis=0).all()):
            raise SettingsError("each of the `sequences` must be finite, and not all zeros")

    @property
    def _most_stated(self) -> int:
        if self.activity is not None:
            return 0
        return max((users for users, _ in self.schedule), default=self.users)

    @property
    def most_users(self) -> int:
        """The largest K."""
        return self._most_stated if self.activity is None else self.total_users

    @property
    def total_users(self) -> int:
        """N."""
        if self.sequences is not None:
            return self.population or self.sequences.shape[1]
        return self.population or max(DEFAULT_POPULATION, self._most_stated)

    @property
    def noise_var(self) -> float:
        return 10 ** (-self.snr_db / 10)

    @property
    def spacing(self) -> int:
        """S."""
        return self.pilot_length if self.pilot_spacing is None else self.pilot_spacing

    @property
    def keeps_channels(self) -> bool:
        return self.fixed_channels or self.free_running

    def sequence(self, user: int) -> Samples:
        """The P samples of power 1 that a user repeats."""
        user = 0 if self.common_sequence else user
        if self.sequences is None:
            return own_sequence(user, self.pilot_length, self.spacing)
        given = self.sequences[:, user].astype(np.complex128)
        return np.asarray(given / np.sqrt(np.mean(np.abs(given) ** 2)), np.complex64)


def check_burst(symbols: int, spacing: int, period: float | None) -> None:
    if period is not None and symbols * spacing > period:
        raise SettingsError(
            f"a burst of {symbols} symbols, each of {spacing} sample times with its prefix, "
            f"needs a `period` of at least {symbols * spacing}, not {period:g}"
        )


def parse_schedule(text: str) -> tuple[tuple[int, int], ...]:
    """Read steps written as K:frames,K:frames."""
    try:
        steps = [step.split(":") for step in text.split(",") if text.strip()]
        return tuple((int(users), int(frames)) for users, frames in steps)
    except ValueError:
        raise SettingsError(
            f"`schedule` must be steps of K:frames, such as 5:1000,25:1000, not {text!r}"
        ) from None
