"""Whom `--identify` looks for, and how far in CFO."""

from dataclasses import dataclass

from rx_aue.arrays import Samples
from rx_aue.detection.heard import SequenceSearch
from rx_aue.detection.limits import check_population
from rx_aue.detection.sequences import own_sequences
from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.limits import DEFAULT_POPULATION, MAX_POPULATION

MIN_PILOT_LENGTH = 16
"""Shorter sequences are too much alike to name anyone."""


@dataclass(frozen=True, eq=False)
class Population:
    """Attributes:
    size: N, if it was given.
    sequences: Shape (P, N), in place of those that `waveform` writes.
    spacing: S, if it was given. Ready-made frames do not tell it.
    cfo_max: In cycles per pilot spacing. None leaves it to the search.
    """

    size: int | None = None
    sequences: Samples | None = None
    spacing: int | None = None
    cfo_max: float | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            check_integer("population", self.size, 1, MAX_POPULATION)
        if self.cfo_max is not None:
            check_number("cfo_max", self.cfo_max, 0)

    @property
    def users(self) -> int:
        """N. `sequences` come before a `size`, which may be there for the signatures."""
        if self.sequences is not None:
            return int(self.sequences.shape[1])
        return self.size or DEFAULT_POPULATION

    def is_gapless(self, pilot_length: int) -> bool:
        """Whether the second symbol follows the first with no prefix."""
        return self.spacing in (None, pilot_length)

    def sequences_for(self, pilot_length: int) -> Samples:
        """Shape (P, N)."""
        if self.sequences is not None:
            if (shape := self.sequences.shape)[0] != pilot_length:
                remedy = "transpose them" if shape[1] == pilot_length else "one of them is wrong"
                raise SettingsError(
                    f"`sequences` of shape {shape} are {shape[0]} samples long, but "
                    f"`pilot_length` is {pilot_length}. They must be (P, N), so {remedy}"
                )
            return self.sequences
        if pilot_length < MIN_PILOT_LENGTH:
            raise SettingsError(
                f"`identify` needs the `pilot_length` that the users send, such as 256; "
                f"it must be at least {MIN_PILOT_LENGTH}, not {pilot_length}"
            )
        check_population(pilot_length, self.users)  # now, since more take seconds to make
        return own_sequences(self.users, pilot_length, self.spacing or pilot_length)

    def search(self, pilot_length: int) -> SequenceSearch:
        """A new search, for one stream."""
        sequences, spacing = self.sequences_for(pilot_length), self.spacing or pilot_length
        if spacing < pilot_length:
            raise SettingsError(
                f"`pilot_spacing` {spacing} is less than the frames' {pilot_length} samples"
            )
        if self.is_gapless(pilot_length):
            from rx_aue.detection.gapless.search import GaplessSearch

            return GaplessSearch(sequences, spacing, self.cfo_max)
        from rx_aue.detection.bursts.search import BurstSearch

        return BurstSearch(sequences, spacing, self.cfo_max)
