"""What a search for the users' own sequences finds in one frame, in the samples' own units."""

from typing import NamedTuple, Protocol

import numpy as np

from rx_aue.arrays import Floats, Integers, Samples


class Heard(NamedTuple):
    """The K users found, in ascending order, and what is left of the frame without them.

    Attributes:
        power: Shape (K, M): each user's received power on each antenna, free of the noise's bias.
        cfo: In cycles per pilot spacing, not wrapped.
        delay: In sample times, from the frame's start to that of the sequence's strongest path.
        evidence: About −ln of the chance that a silent user would seem as active.
        noise_var, dc_offset: For each antenna.
        unexplained: A transmitter is heard too that is none of the users, or too faint to name.
        conjugated: That is because the samples have I and Q swapped.
        overloaded: There are more users than the frame can tell apart.
    """

    who: Integers
    power: Floats
    cfo: Floats
    delay: Floats
    evidence: Floats
    noise_var: Floats
    dc_offset: Samples
    unexplained: bool = False
    conjugated: bool = False
    overloaded: bool = False

    @classmethod
    def only_dc(cls, dc_offset: Samples) -> "Heard":
        """A frame in which every antenna is constant."""
        nobody, antennas = np.empty(0), len(dc_offset)
        power, silence = np.empty((0, antennas)), np.zeros(antennas)
        return cls(np.empty(0, int), power, nobody, nobody, nobody, silence, dc_offset)


class SequenceSearch(Protocol):
    """Made from sequences of shape (P, N), the pilot spacing S, and how far to search in CFO."""

    def search(self, seq: int, frame: Samples) -> Heard:
        """One frame of shape (2, P, M): finite, not all zeros, at any scale.

        Frames may be skipped. A `seq` that does not rise, or another M, starts afresh.
        """
