"""Chooses which frames are looked at: a glance at a few, and an examination when that surprises.

Both are placed by counting frames from the stream's start, so batching changes no verdict.
"""

import math

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.estimation import hot_path
from rx_aue.estimation.calibration.equaliser import Equaliser, Units
from rx_aue.estimation.health.examiner import Examiner, Verdict
from rx_aue.estimation.health.glance import new_memory
from rx_aue.estimation.settings import Settings
from rx_aue.frontend.batch import NoiseFloor

GLANCE_PERIOD_FRAMES, EXCERPT_FRAMES = 256, 96
MAX_REST_FRAMES, FAULT_REST_FRAMES = 2**18, 384
"""Examinations also come unprompted: ever more rarely while all is well, often during a fault."""
FRAMES_PER_PROMPT, PROMPTS_SAVED = 1024, 128
"""Bounds the cost of a stream that never stops surprising. Its examinations are put off."""
EXCERPT_COLUMNS = 1024  # a symbol with more is thinned


class Monitor:
    def __init__(self, settings: Settings, pilot_length: int, antennas: int) -> None:
        self._examiner = Examiner(settings, antennas)
        self._settings, self._shape = settings, (pilot_length, antennas)
        self._equaliser = Equaliser(settings.calibration, None, *self._shape)
        self._floor_moved = False
        self._units: Units | None = None
        self._memory = new_memory(self._equaliser.antennas)
        self._glance_frames = min(max(256 // (pilot_length * antennas), 16), 32)
        self._stride = min(
            math.ceil(pilot_length * antennas / EXCERPT_COLUMNS), max(pilot_length // 16, 1)
        )
        self._glanced: list[Samples] = []
        self._excerpted: list[Samples] = []
        self._noise_vars: list[float | None] = []
        self._frames = self._glance_at = self._excerpt_at = self._next_at = self._rest = 0
        self._examined_at, self._prompts_spent = -EXCERPT_FRAMES, -PROMPTS_SAVED * FRAMES_PER_PROMPT

    @property
    def verdict(self) -> Verdict:
        return self._examiner.verdict

    @property
    def unsure(self) -> bool:
        return self._examiner.unsure

    def adopt_units(self, units: Units) -> None:
        self._units = units
        self._examiner.adopt_units(units)
        self._follow(self._equaliser.floor)

    def watch(
        self, frames: Samples, noise_var: float | None, floor: NoiseFloor | None
    ) -> dict[int, Verdict] | None:
        """The new verdicts, if any, by the frame from which each holds: up to `len(frames)`."""
        first = self._frames
        self._frames = end = first + len(frames)
        if end <= self._next_at:
            return None
        changes = {}
        while True:
            glance_end = self._glance_at + self._glance_frames
            excerpt_end = self._excerpt_at + EXCERPT_FRAMES
            if glance_end <= min(excerpt_end, end):
                self._glance(frames[max(self._glance_at - first, 0) : glance_end - first], floor)
            elif excerpt_end <= end:
                before, last = self.verdict, excerpt_end - first
                self._keep(frames[max(self._excerpt_at - first, 0) : last], noise_var)
                self._examine(floor)
                if self.verdict != before:
                    changes[last] = self.verdict
            else:
                break
        if self._glance_at < end:
            self._glanced.append(frames[max(self._glance_at - first, 0) :].copy())
        if self._excerpt_at < end:
            self._keep(frames[max(self._excerpt_at - first, 0) :], noise_var)
        self._next_at = min(self._glance_at, self._excerpt_at)
        return changes

    def _follow(self, floor: NoiseFloor | None) -> bool:
        """Whether the new floor calls for an examination."""
        self._equaliser = Equaliser(
            self._settings.calibration, floor, *self._shape, units=self._units
        )
        before, self._floor_moved = (
            self._floor_moved,
            bool(self._examiner.levels.moved_floor(floor)),
        )
        return before != self._floor_moved

    def _glance(self, frames: Samples, floor: NoiseFloor | None) -> None:
        if self._glanced:
            frames, self._glanced = np.concatenate([*self._glanced, frames]), []
        moved = floor is not self._equaliser.floor and self._follow(floor)
        live, correction = self._equaliser.live_antennas(frames), self._equaliser.by_column
        if hot_path.glance(live, self._memory, correction) or moved:
            self._examiner.forget()
            now = self._glance_at + self._glance_frames
            if (due := max(now, self._prompts_spent)) < self._excerpt_at:
                saved = now - PROMPTS_SAVED * FRAMES_PER_PROMPT
                self._prompts_spent = max(self._prompts_spent, saved) + FRAMES_PER_PROMPT
                self._excerpt_at = due
        self._glance_at += GLANCE_PERIOD_FRAMES

    def _keep(self, frames: Samples, noise_var: float | None) -> None:
        self._excerpted.append(frames[:, :, :: self._stride].copy())
        self._noise_vars += [noise_var] * len(frames)

    def _examine(self, floor: NoiseFloor | None) -> None:
        if floor is not self._equaliser.floor:
            self._follow(floor)
        known = [each for each in self._noise_vars if each is not None]
        noise_var = sum(known) / len(known) if len(known) == EXCERPT_FRAMES else None
        since, self._examined_at = self._excerpt_at - self._examined_at, self._excerpt_at
        self._examiner.examine(np.concatenate(self._excerpted), noise_var, self._equaliser, since)
        self._excerpted, self._noise_vars = [], []
        self._excerpt_at += EXCERPT_FRAMES
        if not self.unsure:
            longest = FAULT_REST_FRAMES if self.verdict.findings else MAX_REST_FRAMES
            growth = 2 if self._rest < FRAMES_PER_PROMPT else 4
            self._excerpt_at += min(self._rest, longest)
            self._rest = min(growth * self._rest or EXCERPT_FRAMES, longest)
