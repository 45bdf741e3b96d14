"""Averages what identification measures: the noise, the DC, and each user's power.

These are the units that counting by power needs, and they show when it cannot be right.
"""

import math
import statistics
from dataclasses import dataclass
from typing import NamedTuple

from rx_aue.arrays import Floats, Samples
from rx_aue.detection.heard import Heard
from rx_aue.estimation.fused import PowerVariance
from rx_aue.faults import UNEQUAL, Finding

MEMORY_FRAMES = 32
"""Enough to average out most of the fading, and short enough to follow a gain being turned."""
STEP_SIGMAS = 5.0
"""A power this far from its mean has stepped. Chance does that once in a million frames."""
NOISE_STEP = 1.25
"""Noise that has moved by this factor has stepped. Twice as much could be counted as a user."""
MASKING, QUIET_CREEP = 2.0, 1.02
"""Noise has risen at twice its quiet level. That follows it slowly: 3 dB in 35 frames."""
UNEQUAL_SIGMAS = 4.0
"""Users who only fade are taken for unequal about once in 16,000 frames."""
MIN_BIAS = 0.25
"""In users. A count that is wrong by less than this on average is wrong through noise."""
_MAX_NAMED = 16


class Levels(NamedTuple):
    """In the units of the frames that were searched.

    Attributes:
        noise_var, dc_offset: For each antenna.
        user_power: As it was given, or else the median of `powers`.
        power_variance: How one user's power scatters about that.
        powers: The mean power of each user who is on.
        biased: Those do not add up to their number, so counting by power is off.
        masked: Users were lost when the noise rose above them, so they may still be on.
    """

    noise_var: Floats
    dc_offset: Samples
    user_power: float
    power_variance: PowerVariance
    powers: dict[int, float]
    biased: bool
    masked: bool

    def unequal(self) -> Finding:
        """The finding that tells each user's trim, the largest ones if there are many."""
        trims = {user: 10 * math.log10(self.user_power / p) for user, p in self.powers.items()}
        largest = sorted(sorted(trims, key=lambda user: -abs(trims[user]))[:_MAX_NAMED])
        named = ", ".join(f"user {user} by {round(trims[user], 1) + 0:+.1f} dB" for user in largest)
        return Finding(
            UNEQUAL,
            "the counts by power disagree with the number identified, which is the one to trust. "
            f"For them to agree, trim {named}",
        )


@dataclass(slots=True)
class _Mean:
    power: float
    frames: int = 1


class LevelAverager:
    """Args:
    user_power: If it was given.
    steady: Until the powers' scatter has been measured, take it for none, not for fading.
    """

    def __init__(self, user_power: float | None, *, steady: bool) -> None:
        self._stated_power, self._steady = user_power, steady
        self._means: dict[int, _Mean] = {}
        self._scatter, self._scatter_frames = 0.0, 0  # a power's relative variance
        self._levels: Levels | None = None
        self._floor_frames, self._quiet = 0, math.inf
        self._masked: dict[int, float] = {}  # by user: the noise that would hide it

    def update(self, heard: Heard) -> Levels:
        noise_var, dc_offset = self._floor(heard)
        found = zip(heard.who.tolist(), heard.power.mean(axis=1).tolist(), strict=True)
        means = {user: self._follow(user, power) for user, power in found if power > 0}
        powers = {user: mean.power for user, mean in means.items()}
        if self._stated_power or powers:
            unit = self._stated_power or statistics.median(powers.values())
        else:  # with nobody on, any unit well above the noise's own scatter counts 0
            unit = max(self._levels.user_power if self._levels else 0, float(noise_var.mean()))
        unit, scatter = unit or 1.0, self._scatter
        if self._scatter_frames < MEMORY_FRAMES and not self._steady:
            scatter = max(scatter, 1 / len(noise_var))  # flat fading
        errors = [power / unit - 1 for power in powers.values()]
        by_chance = scatter * sum(1 / mean.frames for mean in means.values())
        biased = abs(sum(errors)) >= max(MIN_BIAS, UNEQUAL_SIGMAS * math.sqrt(by_chance))
        steady = max(sum(error**2 for error in errors) - by_chance, 0.0) / (len(errors) or 1)
        variance = PowerVariance(scatter, steady)
        masked = self._follow_masked(powers, float(heard.noise_var.mean()))
        self._levels = Levels(noise_var, dc_offset, unit, variance, powers, biased, masked)
        return self._levels

    def _follow_masked(self, found: dict[int, float], noise_var: float) -> bool:
        before = self._levels.powers if self._levels else {}
        self._masked |= {user: max(p, MASKING * self._quiet) for user, p in before.items()}
        self._masked = {
            user: limit
            for user, limit in self._masked.items()
            if user not in found and noise_var > limit
        }
        self._quiet = min(noise_var, QUIET_CREEP * self._quiet) or math.inf
        return bool(self._masked)

    def _floor(self, heard: Heard) -> tuple[Floats, Samples]:
        old = self._levels
        if old is None or _stepped(old.noise_var, heard.noise_var):
            self._floor_frames = 1
            return heard.noise_var, heard.dc_offset
        self._floor_frames = frames = min(self._floor_frames + 1, MEMORY_FRAMES)
        moved = abs(heard.dc_offset - old.dc_offset) ** 2
        # DC that has moved by as much as the noise is strong, as after a retune, is new DC.
        dc_frames = 1 if moved.sum() > old.noise_var.sum() else frames
        return (
            old.noise_var + (heard.noise_var - old.noise_var) / frames,
            old.dc_offset + (heard.dc_offset - old.dc_offset) / dc_frames,
        )

    def _follow(self, user: int, power: float) -> _Mean:
        if (mean := self._means.get(user)) is None:
            return self._means.setdefault(user, _Mean(power))
        surprise = math.log(power / mean.power) ** 2 / (1 + 1 / mean.frames)
        limit = STEP_SIGMAS**2 * self._scatter if self._scatter_frames else math.inf
        self._scatter_frames = min(self._scatter_frames + 1, MEMORY_FRAMES)
        # A step counts only up to the limit, so the scatter can still grow when fading sets in.
        self._scatter += (min(surprise, limit or surprise) - self._scatter) / self._scatter_frames
        mean.frames = 1 if surprise > limit else min(mean.frames + 1, MEMORY_FRAMES)
        mean.power += (power - mean.power) / mean.frames
        return mean


def _stepped(old: Floats, new: Floats) -> bool:
    if old.shape != new.shape:
        return True
    before, now = float(old.mean()), float(new.mean())
    return not before / NOISE_STEP <= now <= before * NOISE_STEP
