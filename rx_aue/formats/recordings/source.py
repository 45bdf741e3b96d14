"""What every file format provides: chunks of samples, read in constant memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal, TypeAlias, get_args

from rx_aue.datatypes import Datatype
from rx_aue.errors import InputError, SettingsError, check_integer
from rx_aue.formats.recordings.datetimes import Stamp, Trust
from rx_aue.frontend.batch import Batch
from rx_aue.frontend.chunks import Chunk
from rx_aue.frontend.framing import Framing

LabelsFrom: TypeAlias = Literal["file", "stream"]


@dataclass(frozen=True, kw_only=True)
class FileLayout:
    """What the user says about a file that does not describe itself.

    Attributes:
        labels_from: What a SigMF annotation's sample 0 is, where core:offset leaves it open.
        framing: Its period lets the samples test a file's times, and its rate stands in.
        per_antenna: Whether several files are a recording's antennas. None, for a command that
            has no such flag, takes them so.
        one_of_many: The file holds some of the antennas: one, unless it says otherwise.
    """

    antennas: int | None = None
    datatype: Datatype | None = None
    axes: str | None = None
    variable: str | None = None
    skip_bytes: int | None = None
    datetimes: Trust = "auto"
    labels_from: LabelsFrom | None = None
    framing: Framing = field(default_factory=Framing)
    per_antenna: bool | None = None
    one_of_many: bool = False

    def __post_init__(self) -> None:
        if self.antennas is not None:
            check_integer("antennas", self.antennas, 1)
        if self.skip_bytes is not None:
            check_integer("skip_bytes", self.skip_bytes, 0)
        for name, kind in (("datetimes", Trust), ("labels_from", LabelsFrom)):
            if (value := getattr(self, name)) not in (None, *get_args(kind)):
                choices = " or ".join(get_args(kind))
                raise SettingsError(f"`{name}` must be {choices}, not {value!r}")

    @property
    def antennas_if_unstated(self) -> int | None:
        return 1 if self.one_of_many else self.antennas

    def check(self, name: str, antennas: int, datatype: Datatype) -> None:
        """Refuse a file whose own description disagrees with the user's."""
        if self.antennas not in (None, antennas):
            raise InputError(f"{name} has {antennas} antennas, but --antennas is {self.antennas}")
        stated = self.datatype or datatype
        if stated.part.newbyteorder("<") != datatype.part.newbyteorder("<"):
            raise InputError(f"{name} is {datatype.name}; leave out --datatype")


@dataclass(frozen=True, kw_only=True)
class Source:
    """Attributes:
    chunks: Yields chunks of at most the given number of sample times, afresh on each call
        unless it is a pipe.
    times: How many sample times it holds. None for a pipe.
    origin: The index from which `offset` counts: as a rule, the first sample time's.
    start: The time at the origin.
    first_seq: The first frame's number, if the file holds ready-made frames.
    pilot_length: P in those frames, each of which is 2P sample times.
    states_noise: Some chunks carry their own noise variance.
    restore: Gives a batch of ready-made frames the noise floor and findings saved with it.
    """

    chunks: Callable[[int], Iterator[Chunk]]
    antennas: int
    times: int | None
    datatype: Datatype
    origin: int = 0
    start: Stamp | None = None
    first_seq: int | None = None
    pilot_length: int = 1
    sample_rate: float | None = None
    stream: str | None = None
    states_noise: bool = False
    restore: Callable[[Batch], Batch] = lambda batch: batch
