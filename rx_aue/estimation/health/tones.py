"""Finds DC and steady tones, and tells them from users whose channels happen to be steady."""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples, squared
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.health import thresholds as limit
from rx_aue.estimation.health.alarm import CLEAR, UNKNOWN, Answer
from rx_aue.estimation.health.snapshot import Snapshot, overlap, some

_DC = (
    "a DC offset is being counted as about {:.2g} users; give --silence to follow it, or "
    "calibrate again at this frequency and gain"
)
_TONE = (
    "a steady tone is being counted as about {:.2g} users; remove it or retune, and if it is a "
    "user on a fixed bench, calibrate with --static"
)
_PEAK, _BESIDE = np.array([-1, 0, 1]), np.array([-5, -4, -3, 3, 4, 5])  # a Hann window's main lobe
_TURN_BINS, _ANTENNAS = 256, 8


class _Line(NamedTuple):
    """A component that only turns from one frame to the next."""

    vector: Samples  # shape (2, antennas)
    power: float
    rest: float  # the power that it leaves
    error: float  # the variance of the vector's entries

    @classmethod
    def of(cls, rows: Samples, cycles: float) -> "_Line":
        turns = np.exp(-2j * np.pi * cycles * np.arange(len(rows))) / len(rows)
        vector = (turns @ rows.reshape(len(rows), -1)).reshape(2, -1)
        power = float(squared(vector).mean())
        rest = max(float(squared(rows).mean()) - power, 0.0)
        return cls(vector, power - rest / len(rows), rest, rest / len(rows))

    def matches(self, one: Samples, other: Samples) -> bool:
        """Whether two of its vectors differ only by a phase."""
        if one.shape != other.shape:
            return False
        apart = (
            squared(one).mean() + squared(other).mean() - 2 * abs(np.vdot(one, other)) / one.size
        )
        return bool(apart < limit.LINE_ERRORS * self.error + limit.LINE_MATCH * self.power)

    def stands_out(self, least: float) -> bool:
        noisy = self.rest > limit.ROUNDING * self.power  # a recording in a loop repeats its noise
        return self.power > least and noisy and self.matches(*self.vector)


class ToneCheck:
    def __init__(self, calibration: Calibration | None) -> None:
        self._bench = bool(calibration and calibration.static)
        self._fading_promised = bool(calibration and not calibration.static)
        self._last: _Line | None = None

    def check(self, snapshot: Snapshot) -> Answer:
        least = max(limit.MATTERS, limit.TONE_SHARE * snapshot.users)
        last, self._last, long = self._last, None, snapshot.columns >= limit.LONG_PILOT
        if snapshot.users < least or (self._bench and not long):
            return CLEAR
        least += limit.NOISE_ERROR * snapshot.tone_power  # in the silence too, so not counted
        if long and (tone := _tone_in_symbols(snapshot)) > least:
            return _TONE.format(tone)
        if not (steady := self._steady_line(snapshot, least)):
            return CLEAR
        self._last, text = line, _ = steady
        moved = last and not line.matches(line.vector, last.vector)  # slow fading, or a new DC
        return UNKNOWN if moved else text.format(line.power)

    def _steady_line(self, snapshot: Snapshot, least: float) -> tuple[_Line, str] | None:
        columns, long = snapshot.columns, snapshot.columns >= limit.LONG_PILOT
        level = np.einsum("nspm->nsm", snapshot.samples) / columns
        chance = limit.noise_peak(1 / max(snapshot.overlap, limit.TINY))
        # A steady user's own sequence has about 1/P of its power at any one frequency.
        of_a_user = min(limit.USER_LINE / columns, limit.USER_DC) * snapshot.power
        line = _Line.of(level, 0.0)
        among_fresh = line.rest * columns > max(
            limit.FRESH_USERS, limit.FRESH_SHARE * snapshot.power
        )
        beyond_a_user = columns == 1 or line.power > of_a_user or among_fresh
        if (
            beyond_a_user
            and line.stands_out(max(least, chance * line.error))
            and _is_dc(line, level)
        ):
            return line, _DC
        if self._bench:
            return None

        rows = level if long else snapshot.samples[:, :, 0]
        cycles, runner_up = _strongest_turn(some(rows[:, 0], _ANTENNAS))
        line = _Line.of(rows, cycles)
        if not line.stands_out(max(least, chance * line.error, long * of_a_user)):
            return None
        rest = rows[:, 0] - np.outer(
            np.exp(2j * np.pi * cycles * np.arange(len(rows))), line.vector[0]
        )
        among_users = (
            line.rest > 2 * (limit.MATTERS + snapshot.noise_var)
            and runner_up < 2 * chance * line.error
            and (line.rest > limit.FRESH_USERS + 1 or overlap(rest[:, None]) < limit.KEPT_DIRECTION)
        )
        # One antenna cannot tell a tone from users in a slow fade, unless the rest is fresh.
        too_loud = line.power > 2 + limit.LINE_ERRORS / snapshot.antennas
        no_user = snapshot.antennas > 1 and (self._fading_promised or too_loud)
        return (line, _TONE) if among_users or no_user else None


