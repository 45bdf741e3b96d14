"""Which antennas to leave out, judged against the others and a calibration or their own past."""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.health.bench import DEAF, judge_bench
from rx_aue.estimation.health.excerpt import Excerpt, decibels
from rx_aue.estimation.health.fades import FadeBound, by_chance

DEAD, SLIPPED = "dead", "out of step in time"
SIGMAS, HINT_SIGMAS = 5.0, 3.0
BENCH_USERS = 4.2  # three, with room for an error in their powers
LEAST_STEP = math.log(1.5)
MEMORY_EXCERPTS, POOLED_FRAMES = 32, 480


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
    """Each antenna's means over an excerpt."""

    power: Floats
    noise: Floats
    signal: Floats
    repeated: Floats  # the part of its R̃ that points as the array's does

    @property
    def purity(self) -> Floats:
        return self.signal / self.power

    @classmethod
    def of(cls, excerpt: Excerpt) -> "_Reading":
        power = excerpt.by_antenna.power.mean(axis=0) + 1e-100
        cross = excerpt.by_antenna.cross.mean(axis=0)
        repeated = (cross * np.exp(-1j * np.angle(cross.sum()))).real
        noise = excerpt.noise
        if noise is None:
            noise = np.full(len(power), np.median(power - repeated) / 2)
        return cls(power, noise, np.maximum(power - noise, 1e-100), repeated)


class _Gains:
    """Each antenna's gain: 1 after a calibration, and otherwise learned, with the doubt in it.

    Attributes:
        weight: How many excerpts stand behind each.
        chance, fading: The mean over those of the variances in `fades`.
        slack: What an error in the noise variance could have done to them.
    """

    def __init__(self, antennas: int, *, calibrated: bool) -> None:
        self.gain, self.weight = np.ones(antennas), np.full(antennas, calibrated * 1e9)
        self.chance = self.fading = self.slack = 0.0

    def learn(
        self, now: _Reading, sound: Flags, users: float, chance: float, fading: float
    ) -> None:
        weight = sound * np.where(now.power > 5 * now.noise, 1.0, 1e-3)
        self.weight = np.minimum(self.weight + weight, MEMORY_EXCERPTS)
        self.gain += (now.signal / users + 1e-9 - self.gain) * weight / (self.weight + 1e-300)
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


