"""The parts that a frame is made of: copies of the users' sequences, each delayed and turned."""

from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats, Integers

TONE = -1
"""Stands in for a user. Its sequence is constant, and its CFO may lie anywhere in the band."""


class Paths(NamedTuple):
    """Each array has an entry for every path.

    Attributes:
        source: A label that one transmitter's paths share, as they do its user and its CFO.
        delay: In sample times.
        cfo: In cycles per pilot spacing.
        power: The variance of the path's gain, which is drawn anew for each antenna.
    """

    source: Integers
    user: Integers
    delay: Floats
    cfo: Floats
    power: Floats

    def only(self, which: Flags | Integers) -> "Paths":
        return Paths(
            self.source[which],
            self.user[which],
            self.delay[which],
            self.cfo[which],
            self.power[which],
        )

    def joined_by(self, *others: "Paths") -> "Paths":
        return Paths._make(map(np.concatenate, zip(self, *others, strict=True)))

    def membership(self) -> Flags:
        """Shape (sources, paths), in the order of the sources' labels."""
        return np.asarray(np.flatnonzero(np.bincount(self.source))[:, np.newaxis] == self.source)

    def siblings(self) -> Flags:
        """Shape (paths, paths): which two have one source."""
        return np.asarray(self.source[:, np.newaxis] == self.source)

    def leaders(self) -> Integers:
        """Each source's strongest path, in the same order."""
        return np.asarray((self.membership() * self.power).argmax(axis=1))


DC = Paths(np.array([0]), np.array([TONE]), np.zeros(1), np.zeros(1), np.array([100.0]))
"""The receiver's own offset. It is every model's first path, and its power leaves it free."""
