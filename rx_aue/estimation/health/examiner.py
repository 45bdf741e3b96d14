"""Turns excerpts into findings. It takes two excerpts in a row to raise or clear one."""

import itertools
from typing import NamedTuple

import numpy as np

from rx_aue import faults
from rx_aue.arrays import Flags, Samples
from rx_aue.estimation.calibration.equaliser import Equaliser, Units
from rx_aue.estimation.health.antennas import AntennaWatch, dead_antennas
from rx_aue.estimation.health.excerpt import Excerpt
from rx_aue.estimation.health.interference import InterferenceWatch
from rx_aue.estimation.health.levels import LevelWatch
from rx_aue.estimation.health.pilots import NOT_REPEATED, PilotWatch
from rx_aue.estimation.health.stillness import TOO_SLOW, StillnessWatch
from rx_aue.estimation.settings import Settings
from rx_aue.faults import Finding

MIN_FRAMES = 32
_MAX_NAMED = 16


class Verdict(NamedTuple):
    """Attributes:
    left_out: Antennas, numbered as in the frames.
    share: The mean gain of the others, over that of all, where no calibration levels them.
        still: A window may not average out the users' own powers, so its interval must allow that.
    """

    findings: tuple[Finding, ...] = ()
    left_out: tuple[int, ...] = ()
    share: float = 1.0
    still: bool = False


