"""Monte Carlo trials, cut into seeded tasks that give the same result wherever they run."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rx_aue.arrays import Flags, Samples
from rx_aue.detection.detector import Detector
from rx_aue.detection.hints import count_hints
from rx_aue.detection.signatures import random_signatures
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.calibration.measuring import calibrate
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.estimation.settings import Settings
from rx_aue.estimation.theory import predicted_nrmse
from rx_aue.frontend.batch import DEFAULT_STREAM, Batch
from rx_aue.simulation.cell import Cell
from rx_aue.simulation.channel import Simulator
from rx_aue.simulation.scenario import Scenario
from rx_aue.simulation.scoring import CountScore, DetectionScore

WARM_UP_FRAMES = 3000
"""Frames that go unscored while `fused` learns."""
LOCKING_FRAMES = 100
"""The same in a continuous stream, whose frames cost far more, while the pilots are found."""
REFERENCE_FRAMES = 5000
ACCURACY_TASK_FRAMES, DETECTION_TASK_FRAMES = 50_000, 100
_DRAW_FRAMES, _DRAW_SAMPLES, _REFERENCE_SAMPLES = 1000, 2**19, 2**23

Correction = Literal["none", "gains", "whiten"]
HINT_KINDS = ("true_k", "estimate", "fixed_guess", "no_k", "ignore_cfo")
"""Only the last changes anything, as the detector does not use K. The rest are released names."""


def task_seed(seed: int, *path: int) -> int:
    return int(np.random.SeedSequence([seed, *path]).generate_state(1, np.uint64)[0])


def true_settings(scenario: Scenario) -> Settings:
    """A receiver that knows σ², the CFO bound and the error of power control."""
    return Settings(
        noise_var=scenario.noise_var,
        cfo_max=scenario.cfo_max,
        cfo_model=scenario.cfo_model,
        power_error_db=scenario.power_error_db,
    )


def theory_nrmse(scenario: Scenario, settings: Settings | None = None) -> dict[str, float]:
    """The prediction for an ideal array; empty where the theory does not apply."""
    settings = settings or Settings()
    if scenario.activity is not None or scenario.schedule or not scenario.users:
        return {}
    if settings.forget is not None or settings.window == "all" or scenario.keeps_channels:
        return {}
    if scenario.power_spread_db:
        return {}
    if scenario.pilot_length > 1 and (scenario.common_sequence or scenario.taps > 1):
        return {}
    if scenario.power_error_db and settings.window > 1:
        return {}  # theory takes the errors to last, and the simulator draws them afresh
    return predicted_nrmse(
        scenario.users,
        scenario.antennas,
        scenario.noise_var,
        scenario.cfo_max,
        scenario.cfo_model,
        settings.window,
        scenario.pilot_length,
        scenario.power_error_db,
    )


@functools.lru_cache(maxsize=4)
def simulate_calibration(scenario: Scenario, array_seed: int, *, whiten: bool) -> Calibration:
    """Calibrate the scenario's array from captures of their own."""
    users = min(scenario.users or 25, scenario.total_users)
    fitting = _REFERENCE_SAMPLES // (2 * scenario.pilot_length * scenario.antennas)
    frames = REFERENCE_FRAMES if scenario.pilot_length == 1 else min(REFERENCE_FRAMES, fitting)

    def capture(active: int) -> Samples:
        fixed = dataclasses.replace(scenario, users=active, activity=None, schedule=())
        simulator = Simulator(fixed, task_seed(array_seed, active), array_seed=array_seed)
        return simulator.draw(max(frames, 200)).frames

    return calibrate(
        capture(0), capture(users), users, whiten=whiten, static=scenario.keeps_channels
    )


