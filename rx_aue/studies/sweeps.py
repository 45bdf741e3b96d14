"""Runs a trial at each point of a sweep, and makes a row of its score."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from rx_aue.estimation.schemes import SCHEMES
from rx_aue.simulation.experiments import (
    ACCURACY_TASK_FRAMES,
    DETECTION_TASK_FRAMES,
    AccuracyTask,
    DetectionTask,
    task_seed,
    theory_nrmse,
)
from rx_aue.simulation.scoring import CountScore, DetectionScore
from rx_aue.studies.workers import Workers

Trial: TypeAlias = AccuracyTask | DetectionTask
Row: TypeAlias = dict[str, Any]


def run_trials(
    trials: Sequence[Trial], workers: Workers, progress: Callable[[int], None]
) -> Iterator[Row]:
    """Yield each trial's row as it finishes. `progress` gets the frames of each task.

    A trial is cut into tasks by its size alone, so the number of workers changes nothing.
    Trials with one seed draw the same random numbers, which makes their differences sharper.
    """
    results = workers.run(task for trial in trials for task in _tasks(trial))
    for trial in trials:
        total: Any = CountScore() if isinstance(trial, AccuracyTask) else DetectionScore()
        for task in _tasks(trial):
            total.merge(next(results))
            progress(task.frames)
        yield (
            _accuracy_row(trial, total)
            if isinstance(trial, AccuracyTask)
            else _detection_row(total)
        )
    next(results, None)  # lets the workers close


def _tasks(trial: Trial) -> Iterator[Trial]:
    size = ACCURACY_TASK_FRAMES if isinstance(trial, AccuracyTask) else DETECTION_TASK_FRAMES
    for start in range(0, trial.frames, size):
        frames = min(size, trial.frames - start)
        yield dataclasses.replace(trial, frames=frames, seed=task_seed(trial.seed, start))


def _accuracy_row(trial: AccuracyTask, score: CountScore) -> Row:
    nrmse, theory = score.nrmse, theory_nrmse(trial.scenario, trial.settings)
    row = {
        "theory": theory.get("eig_sum"),
        **{name: nrmse.get(name) for name in SCHEMES},
        "fused_bias": score.bias.get("fused"),
        "coverage": score.coverage,
        "exact": score.exact / max(score.frames, 1),
    }
    health = "+".join(f"{code}:{share:.3g}" for code, share in score.health.items())
    rounded = {name: None if value is None else round(value, 5) for name, value in row.items()}
    return rounded | {"health": health}


def _detection_row(score: DetectionScore) -> Row:
    return {
        "decisions": score.decisions,
        "misses": score.misses,
        "false_alarms": score.false_alarms,
        "error_rate": score.error_rate,
        "ms_per_frame": round(1000 * score.seconds / score.frames, 2),
    }
