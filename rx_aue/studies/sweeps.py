"""Runs a trial at each point of a sweep, and makes a row of its score."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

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
from rx_aue.studies.identification import IDENTIFICATION_TASK_FRAMES, BothScores, IdentificationTask
from rx_aue.studies.workers import Workers

Trial: TypeAlias = AccuracyTask | DetectionTask | IdentificationTask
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
        kind = _KINDS[type(trial)]
        total = kind.score()
        for task in _tasks(trial):
            total.merge(next(results))
            progress(task.frames)
        yield kind.row(trial, total)
    next(results, None)  # lets the workers close


def _tasks(trial: Trial) -> Iterator[Trial]:
    size = _KINDS[type(trial)].task_frames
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
    return _rounded(row) | {"health": _health(score)}


def _detection_row(_trial: Trial, score: DetectionScore) -> Row:
    return score.summary() | {"ms_per_frame": _ms_per_frame(score)}


def _identification_row(_trial: Trial, scores: BothScores) -> Row:
    counts, identified = scores.counts, scores.identified
    by_power = {"exact": counts.exact / max(counts.frames, 1), "fused": counts.nrmse.get("fused")}
    return _rounded(identified.summary() | by_power) | {
        "error_rate": identified.decisions.error_rate,
        "ms_per_frame": _ms_per_frame(identified.decisions),
        "health": _health(counts),
    }


def _rounded(row: Row) -> Row:
    return {name: None if value is None else round(value, 5) for name, value in row.items()}


def _health(score: CountScore) -> str:
    return "+".join(f"{code}:{share:.3g}" for code, share in score.health.items())


def _ms_per_frame(score: DetectionScore) -> float:
    return round(1000 * score.seconds / max(score.frames, 1), 2)


class _Kind(NamedTuple):
    task_frames: int
    score: Callable[[], Any]
    row: Callable[[Any, Any], Row]


_KINDS = {
    AccuracyTask: _Kind(ACCURACY_TASK_FRAMES, CountScore, _accuracy_row),
    DetectionTask: _Kind(DETECTION_TASK_FRAMES, DetectionScore, _detection_row),
    IdentificationTask: _Kind(IDENTIFICATION_TASK_FRAMES, BothScores, _identification_row),
}
