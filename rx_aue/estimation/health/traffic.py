"""Finds the very frames that other traffic hit, among those that the screen stops at.

A user who switches on surprises the screen too. Traffic differs in one of three ways: it has power
outside the pilots' band, it is a narrow line, or it neither repeats nor keeps to a few dimensions.
"""

import math

import numpy as np

from rx_aue.arrays import Floats, Samples, squared
from rx_aue.estimation import hot_path
from rx_aue.estimation.calibration.equaliser import Equaliser
from rx_aue.estimation.health import screen
from rx_aue.estimation.health import thresholds as limit
from rx_aue.estimation.health.snapshot import eigenvalues
from rx_aue.estimation.settings import Settings

_REMEDY = "is being counted as users; drop these frames, or retune to a quieter channel"
_WIDE = f"other traffic, or a rise in the noise, shows outside the pilots' band and {_REMEDY}"
_IN_BAND = f"other traffic has come on within the pilots' band, and {_REMEDY}"


class TrafficDetector:
    def __init__(self, settings: Settings, length: int) -> None:
        self._length, self._pilot = length, np.reshape(settings.pilot, (2, 1, 1))
        self._bench = bool(settings.calibration and settings.calibration.static)
        self._wide_pilots = self._bench  # until they are seen, users might be narrow themselves
        self._memory = screen.new_memory()
        self._taps: Floats = np.empty((0, 0))
        self._suspects: list[tuple[int, Samples]] = []  # symbols, each behind its frame's number
        self._now, self._proven_at = 0, -math.inf
        self._quiet = math.inf
        self._cause: str | None = None
        self._run = self._skip = 0  # surprises in a row; frames that share the last one's cause

    def expect(
        self, equaliser: Equaliser, noise_var: float | None, unit: float | None, identified: bool
    ) -> None:
        """Take the correction behind the sums to come, and their units."""
        if identified and noise_var:  # identification takes a burst for noise, so follow it slowly
            noise_var = self._quiet = min(noise_var, self._quiet * limit.NOISE_CREEP)
        unit = unit or (noise_var if identified else None) or 1.0
        self._equaliser, self._noise_known, self._unit = equaliser, noise_var is not None, unit
        if self._taps.shape[1] != 2 * equaliser.antennas:
            scale = equaliser.scale * np.mean(np.abs(self._pilot) ** -2.0) ** 0.5
            self._taps = screen.edge_taps(self._length, scale)
        noise, least = noise_var or 0.0, limit.MATTERS * unit
        looks = 2 * (2 * self._length // len(self._taps) - 1)  # the antennas' noise may be shared
        edge = max(limit.NOISE_ERROR * limit.noise_peak(looks) * noise, noise + least / 2)
        self._levels = screen.Levels(noise, least, edge)

    def find(self, frames: Samples, sums: Floats) -> list[tuple[int, str]]:
        """Each of the stream's next frames that is spoiled, with the cause."""
        live, spoiled, at = self._equaliser.live_antennas(frames), [], 0
        while at < len(live):
            if self._skip:
                self._skip -= 1
            else:
                start = at
                at = hot_path.screen(live, sums, self._taps, self._levels, self._memory, start)
                self._run = self._run if at == start else 0
                if at == len(live):
                    break
                self._run += 1
                self._cause = self._judge(live[at : at + 1], sums[at].tolist(), self._now + at)
                self._skip = min(self._run // limit.RUN_SKIP, limit.RUN_SKIP)
            if self._cause:
                spoiled.append((at, self._cause))
            at += 1
        self._now += len(live)
        return spoiled

    def _judge(self, frame: Samples, sums: list[float], now: int) -> str | None:
        memory, levels = self._memory, self._levels
        usual, real, imag, variance, cross_variance, fill, seen = memory.tolist()
        power, turned = (sums[0] + sums[1]) / 2, math.dist(sums[2:], (real, imag))
        users = power - levels.noise_var
        rise = users - usual if seen else 0.0
        reach = screen.reach(variance, levels)
        risen = rise > reach and seen * limit.USUAL_GAIN >= 1  # the variance has been learned
        unrepeated = risen and turned < rise / 2
        symbols = self._equaliser.correct(frame)[0] / self._pilot
        edge, unrepeated_edge = screen.edge_powers(frame, self._taps)[0].tolist()
        wide = unrepeated_edge > screen.edge_limit(max(power, usual), fill, levels)
        wide &= edge > limit.EDGE_SHARE * rise and (self._noise_known or rise > levels.least)

        if not wide and (unrepeated or (risen and self._wide_pilots)):
            low, high = (rise * share for share in limit.LINE_SHARE)
            lines = _lines(symbols)[: None if unrepeated else 1] - abs(self._equaliser.tone)
            if ((lines > max(low, limit.STRONG * variance**0.5)) & (lines < high)).any():
                self._proven_at = now
                return _IN_BAND
        # Fresh users' offsets may cancel too. A steady R̃ under users shows that they are fixed.
        steady = cross_variance**0.5 < min(limit.MATTERS * usual, self._unit)
        fixed = self._bench or (edge > rise / 2 if usual < levels.least else steady)
        expected = now < self._proven_at + limit.TRAFFIC_MEMORY
        suspect = fixed and self._noise_known and (unrepeated or (risen and expected))
        if (wide or suspect) and not self._are_users(symbols, usual + levels.noise_var, rise, now):
            return _WIDE if wide else _IN_BAND if expected else None

        if wide:  # yet they are users, so the pilots do reach the edge
            memory[screen.FILL] = -1
        # A rise must last before it is the usual one, for it may be the first part of a burst.
        if wide or not risen or self._run >= limit.LASTING:
            screen.learn_fill(memory, edge, power, levels.noise_var)
            memory[: screen.USERS_VARIANCE] = users, *sums[2:]
            self._suspects = []
            if users > levels.least + levels.noise_var and not self._wide_pilots:
                self._wide_pilots = bool(_lines(symbols).max() < users / 2)
        # A jump counts for only so much, or one user would blind the screen for long.
        jump = max(levels.least, limit.RISE_SIGMAS * variance**0.5)
        memory[screen.USERS_VARIANCE] += limit.USUAL_GAIN * (jump**2 - variance)
        memory[screen.CROSS_VARIANCE] += limit.USUAL_GAIN * min(turned, jump) ** 2
        memory[screen.FRAMES] += 1
        return None

    def _are_users(self, symbols: Samples, usual: float, rise: float, now: int) -> bool:
        """Keep the symbols that rose. Once there are enough, see whether a few users span them."""
        self._suspects = [each for each in self._suspects if each[0] > now - limit.RANK_FRAMES]
        risen = squared(symbols).mean(axis=(1, 2)) > usual + rise / 2
        self._suspects += [(now, each) for each in symbols[risen]]
        count = len(self._suspects)
        if count < min(limit.RANK_SYMBOLS, max(self._length // 4, limit.LONG_PILOT // 2)):
            return False
        kept, self._suspects = np.array([each for _, each in self._suspects]), []
        rises, quartile = np.sort(squared(kept).mean(axis=(1, 2))) - usual, count // 4
        if eigenvalues(kept)[quartile] - self._levels.noise_var > limit.NOVEL * rises[quartile]:
            self._proven_at = now
            return False
        if 2 * self._run < count:  # narrow bursts span little too, but users stay on
            return False
        self._proven_at = -math.inf
        return True


def _lines(symbols: Samples) -> Floats:
    """For each width, how far the loudest band stands above its neighbours, if it does clearly."""
    length, lines = symbols.shape[1], np.zeros(len(limit.LINE_WIDTHS))
    if length < limit.LINE_BINS * max(limit.LINE_WIDTHS):
        return lines
    spectrum = squared(np.fft.fft(symbols, axis=1)).mean(axis=(0, 2)) / length**2
    totals = np.concatenate([spectrum, spectrum]).cumsum()
    for row, width in enumerate(length // parts for parts in limit.LINE_WIDTHS):
        bands = totals[width : width + length] - totals[:length]
        peak = int(bands.argmax())
        beside = max(bands[peak - width], bands[(peak + width) % length])
        lines[row] = (bands[peak] - beside) * (bands[peak] > limit.noise_peak(width) * beside)
    return lines
