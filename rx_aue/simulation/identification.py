"""Scores who was identified, and their powers and CFOs, against the truth."""

import math
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from rx_aue.activity import Detection
from rx_aue.simulation.cell import Arrivals
from rx_aue.simulation.scoring import DetectionScore, Tally


@dataclass
class Measured(Tally):
    """Sums of a quantity's true and measured values."""

    count: int = 0
    true: float = 0.0
    measured: float = 0.0
    squared_error: float = 0.0

    def add(self, true: float, measured: float) -> None:
        self.merge(Measured(1, true, measured, (measured - true) ** 2))

    @property
    def means(self) -> tuple[float | None, float | None]:
        return (self.true / self.count, self.measured / self.count) if self.count else (None, None)

    @property
    def rms_error(self) -> float | None:
        return math.sqrt(self.squared_error / self.count) if self.count else None


class IdentificationScore:
    """Every frame is scored, also those in which a radio has just come on.

    Attributes:
        exact: The frames that named all who were on, and nobody else.
        frames_on, frames_false: For each user, in how many it was on, and was named while off.
        power_db, cfo: For each user, over the frames in which it was on and was found.
    """

    def __init__(self) -> None:
        self.decisions = DetectionScore()
        self.exact = self.unexplained = 0
        self.frames_on: Counter[int] = Counter()
        self.frames_false: Counter[int] = Counter()
        self.power_db: defaultdict[int, Measured] = defaultdict(Measured)
        self.cfo: defaultdict[int, Measured] = defaultdict(Measured)

    def add(self, detection: Detection | None, truth: Arrivals, user_power: float | None) -> None:
        """`user_power` is the unit of power that the receiver was given, if any."""
        found, on = detection or Detection([], [], []), np.flatnonzero(truth.active).tolist()
        self.decisions.add(found.active, truth.active)
        self.exact += detection is not None and found.active == on
        self.unexplained += found.unexplained
        self.frames_on.update(on)
        unit = found.user_power or user_power or 1.0
        for user, power, cfo in zip(found.active, found.power, found.cfo, strict=True):
            if truth.active[user]:
                self.power_db[user].add(_db(truth.power[user]), _db(power * unit))
                self.cfo[user].add(float(truth.cfo[user]), cfo)
            else:
                self.frames_false[user] += 1

    def merge(self, other: "IdentificationScore") -> None:
        self.decisions.merge(other.decisions)
        self.exact += other.exact
        self.unexplained += other.unexplained
        self.frames_on += other.frames_on
        self.frames_false += other.frames_false
        for user in other.power_db:
            self.power_db[user].merge(other.power_db[user])
            self.cfo[user].merge(other.cfo[user])

    def summary(self) -> dict[str, float | None]:
        """Shares are of the frames, and errors are RMS over all users."""
        frames = max(self.decisions.frames, 1)
        return {
            "exact_set": self.exact / frames,
            **self.decisions.summary(),
            "power_error_db": _overall(self.power_db).rms_error,
            "cfo_error": _overall(self.cfo).rms_error,
            "unexplained": self.unexplained / frames,
        }


def _overall(by_user: dict[int, Measured]) -> Measured:
    total = Measured()
    for each in by_user.values():
        total.merge(each)
    return total


def _db(power: float) -> float:
    return 10 * math.log10(max(power, sys.float_info.min))
