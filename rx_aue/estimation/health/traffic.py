"""Finds the very frames that other traffic hit, among those that the screen stops at.

A user who switches on surprises the screen too. Traffic differs in one of three ways: it has power
outside the pilots' band, it is a narrow line, or it neither repeats nor keeps to a few dimensions.
"""

import math

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.estimation import hot_path
from rx_aue.estimation.calibration.equaliser import Equaliser
from rx_aue.estimation.health import screen
from rx_aue.estimation.health import thresholds as limit
from rx_aue.estimation.health.snapshot import eigenvalues, squared
from rx_aue.estimation.settings import Settings

_REMEDY = "is being counted as users; drop these frames, or retune to a quieter channel"
_WIDE = f"other traffic, or a rise in the noise, shows outside the pilots' band and {_REMEDY}"
_NARROW = f"a narrow-band signal has come on, and {_REMEDY}"
_UNREPEATED = f"other traffic, whose power does not repeat as pilots do, {_REMEDY}"


class TrafficDetector:
    def __init__(self, settings: Settings, length: int) -> None:
        self._length, self._pilot = length, np.reshape(settings.pilot, (2, 1, 1))
        self._pilot_gain = float(np.mean(np.abs(self._pilot) ** -2.0))
        self._bench = self._wide_pilots = bool(settings.calibration and settings.calibration.static)
        self._memory, self._taps = screen.new_memory(), np.empty((0, 0))
        self._suspects: list[tuple[int, Samples]] = []  # symbols, each behind its frame's number
        self._now, self._proven_at = 0, -math.inf
        self._cause: str | None = None
        self._run = self._skip = 0

    def expect(self, equaliser: Equaliser, noise_var: float | None, unit: float) -> None:
        """Take the correction behind the sums to come, and their units."""
        self._equaliser, self._noise_known, self._unit = equaliser, noise_var is not None, unit
        if self._taps.shape[1] != 2 * equaliser.antennas:
            self._taps = screen.edge_taps(self._length, equaliser.scale * self._pilot_gain**0.5)
        noise, least = noise_var or 0.0, limit.MATTERS * unit
        looks = 2 * (2 * self._length // len(self._taps) - 1)  # the antennas' noise may be shared
        edge = max(limit.NOISE_ERROR * limit.noise_peak(looks) * noise, noise + least / 2)
        self._levels = screen.Levels(noise, least, edge)

    def find(self, frames: Samples, sums: Floats, start: int, stop: int) -> list[tuple[int, str]]:
        """Each spoiled frame of start:stop, with the cause."""
        frames, sums = frames[start:stop], sums[start:stop]
        live, spoiled, at = self._equaliser.live_antennas(frames), [], 0
        while at < len(live):
            if self._skip:
                self._skip -= 1
            else:
                first = at
                at = hot_path.screen(
                    live, sums, self._taps, self._levels, self._memory, at, len(live)
                )
                self._run *= at == first
                if at == len(live):
                    break
                self._cause = self._judge(live[at : at + 1], sums[at], self._now + at)
                self._run = self._run + 1 if self._cause else 0
                self._skip = min(self._run // limit.RUN_SKIP, limit.RUN_SKIP)
            if self._cause:
                spoiled.append((start + at, self._cause))
            at += 1
        self._now += len(live)
        return spoiled

    def _judge(self, frame: Samples, sums: Floats, now: int) -> str | None:
        """The cause; or None, and then the frame becomes the usual one unless it is suspect."""
        memory, levels = self._memory, self._levels
        usual, real, imag, variance, cross_variance, fill, seen = memory.tolist()
        r1, r2, *cross = sums.tolist()
        power, turned = (r1 + r2) / 2, math.dist(cross, (real, imag))
        users, reach = (
            power - levels.noise_var,
            max(levels.least, limit.RISE_SIGMAS * variance**0.5),
        )
        rise = users - usual if seen else 0.0
        edge, unrepeated = screen.edge_powers(frame, self._taps)[0].tolist()
        wide = unrepeated > screen.edge_limit(max(power, usual), fill, levels)
        wide &= self._noise_known or rise > levels.least
        unlike_pilots = rise > reach and turned < rise / 2
        symbols = self._equaliser.correct(frame)[0] / self._pilot
        if not wide and self._wide_pilots and rise > reach:
            low, high = (rise * share for share in limit.LINE_SHARE)
            low = max(low, limit.STRONG * variance**0.5)
            for parts in limit.LINE_WIDTHS[: 1 + unlike_pilots]:
                if low < _line(symbols, parts) - abs(self._equaliser.tone) < high:
                    return _NARROW
        # Fresh users' offsets may cancel too. A steady R̃ under users shows that they are fixed.
        steady = cross_variance**0.5 < min(limit.MATTERS * usual, self._unit) > 0
        idle = usual < levels.least
        unlike_pilots &= self._noise_known and (
            self._bench or (edge > rise / 2 if idle else steady)
        )
        if (wide or unlike_pilots) and not self._are_users(symbols, usual, rise, now):
            if wide or now < self._proven_at + limit.TRAFFIC_MEMORY:
                self._proven_at = max(self._proven_at, now if not wide else -math.inf)
                return _WIDE if wide else _UNREPEATED
            return None
        if wide:
            memory[screen.FILL] = -1  # the pilots do reach the edge
        screen.learn_fill(memory, edge, power, levels.noise_var)
        if users > levels.least + levels.noise_var and not self._wide_pilots:
            self._wide_pilots = _line(symbols, limit.LINE_WIDTHS[-1]) < users / 2
        # A jump counts for no more than the reach, or one user would blind the screen for long.
        memory[: screen.USERS_VARIANCE] = users, *cross
        memory[screen.USERS_VARIANCE] += limit.USUAL_GAIN * (reach**2 - variance)
        memory[screen.CROSS_VARIANCE] += limit.USUAL_GAIN * min(turned, reach) ** 2
        memory[screen.FRAMES] += 1
        return None

    def _are_users(self, symbols: Samples, usual: float, rise: float, now: int) -> bool:
        """Keep the symbols that rose. Once there are enough, see whether a few users span them."""
        floor = usual + self._levels.noise_var
        self._suspects = [each for each in self._suspects if each[0] > now - limit.RANK_FRAMES]
        self._suspects += [
            (now, each) for each in symbols if squared(each).mean() > floor + rise / 2
        ]
        if len(self._suspects) < min(
            limit.RANK_SYMBOLS, max(self._length // 4, limit.LONG_PILOT // 2)
        ):
            return False
        kept, self._suspects = np.array([each for _, each in self._suspects]), []
        rises, quartile = np.sort(squared(kept).mean(axis=(1, 2))) - floor, len(kept) // 4
        novel = eigenvalues(kept)[quartile] - self._levels.noise_var > limit.NOVEL * rises[quartile]
        self._proven_at = now if novel else -math.inf
        return not novel


def _line(symbols: Samples, parts: int) -> float:
    """How far the loudest 1/`parts` of the band stands above its neighbours, if it does clearly."""
    length = symbols.shape[1]
    if (width := max(length // parts, limit.LINE_BINS)) * limit.LINE_WIDTHS[-1] > length:
        return 0.0
    spectrum = squared(np.fft.fft(symbols, axis=1)).mean(axis=(0, 2)) / length**2
    totals = np.tile(spectrum, 2).cumsum()
    bands = totals[width : width + length] - totals[:length]
    peak = int(bands.argmax())
    beside = max(bands[peak - width], bands[(peak + width) % length])
    return float(bands[peak] - beside) if bands[peak] > limit.LINE_CONTRAST * beside else 0.0
