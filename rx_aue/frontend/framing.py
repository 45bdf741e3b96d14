"""Where the pilots are in a continuous stream of samples: the same for radios, files and blocks."""

import math
from dataclasses import dataclass
from typing import Literal

from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.limits import MAX_PILOT_LENGTH, MAX_SEARCHED_PERIOD

_MAX_SAMPLES = 2**40
MAX_AUTO_SAMPLES = 6 * 10**6  # in a period, over all antennas: a search then stays within 1 GiB
MAX_FRAME_SAMPLES = 2**24  # over all antennas: these are kept until a frame is whole


@dataclass(frozen=True, kw_only=True)
class Framing:
    """A frame is two symbols of `pilot_length` sample times, `pilot_spacing` apart.

    Frame i starts at offset + i·period, rounded; or `offset` after each tag named `pilot_tag`.

    Attributes:
        silence: Nobody sends from the first of these up to the second, counted from a frame's
            first sample.
        preamble_length: How many symbols to cut behind the pilots, at the same spacing.
    """

    pilot_length: int = 1
    pilot_spacing: int | None = None
    period: float | None = None
    offset: int | Literal["auto"] = 0
    pilot_tag: str | None = None
    silence: tuple[int, int] | None = None
    sample_rate: float | None = None
    preamble_length: int = 0

    def __post_init__(self) -> None:
        check_integer("pilot_length", self.pilot_length, 1, MAX_PILOT_LENGTH)
        check_integer("pilot_spacing", self.spacing, self.pilot_length, _MAX_SAMPLES)
        check_integer("preamble_length", self.preamble_length, 0, MAX_PILOT_LENGTH)
        if self.period is not None:
            check_number("period", self.period, 2, _MAX_SAMPLES)
        if self.offset != "auto":
            check_integer("offset", self.offset, 0, _MAX_SAMPLES)
        if self.sample_rate is not None:
            check_number("sample_rate", self.sample_rate, 1e-3, 1e12)
        if self.pilot_tag is not None and self.period not in (None, 2):
            raise SettingsError("give `period` or `pilot_tag`, not both")
        if self.offset == "auto" and self.pilot_tag is not None:
            raise SettingsError("`offset` auto follows a `period`; with `pilot_tag`, give a number")
        if self.silence:
            self._check_silence(*self.silence)

    def _check_silence(self, start: int, stop: int) -> None:
        if not 2 <= stop - start <= MAX_SEARCHED_PERIOD or abs(start) > _MAX_SAMPLES:
            raise SettingsError(
                f"`silence` {start}:{stop} must hold from 2 to {MAX_SEARCHED_PERIOD:,} sample times"
            )
        period = math.inf if self.pilot_tag else self.pace
        if not (self.extent <= start < stop <= period or self.extent - period <= start < stop <= 0):
            within = "" if self.pilot_tag else f", and keep within a `period` ({period:g}) of them"
            raise SettingsError(
                f"`silence` {start}:{stop} must lie clear of the symbols, which take "
                f"0:{self.extent}{within}"
            )

    def check_fit(self, antennas: int = 1) -> None:
        """Apart from the rest, since ready-made frames have a spacing and no period."""
        if self.pilot_tag is None and self.extent > self.pace:
            symbols = "`pilot_spacing` and `pilot_length`"
            symbols = f"`preamble_length`, {symbols}" if self.preamble_length else symbols
            raise SettingsError(
                f"{symbols} make a frame of {self.extent} sample times, which must fit in the "
                f"`period` of {self.pace:g}"
            )
        most = min(MAX_SEARCHED_PERIOD, MAX_AUTO_SAMPLES // antennas)
        if self.offset == "auto" and self.pace > most:
            raise SettingsError(f"`offset` auto needs a `period` of at most {most:,} here")
        start, stop = self.silence or (0, 0)
        if (span := max(self.extent, stop) - min(start, 0)) * antennas > MAX_FRAME_SAMPLES:
            raise SettingsError(
                f"a frame, with its `pilot_spacing` and any `silence`, spans {span:,} sample "
                f"times; the limit here is {MAX_FRAME_SAMPLES // antennas:,}"
            )

    @property
    def spacing(self) -> int:
        """S."""
        return self.pilot_length if self.pilot_spacing is None else self.pilot_spacing

    @property
    def pace(self) -> float:
        """T: the period, given or not."""
        return self.period or (2 + self.preamble_length) * self.spacing

    @property
    def extent(self) -> int:
        """From a frame's first sample time to just past its last symbol."""
        return (1 + self.preamble_length) * self.spacing + self.pilot_length

    def plateau(self, repeated: float) -> float:
        """How far a frame may move, where a run of so many sample times repeats."""
        if self.spacing > self.pilot_length or self.preamble_length:
            repeated = min(repeated, self.spacing)  # any more is the next symbol's doing
        return repeated - self.pilot_length

    @property
    def is_gapless(self) -> bool:
        """Whether long symbols follow each other for ever, so that a frame may start anywhere."""
        return self.pace == 2 * self.spacing and self.pilot_length > 1 and not self.pilot_tag

    @property
    def counts_samples(self) -> bool:
        """Whether frames are placed by counting alone, so that an overflow must be measured."""
        return not (self.pilot_tag or self.offset == "auto" or self.is_gapless)

    @property
    def searches(self) -> bool:
        """Whether it says where pilots are, which means nothing for ready-made frames."""
        packed = self.period in (None, 2, 2 * self.spacing)
        return bool(not packed or self.offset or self.pilot_tag or self.silence)

    @property
    def tag_keys(self) -> tuple[str | None, ...]:
        """The stream tags that matter."""
        return "rx_time", "rx_rate", self.pilot_tag


def parse_offset(text: str) -> int | Literal["auto"]:
    return "auto" if text.strip().lower() == "auto" else _whole(text, "offset", "a number or auto")


def parse_silence(text: str) -> tuple[int, int]:
    start, _, stop = text.partition(":")
    wanted = "two numbers, such as 200:900 or -300:-50"
    return _whole(start, "silence", wanted, text), _whole(stop, "silence", wanted, text)


def _whole(text: str, name: str, wanted: str, given: str | None = None) -> int:
    try:
        if (number := float(text)).is_integer():
            return int(number)
    except ValueError:
        pass
    raise SettingsError(f"`{name}` counts whole sample times: give {wanted}, not {given or text!r}")
