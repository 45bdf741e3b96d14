"""Scores estimates and detections against the truth, in constant memory."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.arrays import Flags
from rx_aue.estimation.estimates import Estimates


class CountScore:
    """Each scheme's mean, bias and NRMSE, and the interval's coverage, over valid frames.

    NRMSE is RMS(K̂ − K) over the mean K, which is the paper's where K is fixed. `flagged` counts
    the frames under each health code, which are scored like the others.
    """

    def __init__(self) -> None:
        self.frames = 0
        self.total_users = self.total_counted = 0.0
        self.exact = 0
        self.covered: int | None = None
        self.flagged: Counter[str] = Counter()
        self.errors: defaultdict[str, float] = defaultdict(float)
        self.squared_errors: defaultdict[str, float] = defaultdict(float)

    def add(self, estimates: Estimates, k_true: ArrayLike, scored: range | None = None) -> None:
        """`scored` leaves out the frames with other numbers."""
        valid = estimates.valid
        if scored is not None:
            seqs = estimates.seq + np.arange(len(estimates))
            valid = valid & (scored.start <= seqs) & (seqs < scored.stop)
        truth = np.asarray(k_true, np.float64)[valid]
        self.frames += len(truth)
        self.flagged += Counter(dict.fromkeys(estimates.health, len(truth)))
        self.total_users += float(truth.sum())
        self.total_counted += float(estimates.best[valid].sum())
        self.exact += int(np.count_nonzero(estimates.best[valid] == truth))
        for name, counts in estimates.k.items():
            error = counts[valid] - truth
            self.errors[name] += float(error.sum())
            self.squared_errors[name] += float(error @ error)
        low, high = estimates.k_low, estimates.k_high
        if low is not None and high is not None:
            inside = (low[valid] <= truth) & (truth <= high[valid])
            self.covered = (self.covered or 0) + int(inside.sum())

    def merge(self, other: "CountScore") -> None:
        self.frames += other.frames
        self.flagged += other.flagged
        self.total_users += other.total_users
        self.total_counted += other.total_counted
        self.exact += other.exact
        if other.covered is not None:
            self.covered = (self.covered or 0) + other.covered
        for name in other.errors:
            self.errors[name] += other.errors[name]
            self.squared_errors[name] += other.squared_errors[name]

    @property
    def mean_users(self) -> float:
        return self.total_users / max(self.frames, 1)

    @property
    def bias(self) -> dict[str, float]:
        return {name: total / max(self.frames, 1) for name, total in self.errors.items()}

    @property
    def nrmse(self) -> dict[str, float | None]:
        """None where no user was ever active."""
        return {
            name: math.sqrt(total / self.frames) / self.mean_users if self.total_users else None
            for name, total in self.squared_errors.items()
        }

    @property
    def coverage(self) -> float | None:
        return None if self.covered is None else self.covered / max(self.frames, 1)

    @property
    def health(self) -> dict[str, float]:
        """The share of frames under each code."""
        return {code: frames / self.frames for code, frames in sorted(self.flagged.items())}


class Tally:
    """A score whose attributes are all sums."""

    def merge(self, other: Self) -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + value)


@dataclass
class DetectionScore(Tally):
    """Wrong activity decisions, of one for each user in each frame."""

    frames: int = 0
    decisions: int = 0
    misses: int = 0
    false_alarms: int = 0
    seconds: float = 0.0

    def add(self, found: Collection[int], active: Flags) -> None:
        hits = int(active[list(found)].sum())
        self.frames += 1
        self.decisions += len(active)
        self.misses += int(active.sum()) - hits
        self.false_alarms += len(found) - hits

    @property
    def error_rate(self) -> float:
        return (self.misses + self.false_alarms) / max(self.decisions, 1)

    def summary(self) -> dict[str, float]:
        names = "decisions", "misses", "false_alarms", "error_rate"
        return {name: getattr(self, name) for name in names}