class AntennaWatch:
    """Attributes:
    left_out: What is wrong with each, by its place among the calibration's live antennas.
    """

    def __init__(self, antennas: int, calibration: Calibration | None) -> None:
        self.left_out: dict[int, str] = {}
        self._suspects: dict[int, str] = {}
        self._calibration, self._antennas = calibration, antennas
        self._gains, self._fades = _Gains(antennas, calibrated=bool(calibration)), FadeBound()
        self._users, self._steady = 0.0, 0  # K when all was last well, and for how many excerpts
        self._hinted: Excerpt | None = None  # too few frames to be sure, so the next join them

    @property
    def unsure(self) -> bool:
        return self._hinted is not None or self._suspects.keys() != self.left_out.keys()

    @property
    def share_in_use(self) -> float:
        return self._gains.share_without(list(self.left_out))

    def forget(self) -> None:
        """The stream has changed."""
        self._hinted = None

    def suspect(self, excerpt: Excerpt, dead: Flags, frames_since: int) -> dict[int, str]:
        """What this excerpt would leave out. Where it cannot tell, the verdict stands."""
        found = {m: why for m, why in self.left_out.items() if why != DEAD}
        found |= dict.fromkeys(np.flatnonzero(dead).tolist(), DEAD)
        if self._hinted:
            excerpt, self._hinted = self._hinted.then(excerpt), None
        if (calibration := self._calibration) and calibration.static:
            judge_bench(excerpt, calibration.antenna_noise_var[calibration.live], found)
        elif len(dead) - dead.sum() > 1:
            self._judge(excerpt, dead, found, frames_since)
        if len(found) == len(dead):  # with the last sound ones gone, any that are alive must do
            return {m: why for m, why in found.items() if dead[m]}
        return found

    def settle(self, found: dict[int, str]) -> None:
        """It takes two excerpts in a row to leave an antenna out, or to take it back."""
        self.left_out = {
            **{m: why for m, why in found.items() if m in self._suspects},
            **{m: why for m, why in self.left_out.items() if m in found or m in self._suspects},
        }
        if len(self.left_out) == self._antennas:
            self.left_out = dict(found)
        self._suspects = found

    def _judge(self, excerpt: Excerpt, dead: Flags, found: dict[int, str], since: int) -> None:
        now, gains, calibrated = _Reading.of(excerpt), self._gains, bool(self._calibration)
        in_use = np.ones(len(dead), np.bool_)
        in_use[list(found)] = False
        loud = in_use & (now.power > (2 if calibrated else 5) * now.noise)
        hearing = _hearing(now, loud, excerpt.per_frame)
        if excerpt.per_frame > 0.1 or not hearing.any():
            return
        chance = by_chance(excerpt, hearing)
        if not (known := hearing & (gains.weight >= 1)).any():
            self._start_learning(excerpt, now, in_use, hearing, chance)
            return

        peers = self._peers(now.signal / gains.gain, known, 2 * math.sqrt(chance) + 0.05)
        users = float(now.signal[peers].sum() / gains.gain[peers].sum())
        # Fixed channels have a perfect record until other users take over, as they do on a bench.
        unmoved = 0.8 < self._users / users < 1.25
        same_users = unmoved and users > BENCH_USERS
        fading = self._fades.of(
            excerpt, hearing, now.purity, users, trusted=calibrated or same_users
        )
        doubt = chance / peers.sum() + gains.chance / np.maximum(gains.weight, 1)
        doubt += fading / 3 if same_users else fading / peers.sum() + gains.fading / 2

        signal = gains.gain * users
        steps = np.log(now.power / (signal + now.noise))
        # What an error in the noise variance could do is no evidence.
        slack = gains.slack + (0.6 if calibrated else 2.0) * now.noise / (signal + now.noise)
        beyond = np.sign(steps) * np.maximum(np.abs(steps) - slack, 0)
        step_sigmas = _ratio_sigmas(np.exp(beyond), chance + fading, doubt)
        slip_sigmas, in_step = _slips(now, peers, slack, excerpt.per_frame, fading)

        judged = ~dead & (gains.weight >= 1) & (signal > (1 if calibrated else 4) * now.noise)
        evidence = np.maximum(step_sigmas * (np.abs(beyond) > LEAST_STEP), slip_sigmas)
        evidence *= judged & in_use
        others = judged & in_use & (evidence < HINT_SIGMAS)
        if np.count_nonzero(step_sigmas[others] < HINT_SIGMAS) >= max(0.75 * others.sum(), 1):
            for m in np.flatnonzero(evidence > SIGMAS).tolist():
                found[m] = SLIPPED if slip_sigmas[m] > SIGMAS else _describe(now, m, signal[m])
        fits = in_step & (np.abs(beyond) < 0.7 * LEAST_STEP) & (now.signal > signal / 2)
        for m in np.flatnonzero(judged & ~in_use & fits).tolist():
            del found[m]

        # More frames lessen chance, but not a fade.
        hinted = evidence.max() > (HINT_SIGMAS if chance > fading / 4 else SIGMAS)
        if hinted and len(excerpt.samples) < POOLED_FRAMES:
            self._hinted = excerpt
        elif found.keys() == self.left_out.keys():
            self._users += (users - self._users) * (0.25 if same_users else 1.0)
            self._steady = self._steady + 1 if unmoved else 0
            in_steps = chance + gains.chance / float(gains.weight.max())
            self._fades.note(steps[judged & in_use], in_steps, users, since)
            if not calibrated:
                gains.learn(now, in_use & (evidence < SIGMAS), users, chance, fading)

    def _start_learning(
        self, excerpt: Excerpt, now: _Reading, in_use: Flags, hearing: Flags, chance: float
    ) -> None:
        self._users = users = float(now.signal[hearing].mean())
        # Among antennas that are all alike, one that hears nothing has not merely a low gain.
        deaf = in_use & ~hearing & (now.signal < 0.03 * users)
        clear_cut = (in_use == hearing | deaf).all() and (hearing.sum() >= 3 or deaf.sum() >= 4)
        if clear_cut and np.std(now.signal[hearing] / users) < 0.2:
            self._gains.weight[deaf], in_use = 1, in_use & ~deaf
        fading = self._fades.of(excerpt, hearing, now.purity, users, trusted=False)
        self._gains.learn(now, in_use, users, chance, fading)

    def _peers(self, users: Floats, known: Flags, tolerance: float) -> Flags:
        """The largest group that agrees on K; but if K has held still, any that shows it so."""
        levels = np.log(users)
        ranked = np.sort(levels[known])
        sizes = np.searchsorted(ranked, ranked + 2 * tolerance, "right") - np.arange(len(ranked))
        distance = np.abs(ranked + tolerance / 2 - math.log(self._users or 1.0))
        score = sizes + 1.5 / (1 + 4 * distance)
        if self._steady >= 2 and distance[score.argmax()] > 0.6:
            score += len(ranked) * (distance < tolerance)
        lowest = ranked[score.argmax()]
        return np.asarray(known & (levels >= lowest) & (levels <= lowest + 2 * tolerance))


def _hearing(now: _Reading, loud: Flags, per_frame: float) -> Flags:
    """Of the antennas that are above the noise, those that seem to hear pilots."""
    coherence = now.repeated / now.signal * loud
    if coherence.max() > 0.3 + 3 * math.sqrt(per_frame):
        return np.asarray(coherence > coherence.max() / 2)
    return loud if 2 * loud.sum() >= len(loud) else np.zeros_like(loud)


def _slips(
    now: _Reading, peers: Flags, slack: Floats, per_frame: float, fading: float
) -> tuple[Floats, Flags]:
    """How surely each antenna's symbols repeat less than its peers' do, and which do not."""
    alpha = min(float(now.repeated[peers].sum() / now.signal[peers].sum()), 1.0)
    due = max(alpha, 0.0) * now.purity
    lack = due - now.repeated / now.power
    sigmas = (lack - due * slack) / math.sqrt((per_frame + fading * (1.1 - alpha**2)) / 2)
    telling = (lack > 0.4 * due) & (now.purity > 0.5) & (fading < 0.3)
    return sigmas * telling, lack < 0.25 * due + 0.1


def _ratio_sigmas(ratio: Floats, above: float, below: Floats) -> Floats:
    """How unlikely a ratio of two gamma variables is, given their relative variances (Paulson)."""
    root, a, b = np.cbrt(ratio), min(above / 9, 0.5), np.minimum(below / 9, 0.5)
    return np.asarray(np.abs((1 - b) * root - (1 - a)) / np.sqrt(a + b * root * root))


def _describe(now: _Reading, antenna: int, expected: float) -> str:
    ratio = now.signal[antenna] / expected
    if ratio < 0.1 and now.repeated[antenna] < 0.3 * now.power[antenna]:
        return DEAF
    return f"about {decibels(ratio)} too {'strong' if ratio > 1 else 'weak'}"
