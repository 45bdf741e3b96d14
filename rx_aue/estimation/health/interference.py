"""Finds DC and tones, and tells them from users whose channels happen to be steady."""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.health.excerpt import Excerpt, overlap, some, squared

SPECTRUM_COLUMNS = 16
"""A symbol of this many samples shows a tone by itself."""
_DC = (
    "a DC offset is being counted as about {:.2g} users; give --silence to follow it, or "
    "calibrate again at this frequency and gain"
)
_TONE = (
    "a steady tone is being counted as about {:.2g} users; remove it or retune, and if it is a "
    "user on a fixed bench, calibrate with --static"
)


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
            squared(one).sum() + squared(other).sum() - 2 * abs(np.vdot(one, other))
        ) / one.size
        return bool(apart < 6 * self.error + 0.002 * self.power)


class InterferenceWatch:
    def __init__(self, calibration: Calibration | None) -> None:
        self._bench = bool(calibration and calibration.static)
        self._fading_promised = bool(calibration and not calibration.static)
        self._last: _Line | None = None

    def found(self, excerpt: Excerpt) -> str | bool | None:
        """Its description, False if there is none, or None if this excerpt cannot tell."""
        least = max(0.3, 0.03 * excerpt.users)
        last, self._last = self._last, None
        if excerpt.users < least:
            return False
        if excerpt.tone is not None:  # it is in the silence too, so it is not counted
            least += 1.5 * float(np.abs(excerpt.tone).mean())
        if excerpt.columns >= SPECTRUM_COLUMNS and (tone := _tone_in_symbols(excerpt)) > least:
            return _TONE.format(tone)
        if not (steady := self._steady_line(excerpt, least)):
            return False
        line, text = steady
        self._last = line
        if last and not line.matches(line.vector, last.vector):
            return None  # slow fading, or a change of DC
        return text.format(line.power)

    def _steady_line(self, excerpt: Excerpt, least: float) -> tuple[_Line, str] | None:
        columns, noise_var = excerpt.columns, excerpt.noise_var
        if self._bench and columns < SPECTRUM_COLUMNS:
            return None
        level = np.einsum("nspm->nsm", excerpt.samples) / columns
        chance = 1 + 6 * math.sqrt(excerpt.overlap) + 14 * excerpt.overlap

        def stands_out(line: _Line) -> bool:
            return (
                line.power > max(least, chance * line.error)
                and line.rest > 1e-9 * line.power  # a recording in a loop repeats even its noise
                and line.matches(*line.vector)
            )

        line = _Line.of(level, 0.0)
        # A steady user's own sequence has about 1/P of its power at any one frequency.
        beyond_a_user = columns == 1 or line.power > min(12 / columns, 0.8) * excerpt.power
        beyond_a_user |= line.rest * columns > max(2.0, excerpt.power / 5)
        if beyond_a_user and stands_out(line) and _stands_still(line, level):
            return line, _DC
        if self._bench:
            return None

        rows = level if columns >= SPECTRUM_COLUMNS else excerpt.samples[:, :, 0]
        cycles, runner_up = _strongest_turn(some(rows[:, 0], 8))
        if not stands_out(line := _Line.of(rows, cycles)):
            return None
        if columns >= SPECTRUM_COLUMNS and line.power < 12 / columns * excerpt.power:
            return None
        turns = np.exp(2j * np.pi * cycles * np.arange(len(rows)))
        among_users = (
            line.rest > 0.6 + 2 * noise_var
            and runner_up < 2 * chance * line.error
            and (line.rest > 3 or overlap(rows[:, 0] - np.outer(turns, line.vector[0])) < 0.4)
        )
        # One antenna cannot tell a tone from users in a slow fade, unless the rest is fresh.
        antennas = rows.shape[2]
        no_user = antennas > 1 and (self._fading_promised or line.power > 2 + 6 / antennas)
        return (line, _TONE) if among_users or no_user else None


def _stands_still(line: _Line, rows: Samples) -> bool:
    """A user whose offset is merely small turns a little, between symbols or over the frames."""
    halves = rows[: len(rows) // 2].sum(axis=0), rows[len(rows) // 2 :].sum(axis=0)
    turn = max(abs(np.angle(np.vdot(*line.vector))), abs(np.angle(np.vdot(*halves))) / 2)
    return bool(turn * turn * line.power < 6 * line.error + 1e-4 * line.power)


def _strongest_turn(rows: Samples) -> tuple[float, float]:
    """The cycles a frame of the strongest line, and the power of the next strongest."""
    size, window = 256, np.hanning(len(rows) + 2)[1:-1]
    spectrum = squared(np.fft.fft(rows.T * (window / window.sum()), size)).mean(axis=0)
    peak = int(spectrum.argmax())
    around = np.log(spectrum.take([peak - 1, peak, peak + 1], mode="wrap") + 1e-300)
    bend = around[0] - 2 * around[1] + around[2]
    shift = (around[0] - around[2]) / (2 * bend) if bend < 0 else 0.0
    lobe = 3 * size // len(rows)
    return (peak + shift) / size, float(np.roll(spectrum, -peak)[lobe:-lobe].max())


def _tone_in_symbols(excerpt: Excerpt) -> float:
    """The power of a narrow line of steady strength in the symbols' spectrum, away from DC."""
    columns, window = excerpt.columns, np.hanning(excerpt.columns + 1)[:-1]
    symbols = some(excerpt.samples[::2, 0], 4).swapaxes(1, 2)
    bins = squared(np.fft.fft(symbols * (window / math.sqrt(columns * window @ window))))
    spectrum = bins.mean(axis=(0, 1))
    if not (peak := int(spectrum.argmax())):
        return 0.0
    beside = bins.take(peak + np.array([-5, -4, -3, 3, 4, 5]), axis=2, mode="wrap")
    fresh = _unsteadiness(beside) > 0.7
    floor = 3 * float(beside.mean() if fresh else beside.mean(axis=(0, 1)).max())
    power = float(spectrum.take([peak - 1, peak, peak + 1], mode="wrap").sum()) - floor
    beyond_a_user = power > 12 / columns * excerpt.power or (
        fresh and power > max(floor, 12 / columns)
    )
    return power if beyond_a_user and _unsteadiness(bins[..., peak]) < 0.45 else 0.0


def _unsteadiness(powers: Floats) -> float:
    """The relative variance over frames: 1 for Rayleigh fading, 0 for a tone."""
    return float(powers.var(axis=0).sum() / ((powers.mean(axis=0) ** 2).sum() + 1e-300))
