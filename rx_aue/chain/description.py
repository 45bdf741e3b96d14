"""What the chain is told, and the parts that it makes from that. A new setting starts here."""

import dataclasses
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from rx_aue.chain.population import Population
from rx_aue.datatypes import Datatype
from rx_aue.detection.heard import SequenceSearch
from rx_aue.errors import SettingsError, check_number
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.estimation.settings import Settings, parse_pilot, parse_window
from rx_aue.formats.calibration_file import load_calibration
from rx_aue.formats.sequences_file import as_sequences, load_sequences
from rx_aue.frontend.framer import Framer
from rx_aue.frontend.framing import Framing, parse_offset, parse_silence

log = logging.getLogger(__name__)

MAX_SHARED_CFO = 0.4
"""In cycles per spacing. Towards 0.5, α goes to 0, and Eig-diff divides by it."""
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
FLAGS = _SETTINGS | _FRAMING | {"cfo_max_hz", "identify", "population", "sequences"}


@dataclass(frozen=True)
class Chain:
    """Attributes:
    cfo_max_hz: It becomes a `cfo_max` in `fitted`, once the sample rate is known.
    identify: Whom to look for, if anyone.
    """

    settings: Settings = field(default_factory=Settings)
    framing: Framing = field(default_factory=Framing)
    cfo_max_hz: float | None = None
    identify: Population | None = None

    def __post_init__(self) -> None:
        if self.cfo_max_hz is not None:
            check_number("cfo_max_hz", self.cfo_max_hz, 0)
            if (self.identify or self.settings).cfo_max is not None:
                raise SettingsError("give `cfo_max` or `cfo_max_hz`, not both")

    @classmethod
    def from_flags(cls, flags: Mapping[str, Any]) -> "Chain":
        """From the values of FLAGS, or their text. Other names, None and "" are passed over."""
        values = {name: flags[name] for name in FLAGS if flags.get(name) is not None}
        values = {name: v for name, v in values.items() if not isinstance(v, str) or v}
        for name in _FROM_TEXT.keys() & values.keys():
            value = values[name]
            if isinstance(value, str) or not (name in _PAIRS or isinstance(value, Calibration)):
                values[name] = _FROM_TEXT[name](str(value))
        cfo_max = values.pop("cfo_max", None)
        chain = cls(
            Settings(**{name: values[name] for name in _SETTINGS & values.keys()}),
            Framing(**{name: values[name] for name in _FRAMING & values.keys()}),
            values.get("cfo_max_hz"),
            _population(values) if values.get("identify") else None,
        )
        return chain if cfo_max is None else _with_cfo_max(chain, cfo_max)

    def fitted(self, antennas: int | None = None, sample_rate: float | None = None) -> "Chain":
        """Checked against, and completed by, what the input says of itself."""
        framing = self.framing
        if self.settings.calibration and antennas:
            self.settings.calibration.check_size(antennas)
        if framing.offset == "auto" and antennas:
            framing.check_fit(antennas)
        if framing.sample_rate is None and sample_rate:
            framing = dataclasses.replace(framing, sample_rate=sample_rate)
        chain = dataclasses.replace(self, framing=framing, cfo_max_hz=None)
        if self.cfo_max_hz is None:
            return chain
        if framing.sample_rate is None:
            raise SettingsError("`cfo_max_hz` needs `sample_rate`")
        return _with_cfo_max(chain, self.cfo_max_hz * framing.spacing / framing.sample_rate)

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

    def sequence_search(self) -> SequenceSearch:
        """A new search for the users of `identify`, in this framing's pilots."""
        assert self.identify
        return self.identify.search(self.framing.pilot_length)

    def check_identifiable(self) -> None:
        """For a continuous stream. Without gaps, a user's sequence fills the whole spacing."""
        framing = self.framing
        gapless = framing.pilot_tag is None and framing.pace == 2 * framing.spacing
        if self.identify and gapless and framing.spacing > framing.pilot_length:
            raise SettingsError(
                f"`identify` needs the `period` of these bursts. If the users send without gaps, "
                f"give `pilot_length` {framing.spacing} and no `pilot_spacing`"
            )

    @property
    def knows_noise(self) -> bool:
        """Whether it is told the noise variance, or measures it."""
        return self.settings.corrected_noise_var() is not None or bool(self.framing.silence)

    def missing_schemes(self) -> list[str]:
        """What to tell a user who may wonder where a column is."""
        notes: list[str] = []
        if self.identify:  # it measures the units, and its offsets are too wide for Eig-diff
            return notes
        if not self.knows_noise:
            notes.append(
                "without --noise-var, --silence or --calibration: "
                "no eig_sum, mle, fused or interval"
            )
        if self.settings.cfo_max is None and self.cfo_max_hz is None:
            notes.append("without --cfo-max: no eig_diff")
        return notes


def _population(values: Mapping[str, Any]) -> Population:
    sequences = values.get("sequences")
    if isinstance(sequences, str | PathLike):
        sequences = load_sequences(Path(sequences))
    elif sequences is not None:
        sequences = as_sequences(sequences)
    return Population(values.get("population"), sequences, values.get("pilot_spacing"))


def _with_cfo_max(chain: Chain, cfo_max: float) -> Chain:
    """Identification searches that far. Eig-diff gets it too, unless it is too wide for that."""
    if chain.identify:
        identify = dataclasses.replace(chain.identify, cfo_max=cfo_max)
        chain = dataclasses.replace(chain, identify=identify)
        if cfo_max > MAX_SHARED_CFO:
            return chain
    return dataclasses.replace(chain, settings=dataclasses.replace(chain.settings, cfo_max=cfo_max))
