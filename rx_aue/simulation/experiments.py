"""Monte Carlo trials, cut into seeded tasks that give the same result wherever they run."""

import dataclasses
import functools
import time
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.detection.detector import CountHint, Detector, count_hints
from rx_aue.detection.signatures import random_signatures
from rx_aue.estimation.calibration.correction import Calibration
from rx_aue.estimation.calibration.measuring import calibrate
from rx_aue.estimation.estimator import Estimator
from rx_aue.estimation.settings import Settings
from rx_aue.estimation.theory import predicted_nrmse
from rx_aue.simulation.channel import Simulator
from rx_aue.simulation.scenario import Scenario
from rx_aue.simulation.scoring import CountScore, DetectionScore

WARM_UP_FRAMES = 3000
"""Frames that go unscored while `fused` learns."""
REFERENCE_FRAMES = 5000
ACCURACY_TASK_FRAMES, DETECTION_TASK_FRAMES = 50_000, 100
_DRAW_FRAMES = 1000

Correction = Literal["none", "gains", "whiten"]
HintKind = Literal["true_k", "estimate", "fixed_guess", "no_k", "ignore_cfo"]
HINT_KINDS: tuple[HintKind, ...] = get_args(HintKind)


def task_seed(seed: int, *path: int) -> int:
    return int(np.random.SeedSequence([seed, *path]).generate_state(1, np.uint64)[0])


def true_settings(scenario: Scenario) -> Settings:
    """A receiver that knows σ² and the CFO bound."""
    return Settings(
        noise_var=scenario.noise_var,
        cfo_max=scenario.cfo_max,
        cfo_model=scenario.cfo_model,
    )


def theory_nrmse(scenario: Scenario, settings: Settings | None = None) -> dict[str, float]:
    """The prediction for an ideal array; empty without a fixed K above 0 and a fixed window."""
    settings = settings or Settings()
    if scenario.activity is not None or scenario.schedule or not scenario.users:
        return {}
    if settings.forget is not None or settings.window == "all":
        return {}
    return predicted_nrmse(
        scenario.users,
        scenario.antennas,
        scenario.noise_var,
        scenario.cfo_max,
        scenario.cfo_model,
        settings.window,
    )


@functools.lru_cache(maxsize=4)
def simulate_calibration(scenario: Scenario, array_seed: int, *, whiten: bool) -> Calibration:
    """Calibrate the scenario's array from captures of their own."""
    users = scenario.users or 25

    def capture(active: int) -> Samples:
        fixed = dataclasses.replace(scenario, users=active, activity=None, schedule=())
        simulator = Simulator(fixed, task_seed(array_seed, active), array_seed=array_seed)
        return simulator.draw(REFERENCE_FRAMES).frames

    return calibrate(capture(0), capture(users), users, whiten=whiten)


@dataclass(frozen=True)
class _Task:
    scenario: Scenario
    settings: Settings
    frames: int
    seed: int
    array_seed: int = 0
    correction: Correction = "none"

    def _calibrated_settings(self) -> Settings:
        if self.correction == "none":
            return self.settings
        whiten = self.correction == "whiten"
        calibration = simulate_calibration(self.scenario, self.array_seed, whiten=whiten)
        return dataclasses.replace(self.settings, noise_var=None, calibration=calibration)


@dataclass(frozen=True)
class AccuracyTask(_Task):
    def __call__(self) -> CountScore:
        settings = self._calibrated_settings()
        simulator = Simulator(self.scenario, self.seed, array_seed=self.array_seed)
        estimator, score = Estimator(settings), CountScore()
        window = settings.window if isinstance(settings.window, int) else 0
        for _ in range(0, max(WARM_UP_FRAMES, window), _DRAW_FRAMES):
            estimator.update(simulator.draw(_DRAW_FRAMES).frames)
        for start in range(0, self.frames, _DRAW_FRAMES):
            drawn = simulator.draw(min(_DRAW_FRAMES, self.frames - start))
            score.add(estimator.update(drawn.frames), drawn.k_true)
        return score


@dataclass(frozen=True)
class DetectionTask(_Task):
    preamble_length: int = 32
    signature_seed: int = 0
    threshold: float | None = None
    hint: HintKind = "estimate"
    guess: int = 10

    def __call__(self) -> DetectionScore:
        population = self.scenario.total_users
        signatures = random_signatures(self.preamble_length, population, self.signature_seed)
        drawn = Simulator(
            self.scenario, self.seed, array_seed=self.array_seed, signatures=signatures
        ).draw(self.frames)
        assert drawn.preambles is not None
        settings = self._calibrated_settings()
        hints = count_hints(Estimator(settings).update(drawn.frames))
        if self.hint == "true_k":
            hints = [CountHint(k, k, k) for k in drawn.k_true.tolist()]
        elif self.hint == "fixed_guess":
            hints = [CountHint(self.guess, self.guess, self.guess)] * self.frames
        elif self.hint == "no_k":
            hints = [CountHint()] * self.frames
        elif self.hint == "ignore_cfo":
            settings = dataclasses.replace(settings, cfo_max=0.0)
        detector, score = Detector(signatures, settings, threshold=self.threshold), DetectionScore()
        for preamble, hint, active in zip(drawn.preambles, hints, drawn.active, strict=True):
            started = time.perf_counter()
            detection = detector.detect(preamble, hint)
            score.seconds += time.perf_counter() - started
            score.add(detection.active if detection else [], active)
        return score
