"""Runs every check on a snapshot, and keeps the status that their alarms add up to."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rx_aue import faults
from rx_aue.arrays import Flags, Samples
from rx_aue.estimation.calibration.equaliser import Equaliser, Units
from rx_aue.estimation.health import antennas, levels
from rx_aue.estimation.health import thresholds as limit
from rx_aue.estimation.health.alarm import CLEAR, PENDING, UNKNOWN, Alarms, Answer, gravest
from rx_aue.estimation.health.coherence import CoherenceCheck
from rx_aue.estimation.health.pilots import PilotCheck
from rx_aue.estimation.health.snapshot import Snapshot
from rx_aue.estimation.health.tones import ToneCheck
from rx_aue.estimation.settings import Settings
from rx_aue.faults import Finding

_OTHER_LAYOUT = (
    "the frames have pilots of one sample, but the calibration was made with longer ones; give "
    "--pilot-length {}, and for bursts their --pilot-spacing and --period too"
)
_POWER_RANGE = 1e-50, 1e50  # so that fourth powers stay finite


class Status(NamedTuple):
    """Attributes:
    left_out: Antennas, numbered as in the frames.
    share: The mean gain of the others, over that of all, where no calibration levels them.
    static: A window may not average out the users' own powers, so its interval must allow that.
    spoiled: Other traffic hit these very frames, so they must not linger in a window.
    """

    findings: tuple[Finding, ...] = ()
    left_out: tuple[int, ...] = ()
    share: float = 1.0
    static: bool = False
    spoiled: bool = False

    def spoiled_by(self, cause: str) -> "Status":
        if any(finding.code not in (faults.ANTENNA, faults.STATIC) for finding in self.findings):
            return self  # a lasting fault has been named, and explains it better
        findings = (*self.findings, Finding(faults.INTERFERENCE, cause))
        return self._replace(findings=findings, spoiled=True)


class Checks:
    """Attributes:
    unsure: The next snapshot should follow at once.
    """

    def __init__(self, settings: Settings, length: int, count: int) -> None:
        calibration = settings.calibration
        self._settings, self.status, self.unsure = settings, Status(), False
        self._numbers = calibration.live.tolist() if calibration else list(range(count))
        self._unit, self._identified = settings.known_user_power or 1.0, False
        self._bench = bool(calibration and calibration.static)
        self._antennas = antennas.AntennaCheck(len(self._numbers), calibration)
        self._pilots, self._units = PilotCheck(settings.alpha), levels.UnitsCheck(settings)
        self._tones = ToneCheck(calibration)
        averaged = settings.window != 1 or settings.forget is not None
        self._coherence = CoherenceCheck() if averaged and not self._bench else None
        self._alarms, self._left_out = Alarms[str](), Alarms[int]()
        self._layout: dict[str, str] = {}
        if calibration and length == 1 < calibration.pilot_length:
            self._layout[faults.NO_PILOTS] = _OTHER_LAYOUT.format(calibration.pilot_length)
            self.status = self._status()

    def adopt_units(self, units: Units) -> None:
        """Units that are measured need no check, and the users' steady powers are no fault."""
        noise_var = None if units.noise_var is None else float(units.noise_var.mean())
        unit = self._settings.known_user_power or units.user_power or noise_var or 1.0
        self._identified, self._coherence = True, None
        if not 1 / limit.SAME_USERS < unit / self._unit < limit.SAME_USERS:
            self._unit = unit
            self.forget()

    def forget(self) -> None:
        """The stream has changed, so the next snapshot must not be pooled with the last."""
        for check in (self._antennas, self._pilots, self._units):
            check.forget()

    def run(self, frames: Samples, noise: float | None, equaliser: Equaliser) -> None:
        """`equaliser` leaves nothing out."""
        self.unsure = False
        raw, left_out = equaliser.live_antennas(frames), self._left_out
        raw = raw if raw[:, 0, 0, 0].all() else raw[raw.any(axis=(1, 2, 3))]
        if len(raw) < limit.MIN_FRAMES:
            return
        with np.errstate(all="ignore"):
            dead = antennas.dead_antennas(raw)
            snapshot = self._snapshot(raw, dead, noise, equaliser)
            if len(snapshot.samples) < limit.MIN_FRAMES:
                return
            suspects = self._antennas.check(snapshot, dead, left_out.raised)
            answers = self._answers(snapshot.only(antennas.all_but(suspects, len(dead))))
        if answers[faults.INTERFERENCE] is not CLEAR:  # it is stronger on some antennas than others
            suspects = {m: why for m, why in suspects.items() if dead[m] or m in left_out.raised}
        self._alarms.update(answers)
        left_out.update(suspects)
        if len(left_out.raised) == len(dead):
            left_out.raised = suspects
        pending = self._antennas.pending or PENDING in answers.values()
        self.unsure = bool(pending or self._alarms.doubted or left_out.doubted)
        self.status = self._status()

    def _snapshot(
        self, raw: Samples, dead: Flags, noise_var: float | None, equaliser: Equaliser
    ) -> Snapshot:
        calibration, pilot = self._settings.calibration, np.array(self._settings.pilot)
        samples = equaliser.level(raw)
        if self._unit != 1 or (pilot != 1).any():
            samples *= (self._unit**-0.5 / pilot)[:, np.newaxis, np.newaxis]
        samples[..., dead] = 0
        gain = calibration.gain[calibration.live] if calibration else np.ones(len(dead))
        scale, tone = np.mean(np.abs(pilot) ** -2.0) / self._unit, equaliser.antenna_tone
        noise = equaliser.antenna_noise(noise_var)
        snapshot = Snapshot(
            samples,
            gain,
            None if noise is None else scale * noise,
            scale * calibration.antenna_noise_var[calibration.live] / gain if calibration else None,
            None if tone is None else tone / (self._unit * pilot[0] * np.conj(pilot[1])),
        )
        valid = (snapshot.sums.power > _POWER_RANGE[0]) & (snapshot.sums.power < _POWER_RANGE[1])
        return snapshot if valid.all() else replace(snapshot, samples=samples[valid])

    def _answers(self, snapshot: Snapshot) -> dict[str, Answer]:
        level = [levels.check_noise(snapshot, on_a_bench=self._bench)]
        answers = {
            faults.NO_PILOTS: self._pilots.check(snapshot),
            faults.INTERFERENCE: self._tones.check(snapshot),
            faults.LEVEL: gravest(
                level if self._identified else level + self._units.check(snapshot)
            ),
        }
        if self._coherence and isinstance(gravest(answers.values()), str):
            self._coherence.forget()
            answers[faults.STATIC] = UNKNOWN
        elif self._coherence:
            answers[faults.STATIC] = self._coherence.check(snapshot)
        return answers

    def _status(self) -> Status:
        raised, left_out, share = self._alarms.raised, self._left_out.raised, self.status.share
        causes = {self._numbers[m]: why for m, why in sorted(left_out.items())}
        findings = [Finding(code, text) for code, text in (raised | self._layout).items()]
        if causes:
            findings.append(Finding(faults.ANTENNA, antennas.describe(causes), tuple(causes)))
        findings.sort(key=lambda finding: faults.CODES.index(finding.code))
        if tuple(causes) != self.status.left_out:
            share = self._antennas.gains.share_without(list(left_out)) if causes else 1.0
            if self._coherence:
                self._coherence.forget()
        static = faults.STATIC in raised or bool(self._coherence and self._coherence.steady.raised)
        return Status(tuple(findings), tuple(causes), share, static)
