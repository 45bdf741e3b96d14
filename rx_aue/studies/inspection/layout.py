"""One way to frame a capture, with what was measured of it and what is doubtful."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from rx_aue.arrays import Floats
from rx_aue.frontend.framing import Framing

AXIS_LABELS = {
    "frame": "sample times from the frame's start",
    "lag": "sample times later",
    "period": "sample times into the period",
    "capture": "sample times into the capture",
}


class Profile(NamedTuple):
    """The power at each sample time from `first`, and how much of it repeats.

    Attributes:
        axis: What the times count from.
        repetition: What comes again a spacing later; or for "lag", so many sample times later.
    """

    axis: Literal["frame", "lag", "period", "capture"]
    first: int
    power: Floats
    repetition: Floats | None = None


class Part(NamedTuple):
    """From and up to which sample times, counted from a frame's start as `silence` is."""

    name: Literal["prefix", "pilot", "signatures", "data", "silence"]
    start: int
    stop: int


@dataclass(frozen=True)
class Layout:
    """Attributes:
    framing: What would count the capture.
    doubts, guesses: Why it may be wrong. Finding the users' own sequences settles the guesses.
    offset: Where a frame starts, in the stream's first period; None where any sample will do.
    lead: How far into the burst that is.
    plateau: How many offsets serve as well.
    quiet: The sample times, from a frame's start, in which nobody sends.
    repeated: With no gap, the share of the power that comes again whole symbols later.
    signatures: How many symbols behind the pilots are the pilots again, at other phases.
    """

    framing: Framing
    profile: Profile
    doubts: tuple[str, ...] = ()
    guesses: tuple[str, ...] = ()
    offset: int | None = None
    lead: int = 0
    plateau: int = 0
    drift_ppm: float | None = None
    quiet: tuple[int, int] | None = None
    noise_var: float | None = None
    repeated: float = 0.0
    signatures: int = 0

    @property
    def is_gapless(self) -> bool:
        return self.offset is None

    @property
    def has_clear_prefix(self) -> bool:
        return self.framing.pilot_length < self.framing.spacing and not self.guesses

    @property
    def parts(self) -> list[Part]:
        """As they are sent. A frame starts within the first prefix, to allow for late users."""
        spacing, prefix = self.framing.spacing, self.framing.spacing - self.framing.pilot_length
        parts: list[Part] = []
        for start in (-self.lead, spacing - self.lead):
            parts += (
                Part("prefix", start, start + prefix),
                Part("pilot", start + prefix, start + spacing),
            )
        parts.append(Part("signatures", parts[-1].stop, parts[-1].stop + self.signatures * spacing))
        if self.quiet and self.quiet[0] - parts[-1].stop > spacing:  # less is echoes and late users
            parts.append(Part("data", parts[-1].stop, self.quiet[0]))
        if self.framing.silence:
            parts.append(Part("silence", *self.framing.silence))
        return [part for part in parts if part.stop > part.start]
