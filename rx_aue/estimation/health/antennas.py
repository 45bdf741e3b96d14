"""Which antennas to leave out, judged against the others and a calibration or their own past."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.health import thresholds as limit
from rx_aue.estimation.health.coherence import fade_bound
from rx_aue.estimation.health.snapshot import Snapshot, decibels

_DEAD, _SLIPPED, _DEAF = "dead", "out of step in time", "hearing only noise"
_CHANGED = "changed in gain or noise"
_LEAST_STEP, _MOST_NAMED = math.log(limit.GAIN_STEP), 16


def all_but(numbers: Iterable[int], count: int) -> Flags:
    return np.isin(np.arange(count), list(numbers), invert=True)


def describe(causes: dict[int, str]) -> str:
    groups: dict[str, list[str]] = {}
    for antenna, why in itertools.islice(causes.items(), _MOST_NAMED):
        groups.setdefault(why, []).append(str(antenna))
    parts = [
        f"antennas {', '.join(names)} are {why}" if names[1:] else f"antenna {names[0]} is {why}"
        for why, names in groups.items()
    ]
    if len(causes) > _MOST_NAMED:
        parts.append(f"{len(causes) - _MOST_NAMED} more are faulty")
    return (
        f"{' and '.join(parts)}, and left out until recovered; check cables, gains and timing, "
        "or calibrate again if the change is meant"
    )


def dead_antennas(raw: Samples) -> Flags:
    """Stuck at one value or not finite, while some other antenna is lively."""
    rows = raw.reshape(-1, raw.shape[-1])
    dead = ~np.isfinite(rows[0]) | (rows[0] == rows[1])
    if not dead.any():
        return np.asarray(dead)
    changes = np.count_nonzero((rows[1:] != rows[:-1]) & np.isfinite(rows[1:]), axis=0)
    lively = np.count_nonzero(rows[2:] != rows[:-2], axis=0).max(where=changes > 0, initial=0)
    return np.asarray((changes == 0) & (lively > len(rows) / 2))


class _Reading(NamedTuple):
    """Each antenna's means over a snapshot."""

    power: Floats
    noise: Floats
    signal: Floats
    repeated: Floats  # the part of its R̃ that points as the array's does

    @property
    def purity(self) -> Floats:
        return self.signal / self.power

    @classmethod
    def of(cls, snapshot: Snapshot) -> "_Reading":
        power = snapshot.by_antenna.power.mean(axis=0) + limit.TINY
        cross = snapshot.by_antenna.cross.mean(axis=0)
        repeated = (cross * np.exp(-1j * np.angle(cross.sum()))).real
        noise = snapshot.noise
        if noise is None:
            noise = np.full(len(power), np.median(power - repeated) / 2)
        return cls(power, noise, np.maximum(power - noise, limit.TINY), repeated)


class _Gains:
    """Each antenna's gain: 1 after a calibration, and otherwise learned, with the doubt in it.

    Attributes:
        weight: How many snapshots stand behind each.
        chance, fading: The mean over those of the variances that chance and `fade_bound` give.
        slack: What an error in the noise variance could have done to them.
    """

    def __init__(self, antennas: int, *, calibrated: bool) -> None:
        self.gain, self.weight = np.ones(antennas), np.full(antennas, calibrated / limit.ROUNDING)
        self.chance = self.fading = self.slack = 0.0

    def learn(
        self, now: _Reading, sound: Flags, users: float, chance: float, fading: float
    ) -> None:
        weight = sound * np.where(now.power > limit.LOUD * now.noise, 1.0, limit.QUIET_WEIGHT)
        self.weight = np.minimum(self.weight + weight, limit.GAIN_MEMORY)
        self.gain += (
            (now.signal / users + limit.ROUNDING - self.gain) * weight / (self.weight + limit.TINY)
        )
        share = 1 / self.weight.max() if self.chance else 1.0
        self.chance += (chance - self.chance) * share
        self.fading += (fading - self.fading) * share
        self.slack += (float(now.noise.mean()) / users - self.slack) * share

    def share_without(self, antennas: list[int]) -> float:
        """The others' mean gain over that of all, less what chance and fades explain."""
        gain = self.gain / self.gain.mean()
        doubt = self.fading + self.chance / max(float(self.weight.max()), 1.0)
        if gain.var() <= 2 * doubt:
            return 1.0
        return float(np.delete(gain, antennas).mean() ** (1 - doubt / gain.var() / 2))