def _is_dc(line: _Line, rows: Samples) -> bool:
    """A user whose offset is merely small turns a little, between symbols or over the frames."""
    halves = rows[: len(rows) // 2].sum(axis=0), rows[len(rows) // 2 :].sum(axis=0)
    turn = max(abs(np.angle(np.vdot(*line.vector))), abs(np.angle(np.vdot(*halves))) / 2)
    return bool((turn**2 - limit.LINE_TURN) * line.power < limit.LINE_ERRORS * line.error)


def _strongest_turn(rows: Samples) -> tuple[float, float]:
    """The cycles a frame of the strongest line, and the power of the next strongest."""
    window, lobe = np.hanning(len(rows) + 2)[1:-1], len(_PEAK) * _TURN_BINS // len(rows)
    spectrum = squared(np.fft.fft(rows.T * (window / window.sum()), _TURN_BINS)).mean(axis=0)
    peak = int(spectrum.argmax())
    before, top, after = np.log(spectrum.take(peak + _PEAK, mode="wrap") + limit.TINY)
    shift = (before - after) / (2 * (before - 2 * top + after) - limit.TINY)  # a parabola's vertex
    return (peak + shift) / _TURN_BINS, float(np.roll(spectrum, -peak)[lobe:-lobe].max())


def _tone_in_symbols(snapshot: Snapshot) -> float:
    """The power of a narrow line of steady strength in the symbols' spectrum, away from DC."""
    columns, window = snapshot.columns, np.hanning(snapshot.columns + 1)[:-1]
    symbols = some(snapshot.samples[::2, 0], _ANTENNAS // 2).swapaxes(1, 2)
    bins = squared(np.fft.fft(symbols * (window / math.sqrt(columns * window @ window))))
    spectrum, of_a_user = bins.mean(axis=(0, 1)), limit.USER_LINE / columns
    peak = int(spectrum.argmax())
    beside = bins.take(peak + _BESIDE, axis=2, mode="wrap")
    fresh = _fading(beside) > limit.RAYLEIGH
    floor = len(_PEAK) * float(beside.mean() if fresh else beside.mean(axis=(0, 1)).max())
    power = float(spectrum.take(peak + _PEAK, mode="wrap").sum()) - floor
    beyond_a_user = power > of_a_user * snapshot.power or (fresh and power > max(floor, of_a_user))
    return power if peak and beyond_a_user and _fading(bins[..., peak]) < limit.TONE_FADING else 0.0


def _fading(powers: Floats) -> float:
    """The relative variance over frames."""
    return float(powers.var(axis=0).sum() / ((powers.mean(axis=0) ** 2).sum() + limit.TINY))
