"""Who was active in one frame: what detection by sequence and by preamble both give."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Detection:
    """Every list has an entry for each active user.

    Attributes:
        active: User indices from 0, ascending.
        power: The received power, in units of the user power.
        cfo: The carrier frequency offset, in cycles per pilot spacing or per preamble symbol.
        overloaded: There are more users than a frame can tell apart, so expect errors.
        unexplained: The frame is not just these users and noise.
        evidence: About −ln of the chance that a silent user would seem as active.

    Identification by sequence also gives:
        delay: In sample times from the frame's start.
        snr_db: On the mean antenna.
        user_power: The unit of `power` in the samples' units squared, if none was given. It is
            the median power of the users found.
        conjugated: The samples have I and Q swapped, so users are missed.
    """

    active: list[int]
    power: list[float]
    cfo: list[float]
    overloaded: bool = False
    unexplained: bool = False
    evidence: list[float] = field(default_factory=list)
    delay: list[float] | None = None
    snr_db: list[float] | None = None
    user_power: float | None = None
    conjugated: bool = False