class AntennaCheck:
    """Antennas are numbered by their place among the calibration's live ones."""

    def __init__(self, antennas: int, calibration: Calibration | None) -> None:
        self._calibration = calibration
        self.gains = _Gains(antennas, calibrated=bool(calibration))
        self._users, self._steady = 0.0, 0  # K when all was last well, and for how many snapshots
        self.pending: Snapshot | None = None  # too few frames to be sure, so the next join them

    def forget(self) -> None:
        self.pending = None

    def check(self, snapshot: Snapshot, dead: Flags, left_out: dict[int, str]) -> dict[int, str]:
        """The faulty antennas, with causes. Where it cannot tell, what is left out stays so."""
        found = {m: why for m, why in left_out.items() if why != _DEAD}
        found |= dict.fromkeys(np.flatnonzero(dead).tolist(), _DEAD)
        if self.pending:
            snapshot, self.pending = self.pending.then(snapshot), None
        if self._calibration and self._calibration.static:
            _judge_bench(snapshot, found)
        elif len(dead) - dead.sum() > 1 and snapshot.per_frame <= 1 / limit.FEWEST_FRAMES:
            self._judge(snapshot, dead, found, set(left_out))
        if len(found) == len(dead):  # with the last sound ones gone, any that are alive must do
            return {m: why for m, why in found.items() if dead[m]}
        return found

    def _judge(
        self, snapshot: Snapshot, dead: Flags, found: dict[int, str], before: set[int]
    ) -> None:
        now, gains, calibrated = _Reading.of(snapshot), self.gains, bool(self._calibration)
        in_use = all_but(found, len(dead))
        loud = limit.LOUD_CALIBRATED if calibrated else limit.LOUD
        hearing = _hearing(now, in_use & (now.power > loud * now.noise), snapshot.per_frame)
        if not hearing.any():
            return
        chance = _by_chance(snapshot.by_antenna.power[:, hearing])
        if not (known := hearing & (gains.weight >= 1)).any():
            self._start_learning(snapshot, now, in_use, hearing, chance)
            return

        tolerance = limit.LEANS * math.sqrt(chance) + limit.PEER_ERROR
        peers = self._peers(now.signal / gains.gain, known, tolerance)
        users = float(now.signal[peers].sum() / gains.gain[peers].sum())
        fading = fade_bound(snapshot, hearing, now.purity, users)
        doubt = (chance + fading) / peers.sum() + gains.chance / np.maximum(gains.weight, 1)
        doubt += gains.fading / 2

        signal = gains.gain * users
        steps = np.log(now.power / (signal + now.noise))
        # What an error in the noise variance could do is no evidence.
        noise_error = limit.CALIBRATED_SLACK if calibrated else limit.NOISE_SLACK
        slack = gains.slack + noise_error * now.noise / (signal + now.noise)
        beyond = np.sign(steps) * np.maximum(np.abs(steps) - slack, 0)
        step_sigmas = _ratio_sigmas(np.exp(beyond), chance + fading, doubt)
        slip_sigmas, in_step = _slips(now, peers, slack, snapshot.per_frame, fading)

        judged = ~dead & (gains.weight >= 1) & (signal + now.noise > loud * now.noise)
        evidence = np.maximum(step_sigmas * (np.abs(beyond) > _LEAST_STEP), slip_sigmas)
        evidence *= judged & in_use
        others = step_sigmas[judged & in_use & (evidence < limit.HINT)]
        if np.count_nonzero(others < limit.HINT) >= max(limit.AGREEING * len(others), 1):
            for m in np.flatnonzero(evidence > limit.SURE).tolist():
                found[m] = _SLIPPED if slip_sigmas[m] > limit.SURE else _cause(now, m, signal[m])
        fits = (
            in_step & (np.abs(beyond) < limit.RECOVERED * _LEAST_STEP) & (now.signal > signal / 2)
        )
        for m in np.flatnonzero(judged & ~in_use & fits).tolist():
            del found[m]

        # More frames lessen chance, but not a fade.
        hinted = evidence.max() > (limit.HINT if chance > fading / limit.STRONG else limit.SURE)
        if hinted and len(snapshot.samples) < limit.ANTENNA_FRAMES:
            self.pending = snapshot
        elif found.keys() == before:
            unmoved = 1 / limit.SAME_USERS < self._users / users < limit.SAME_USERS
            self._users, self._steady = users, self._steady + 1 if unmoved else 0
            if not calibrated:
                gains.learn(now, in_use & (evidence < limit.SURE), users, chance, fading)

    def _start_learning(
        self, snapshot: Snapshot, now: _Reading, in_use: Flags, hearing: Flags, chance: float
    ) -> None:
        self._users = users = float(now.signal[hearing].mean())
        # Among antennas that are all alike, one that hears nothing has not merely a low gain.
        deaf = in_use & ~hearing & (now.signal < limit.DEAF * users)
        enough = hearing.sum() >= limit.WITNESSES or deaf.sum() > limit.WITNESSES
        alike = np.std(now.signal[hearing] / users) < limit.ALIKE
        if enough and alike and (in_use == hearing | deaf).all():
            self.gains.weight[deaf], in_use = 1, in_use & ~deaf
        fading = fade_bound(snapshot, hearing, now.purity, users)
        self.gains.learn(now, in_use, users, chance, fading)

    def _peers(self, users: Floats, known: Flags, tolerance: float) -> Flags:
        """The largest group that agrees on K; but if K has held still, any that shows it so."""
        levels = np.log(users)
        ranked = np.sort(levels[known])
        sizes = np.searchsorted(ranked, ranked + 2 * tolerance, "right") - np.arange(len(ranked))
        distance = np.abs(ranked + tolerance / 2 - math.log(self._users or 1.0))
        score = sizes + limit.LAST_COUNT_VOTES / (1 + distance / math.log(limit.SAME_USERS))
        if self._steady >= 2 and distance[score.argmax()] > math.log(limit.OTHER_USERS):
            score += len(ranked) * (distance < tolerance)
        lowest = ranked[score.argmax()]
        return np.asarray(known & (levels >= lowest) & (levels <= lowest + 2 * tolerance))


