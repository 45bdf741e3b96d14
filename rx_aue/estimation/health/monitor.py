"""The scheduler: which frames each kind of check sees.

Every long pilot is screened for other traffic. The change detector looks at a few frames of each
period, and a surprise there starts a snapshot for the other checks. All are placed by counting
frames from the stream's start, so batching changes no status.
"""

import math

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.estimation import hot_path
from rx_aue.estimation.calibration.equaliser import Equaliser, Units
from rx_aue.estimation.health import thresholds as limit
from rx_aue.estimation.health.change_detector import new_memory
from rx_aue.estimation.health.levels import floor_step
from rx_aue.estimation.health.status import Checks, Status
from rx_aue.estimation.health.traffic import TrafficDetector
from rx_aue.estimation.settings import Settings
from rx_aue.frontend.batch import NoiseFloor


class Monitor:
    def __init__(self, settings: Settings, length: int, antennas: int) -> None:
        self._settings, self._shape = settings, (length, antennas)
        self.checks = Checks(settings, length, antennas)
        self.traffic = TrafficDetector(settings, length) if length >= limit.LONG_PILOT else None
        self._units: Units | None = None
        self._floor_moved = False
        self._follow(None)
        self._memory = new_memory(self._equaliser.antennas)
        columns, (fewest, most) = length * antennas, limit.LOOK_FRAMES
        self._look_frames = min(max(limit.LOOK_PERIOD // columns, fewest), most)
        self._stride = min(-(-columns // limit.SNAPSHOT_COLUMNS), length // limit.LONG_PILOT or 1)
        self._looked: list[Samples] = []
        self._kept: list[Samples] = []
        self._noise_vars: list[float] = []  # of the frames kept; NaN is unknown
        self._spoiled: set[int] = set()  # by their place in the snapshot
        self._frames = self._look_at = self._snapshot_at = self._next_at = self._rest = 0
        self._prompts_spent = -math.inf

    def adopt_units(self, units: Units) -> None:
        self._units = units
        self.checks.adopt_units(units)

    def watch(
        self, frames: Samples, sums: Floats, noise_var: float | None, floor: NoiseFloor | None
    ) -> list[tuple[int, Status]]:
        """Where each run of frames ends, and its status.

        It stops early where other antennas are left out, since the sums beyond no longer hold.
        """
        first, end, checks = self._frames, self._frames + len(frames), self.checks
        runs: list[tuple[int, Status]] = []
        if end <= self._next_at:
            self._frames = end
            if self.traffic and (hits := self.traffic.find(frames, sums)):
                _add_runs(runs, 0, len(frames), hits, checks.status)
            return runs or [(len(frames), checks.status)]
        left_out = checks.status.left_out
        while self._frames < end and checks.status.left_out == left_out:
            look_end = self._look_at + self._look_frames
            snapshot_end = self._snapshot_at + limit.SNAPSHOT_FRAMES
            start, stop = self._frames - first, min(look_end, snapshot_end, end) - first
            self._frames, origin = first + stop, self._snapshot_at - first
            hits = self.traffic.find(frames[start:stop], sums[start:stop]) if self.traffic else []
            _add_runs(runs, start, stop, hits, checks.status)
            self._spoiled.update(start + at - origin for at, _ in hits if start + at >= origin)
            if self._look_at < self._frames:
                self._looked.append(frames[max(self._look_at - first, start) : stop])
            if origin < stop:
                self._kept.append(frames[max(origin, start) : stop, :, :: self._stride].copy())
                noise = math.nan if noise_var is None else noise_var
                self._noise_vars += [noise] * len(self._kept[-1])
            if self._frames == look_end:
                self._look(floor)
            elif self._look_at < self._frames:
                self._looked[-1] = self._looked[-1].copy()  # the caller may reuse its array
            if self._frames == snapshot_end:
                self._check(floor)
        self._next_at = min(self._look_at, self._snapshot_at)
        return runs or [(0, checks.status)]

    def _follow(self, floor: NoiseFloor | None) -> bool:
        """Whether the new floor calls for a snapshot."""
        calibration, before = self._settings.calibration, self._floor_moved
        self._equaliser = Equaliser(calibration, floor, *self._shape)
        if floor and calibration:
            now, then = floor.noise_var, calibration.antenna_noise_var
            self._floor_moved = floor_step(now[calibration.live], then[calibration.live]) != 1
        return before != self._floor_moved

    def _look(self, floor: NoiseFloor | None) -> None:
        frames = self._looked[0] if len(self._looked) == 1 else np.concatenate(self._looked)
        self._looked, self._look_at = [], self._look_at + limit.LOOK_PERIOD
        moved = floor is not self._equaliser.floor and self._follow(floor)
        equaliser = self._equaliser.with_units(self._units)
        live = equaliser.live_antennas(frames)
        if hot_path.detect_change(live, self._memory, equaliser.by_column) or moved:
            self.checks.forget()
            if (due := max(self._frames, self._prompts_spent)) < self._snapshot_at:
                saved = self._frames - limit.PROMPTS_SAVED * limit.PROMPT_FRAMES
                self._prompts_spent = max(self._prompts_spent, saved) + limit.PROMPT_FRAMES
                self._snapshot_at = int(due)

    def _check(self, floor: NoiseFloor | None) -> None:
        if floor is not self._equaliser.floor:
            self._follow(floor)
        frames, noise_var = np.concatenate(self._kept), float(np.mean(self._noise_vars))
        if 0 < len(self._spoiled) <= len(frames) - limit.MIN_FRAMES:  # more is a lasting fault
            frames = np.delete(frames, list(self._spoiled), axis=0)
        self._kept, self._noise_vars, self._spoiled = [], [], set()
        equaliser = self._equaliser.with_units(self._units)
        self.checks.run(frames, None if math.isnan(noise_var) else noise_var, equaliser)
        self._snapshot_at += limit.SNAPSHOT_FRAMES
        if not self.checks.unsure:
            longest = limit.FAULT_REST if self.checks.status.findings else limit.MAX_REST
            growth = 2 if self._rest < limit.PROMPT_FRAMES else 4
            self._snapshot_at += min(self._rest, longest)
            self._rest = min(growth * self._rest or limit.SNAPSHOT_FRAMES, longest)


def _add_runs(
    runs: list[tuple[int, Status]], start: int, stop: int, hits: list[tuple[int, str]], now: Status
) -> None:
    for at, cause in hits:
        _extend(runs, start + at, now)
        _extend(runs, start + at + 1, now.spoiled_by(cause))
    _extend(runs, stop, now)


def _extend(runs: list[tuple[int, Status]], stop: int, status: Status) -> None:
    if stop > (runs[-1][0] if runs else 0):
        if runs and runs[-1][1] == status:
            runs.pop()
        runs.append((stop, status))
