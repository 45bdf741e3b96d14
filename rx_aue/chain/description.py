"""What the chain is told, and the parts that it makes from that. A new setting starts here."""

import dataclasses
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from rx_aue.datatypes import Datatype
from rx_aue.errors import SettingsError, check_number
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.estimation.settings import Settings, parse_pilot, parse_window
from rx_aue.formats.calibration_file import load_calibration
from rx_aue.frontend.framer import Framer
from rx_aue.frontend.framing import Framing, parse_offset, parse_silence

log = logging.getLogger(__name__)

_FROM_TEXT: dict[str, Callable[[str], object]] = {
    "window": parse_window,
    "pilot": parse_pilot,
    "offset": parse_offset,
    "silence": parse_silence,
    "calibration": load_calibration,
}
_PAIRS = ("pilot", "silence")
_SETTINGS, _FRAMING = (
    frozenset(each.name for each in dataclasses.fields(part)) for part in (Settings, Framing)
)
FLAGS = _SETTINGS | _FRAMING | {"cfo_max_hz"}


@dataclass(frozen=True)
class Chain:
    """`cfo_max_hz` becomes the settings' `cfo_max` in `fitted`, once the sample rate is known."""

    settings: Settings = field(default_factory=Settings)
    framing: Framing = field(default_factory=Framing)
    cfo_max_hz: float | None = None

    def __post_init__(self) -> None:
        if self.cfo_max_hz is not None:
            check_number("cfo_max_hz", self.cfo_max_hz, 0)
            if self.settings.cfo_max is not None:
                raise SettingsError("give `cfo_max` or `cfo_max_hz`, not both")

    @classmethod
    def from_flags(cls, flags: Mapping[str, Any]) -> Self:
        """From the values of FLAGS, or their text. Other names, None and "" are passed over."""
        values = {name: flags[name] for name in FLAGS if flags.get(name) is not None}
        values = {name: v for name, v in values.items() if not isinstance(v, str) or v}
        for name in _FROM_TEXT.keys() & values.keys():
            if name not in _PAIRS or isinstance(values[name], str):
                values[name] = _FROM_TEXT[name](str(values[name]))
        return cls(
            framing=Framing(**{name: values[name] for name in _FRAMING & values.keys()}),
            settings=Settings(**{name: values[name] for name in _SETTINGS & values.keys()}),
            cfo_max_hz=values.get("cfo_max_hz"),
        )

    def fitted(self, antennas: int | None = None, sample_rate: float | None = None) -> "Chain":
        """Checked against, and completed by, what the input says of itself."""
        settings, framing = self.settings, self.framing
        if settings.calibration and antennas:
            settings.calibration.check_size(antennas)
        if framing.sample_rate is None and sample_rate:
            framing = dataclasses.replace(framing, sample_rate=sample_rate)
        if self.cfo_max_hz is not None:
            if framing.sample_rate is None:
                raise SettingsError("`cfo_max_hz` needs `sample_rate`")
            cfo_max = self.cfo_max_hz * framing.spacing / framing.sample_rate
            settings = dataclasses.replace(settings, cfo_max=cfo_max)
        return Chain(settings, framing)

    def framer(self, stream: str, antennas: int, datatype: Datatype, first_seq: int = 0) -> Framer:
        """The first half: samples to batches of frames."""
        noise_var, calibration = self.settings.noise_var, self.settings.calibration
        if noise_var is None and calibration:
            noise_var = float(calibration.antenna_noise_var.mean())
        return Framer(
            self.framing,
            stream,
            antennas,
            datatype,
            warn=lambda text: log.warning("%s", text),
            noise_var=noise_var,
            first_seq=first_seq,
        )

    def counter(self) -> FrameCounter:
        """The second half: batches to estimates."""
        return FrameCounter(self.settings)

    @property
    def knows_noise(self) -> bool:
        """Whether it is told the noise variance, or measures it."""
        return self.settings.corrected_noise_var() is not None or bool(self.framing.silence)

    def missing_schemes(self) -> list[str]:
        """What to tell a user who may wonder where a column is."""
        notes = []
        if not self.knows_noise:
            notes.append(
                "without --noise-var, --silence or --calibration: "
                "no eig_sum, mle, fused or interval"
            )
        if self.settings.cfo_max is None and self.cfo_max_hz is None:
            notes.append("without --cfo-max: no eig_diff")
        return notes