def _judge_bench(snapshot: Snapshot, found: dict[int, str]) -> None:
    """On a fixed bench any one user may be in any fade, so only the noise shows a gain."""
    noise, then, users = snapshot.noise, snapshot.calibrated_noise, snapshot.users
    if snapshot.columns < limit.LONG_PILOT or noise is None or then is None or not then.all():
        return
    power = snapshot.by_antenna.power.mean(axis=0)
    repeated = np.abs(snapshot.by_antenna.cross.mean(axis=0))
    for m in np.flatnonzero(repeated > limit.DEAF * max(users, 1)).tolist():
        if found.get(m) == _DEAF:
            del found[m]
    if users > 1 + limit.MATTERS and repeated.max() > limit.REPEATS * users:
        deaf = (repeated < limit.DEAF_ON_A_BENCH * users) & (power < limit.LOUD_CALIBRATED * noise)
        found |= {m: _DEAF for m in np.flatnonzero(deaf).tolist() if m not in found}

    even = snapshot.per_frame < 2 / len(snapshot.samples)
    idle = (
        even
        and (repeated <= limit.IDLE * power).all()
        and users < limit.MATTERS + snapshot.noise_var
    )
    steps = np.log((power if idle else noise) / then + limit.TINY)
    if np.ptp(steps) < limit.ROUNDING or np.mean(np.abs(steps) < _LEAST_STEP) < 1 / 2:
        return  # nothing was measured, or it is no fault of single antennas
    for m, step in enumerate((steps - steps[np.abs(steps).argmin()]).tolist()):
        if abs(step) > math.log(limit.OTHER_USERS):
            found.setdefault(m, f"{_CHANGED} by about {decibels(math.exp(step))}")
        elif abs(step) < _LEAST_STEP and found.get(m, "").startswith(_CHANGED):
            del found[m]


def _hearing(now: _Reading, loud: Flags, per_frame: float) -> Flags:
    """Of the antennas that are above the noise, those that seem to hear pilots."""
    repeats = now.repeated / now.signal * loud
    if repeats.max() > limit.LOST + limit.HINT * math.sqrt(per_frame):
        return np.asarray(repeats > repeats.max() / 2)
    return loud if 2 * loud.sum() >= len(loud) else np.zeros_like(loud)


def _by_chance(power: Floats) -> float:
    """The relative variance that the scatter from frame to frame leaves in an antenna's mean."""
    shares = power / power.sum(axis=0)
    if shares.shape[1] == 1:
        return float(np.sum(shares**2))
    return float(shares.var(axis=1, ddof=1).sum()) + limit.MIN_VARIANCE


def _slips(
    now: _Reading, peers: Flags, slack: Floats, per_frame: float, fading: float
) -> tuple[Floats, Flags]:
    """How surely each antenna's symbols repeat less than its peers' do, and which do not."""
    alpha = min(float(now.repeated[peers].sum() / now.signal[peers].sum()), 1.0)
    due = max(alpha, 0.0) * now.purity
    lack = due - now.repeated / now.power
    variance = (per_frame + fading * (1 + limit.UNREPEATED - alpha**2)) / 2
    telling = (lack > limit.SLIPPED * due) & (now.purity > 1 / 2) & (fading < limit.SLIP_FADING)
    in_step = lack < limit.IN_STEP * due + limit.UNREPEATED
    return (lack - due * slack) / math.sqrt(variance) * telling, in_step


def _ratio_sigmas(ratio: Floats, above: float, below: Floats) -> Floats:
    """How unlikely a ratio of two gamma variables is, given their relative variances (Paulson)."""
    root, a, b = np.cbrt(ratio), min(above / 9, 1 / 2), np.minimum(below / 9, 1 / 2)
    return np.asarray(np.abs((1 - b) * root - (1 - a)) / np.sqrt(a + b * root * root))


def _cause(now: _Reading, antenna: int, expected: float) -> str:
    ratio = now.signal[antenna] / expected
    if ratio < limit.UNREPEATED and now.repeated[antenna] < limit.LOST * now.power[antenna]:
        return _DEAF
    return f"about {decibels(ratio)} too {'strong' if ratio > 1 else 'weak'}"