class Examiner:
    """Attributes:
    unsure: The next excerpt should follow at once.
    """

    def __init__(self, settings: Settings, antennas: int) -> None:
        calibration = settings.calibration
        self._settings, self.verdict, self.unsure = settings, Verdict(), False
        self._numbers = calibration.live.tolist() if calibration else list(range(antennas))
        self._gain = calibration.gain[calibration.live] if calibration else np.ones(antennas)
        self._antennas = AntennaWatch(len(self._numbers), calibration)
        self._pilots, self.levels = PilotWatch(settings.alpha), LevelWatch(settings)
        self._interference = InterferenceWatch(calibration)
        averaged = settings.window != 1 or settings.forget is not None
        on_a_bench = calibration and calibration.static  # its interval allows for still channels
        self._stillness = StillnessWatch() if averaged and not on_a_bench else None
        self._unit, self._identified = settings.known_user_power or 1.0, False
        self._held: dict[str, str] = {}
        self._doubted: set[str] = set()

    def adopt_units(self, units: Units) -> None:
        noise_var = None if units.noise_var is None else float(units.noise_var.mean())
        self._unit = self._settings.known_user_power or units.user_power or noise_var or 1.0
        self._identified, self._stillness = True, None
        self._held.pop(faults.STATIC, None)
        self.forget()

    def forget(self) -> None:
        """The stream has changed, so the next excerpt must not be pooled with the last."""
        self.levels.forget()
        self._antennas.forget()
        self._pilots.forget()

    def examine(
        self, frames: Samples, noise_var: float | None, equaliser: Equaliser, frames_since: int
    ) -> None:
        """`equaliser` leaves nothing out, and `noise_var` is as the settings correct it."""
        with np.errstate(all="ignore"):
            raw = equaliser.live_antennas(frames)
            if not raw[:, 0, 0, 0].all():
                raw = raw[raw.any(axis=(1, 2, 3))]
            dead = dead_antennas(raw) if len(raw) >= MIN_FRAMES else None
            excerpt = None if dead is None else self._excerpt(raw, dead, noise_var, equaliser)
            if dead is None or excerpt is None:
                self.unsure = False
                return
            suspects = self._antennas.suspect(excerpt, dead, frames_since)
            in_use = np.ones(len(dead), np.bool_)
            in_use[list(suspects)] = False
            seen = self._judge(excerpt.only(in_use), self.levels.moved_floor(equaliser.floor))
        if seen[faults.INTERFERENCE] is not False:  # it is stronger on some antennas than others
            known = self._antennas.left_out
            suspects = {m: why for m, why in suspects.items() if dead[m] or m in known}
        self._antennas.settle(suspects)
        self._settle(seen)

    def _excerpt(
        self, raw: Samples, dead: Flags, noise_var: float | None, equaliser: Equaliser
    ) -> Excerpt | None:
        unit, pilot = self._unit, np.array(self._settings.pilot)
        samples = equaliser.level(raw)
        if unit != 1 or (pilot != 1).any():
            samples *= (unit**-0.5 / pilot)[:, np.newaxis, np.newaxis]
        samples[..., dead] = 0
        if (noise := equaliser.antenna_noise(noise_var)) is not None:
            noise = noise * (np.mean(np.abs(pilot) ** -2.0) / unit)
        if (tone := equaliser.antenna_tone) is not None:
            tone = tone / (unit * pilot[0] * np.conj(pilot[1]))
        excerpt = Excerpt.of(samples, noise, self._gain, tone)
        valid = (excerpt.sums.power > 1e-50) & (excerpt.sums.power < 1e50)
        if valid.sum() < MIN_FRAMES:
            return None
        return excerpt if valid.all() else Excerpt.of(samples[valid], noise, self._gain, tone)

    def _judge(self, excerpt: Excerpt, moved_floor: str | None) -> dict[str, str | bool | None]:
        """For each code its cause, False if it does not hold, or None if this cannot tell."""
        interference = self._interference.found(excerpt)
        missing = self._pilots.missing(excerpt)
        level = moved_floor or (not self._identified and self.levels.contradiction(excerpt))
        seen = {
            faults.NO_PILOTS: missing and NOT_REPEATED,
            faults.INTERFERENCE: interference,
            faults.LEVEL: level,
        }
        if self._stillness and any(seen.values()):
            self._stillness.forget()
        elif self._stillness:
            seen[faults.STATIC] = self._stillness.too_slow(excerpt) and TOO_SLOW
        return seen

    def _settle(self, seen: dict[str, str | bool | None]) -> None:
        doubted = {
            code
            for code, cause in seen.items()
            if cause is not None and bool(cause) != (code in self._held)
        }
        for code in doubted & self._doubted:
            if self._held.pop(code, None) is None:
                self._held[code] = str(seen[code])
        self._doubted = doubted - self._doubted
        antennas, verdict = self._antennas, self.verdict
        self.unsure = bool(
            self._doubted
            or antennas.unsure
            or self._pilots.unsure
            or self.levels.unsure
            or (self._stillness and self._stillness.unsure)
        )
        causes = {self._numbers[m]: why for m, why in sorted(antennas.left_out.items())}
        findings = [Finding(code, text) for code, text in self._held.items()]
        if causes:
            findings.append(Finding(faults.ANTENNA, _name(causes), tuple(causes)))
        findings.sort(key=lambda finding: faults.CODES.index(finding.code))
        share, stillness = verdict.share, self._stillness
        if tuple(causes) != verdict.left_out:
            share = antennas.share_in_use if causes else 1.0
            if stillness:
                stillness.forget()
        still = faults.STATIC in self._held or bool(stillness and stillness.too_steady)
        self.verdict = Verdict(tuple(findings), tuple(causes), share, still)


def _name(causes: dict[int, str]) -> str:
    named = itertools.islice(causes.items(), _MAX_NAMED)
    groups: dict[str, list[str]] = {}
    for antenna, why in named:
        groups.setdefault(why, []).append(str(antenna))
    parts = [
        f"antenna {names[0]} is {why}"
        if len(names) == 1
        else f"antennas {', '.join(names)} are {why}"
        for why, names in groups.items()
    ]
    if len(causes) > _MAX_NAMED:
        parts.append(f"{len(causes) - _MAX_NAMED} more are faulty")
    return (
        f"{' and '.join(parts)}, and left out until recovered; check cables, gains and timing, "
        "or calibrate again if the change is meant"
    )