def ready_made(
    scenario: Scenario, seed: int, array_seed: int, signatures: Samples | None
) -> Iterator[Batch]:
    """A task's `source` of frames, with no front end."""
    simulator = Simulator(scenario, seed, array_seed=array_seed, signatures=signatures)
    symbols = 2 if signatures is None else len(signatures)
    size = _DRAW_SAMPLES // (symbols * scenario.pilot_length * scenario.antennas)
    size = max(1, min(size, _DRAW_FRAMES if signatures is None else DETECTION_TASK_FRAMES))
    while True:
        yield simulator.draw(size).batch(DEFAULT_STREAM)


@dataclass(frozen=True)
class Task:
    scenario: Scenario
    settings: Settings
    frames: int
    seed: int
    array_seed: int = 0
    correction: Correction = "none"
    source: Callable[[Scenario, int, int, Samples | None], Iterator[Batch]] = dataclasses.field(
        default=ready_made, kw_only=True
    )

    def calibrated_settings(self) -> Settings:
        if self.correction == "none":
            return self.settings
        whiten = self.correction == "whiten"
        # An array has no hash for the cache, and the gains do not depend on the sequences.
        own = dataclasses.replace(
            self.scenario, sequences=None, population=self.scenario.total_users
        )
        calibration = simulate_calibration(own, self.array_seed, whiten=whiten)
        return dataclasses.replace(self.settings, noise_var=None, calibration=calibration)

    def batches(self, first: int, stop: int, signatures: Samples | None = None) -> Iterator[Batch]:
        """The source's frames from `first` up to `stop`."""
        for whole in self.source(self.scenario, self.seed, self.array_seed, signatures):
            batch = whole.part(max(first - whole.seq, 0), max(stop - whole.seq, 0))
            if len(batch.frames):
                yield batch
            if whole.seq + len(whole.frames) >= stop:
                return

    def _counted(
        self, settings: Settings, stop: int, signatures: Samples | None = None
    ) -> Iterator[tuple[Estimates, Flags]]:
        """The estimates of the frames before `stop`, and who was active in them."""
        counter, cell = FrameCounter(settings), Cell(self.scenario, self.seed, self.array_seed)
        for batch in self.batches(0, stop, signatures):
            # A detector's hints come from one frame at a time, as in the live receiver.
            for part in batch.split(_DRAW_FRAMES if signatures is None else 1):
                for estimates in counter.count(part):
                    yield estimates, cell.active(estimates.seq, len(estimates))


@dataclass(frozen=True)
class AccuracyTask(Task):
    def __call__(self) -> CountScore:
        settings, score = self.calibrated_settings(), CountScore()
        window = settings.window if isinstance(settings.window, int) else 0
        first = LOCKING_FRAMES + window
        if self.source is ready_made:
            first = _DRAW_FRAMES * math.ceil(max(WARM_UP_FRAMES, window) / _DRAW_FRAMES)
        scored = range(first, first + self.frames)
        for estimates, active in self._counted(settings, scored.stop):
            score.add(estimates, active.sum(axis=1), scored)
        return score


@dataclass(frozen=True)
class DetectionTask(Task):
    preamble_length: int = 32
    signature_seed: int = 0
    threshold: float | None = None
    ignore_cfo: bool = False

    def __call__(self) -> DetectionScore:
        population = self.scenario.total_users
        signatures = random_signatures(self.preamble_length, population, self.signature_seed)
        settings = told = self.calibrated_settings()
        if self.ignore_cfo:
            told = dataclasses.replace(settings, cfo_max=0.0)
        detector, score = Detector(signatures, told, threshold=self.threshold), DetectionScore()
        first = 0 if self.source is ready_made else LOCKING_FRAMES
        for estimates, (active,) in self._counted(settings, first + self.frames, signatures):
            if estimates.seq >= first and estimates.preambles is not None:
                hint = count_hints(estimates)[0]
                started = time.perf_counter()
                detection = detector.detect(estimates.preambles[0], hint, corrected=True)
                score.seconds += time.perf_counter() - started
                score.add(detection.active if detection else [], active)
        return score
