"""The fixed sweeps behind the paper's figures and the tables in the docs."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from rx_aue.simulation.experiments import (
    HINT_KINDS,
    AccuracyTask,
    Correction,
    DetectionTask,
    true_settings,
)
from rx_aue.simulation.scenario import Scenario
from rx_aue.studies.sweeps import Row, Trial


class Study(NamedTuple):
    """Labelled trials. A figure plots the column `x`, with a panel for each value of `panel`."""

    name: str
    points: list[tuple[Row, Trial]]
    x: str | None = None
    panel: str | None = None


def _accuracy(frames: int, seed: int, correction: Correction = "none", **changes: Any) -> Trial:
    scenario = Scenario(**changes)
    return AccuracyTask(scenario, true_settings(scenario), frames, seed, seed, correction)


def paper_studies(frames: int, seed: int) -> list[Study]:
    """NRMSE against ε_max, M, SNR and K, from the paper's setting."""

    def points(key: str, values: Sequence[float], **fixed: Any) -> list[tuple[Row, Trial]]:
        changes = [{**fixed, key: value} for value in values]
        return [(change, _accuracy(frames, seed, **change)) for change in changes]

    bounds = (0.0, 0.05, 0.1, 0.15, 0.2, 0.25)
    by_cfo = [
        Study(
            f"cfo_{model}",
            [p for m in (32, 128) for p in points("cfo_max", bounds, cfo_model=model, antennas=m)],
            "cfo_max",
            "antennas",
        )
        for model in ("uniform", "gaussian")
    ]
    others = {
        "antennas": (8, 16, 32, 48, 64, 96, 128),
        "snr_db": (-10, -5, 0, 5, 10, 20),
        "users": (3, 5, 10, 25, 50, 100),
    }
    return by_cfo + [Study(key, points(key, values), key) for key, values in others.items()]


def impairment_study(frames: int, seed: int) -> Study:
    """One impairment at a time, and again calibrated where that can help."""
    cases: list[tuple[dict[str, float], tuple[Correction, ...]]] = [
        ({}, ()),
        ({"correlation": 0.7}, ("whiten",)),
        ({"gain_spread_db": 10}, ("gains",)),
        ({"rician_k": 10}, ("whiten",)),
        ({"power_error_db": 1}, ()),
        ({"power_error_db": 3}, ("gains",)),
        ({"common_cfo": 0.1}, ()),
        ({"timing_offset": 0.1}, ()),
        ({"timing_offset": 0.5}, ("gains",)),
        ({"pilot_length": 64, "pilot_spacing": 80, "lateness": 48}, ()),
        ({"dc_offset": 3}, ("gains",)),
        ({"tone": 3}, ()),
        ({"adc_clip": 8}, ()),
        ({"adc_clip": 4}, ()),
    ]
    return Study(
        "impairments",
        [
            (
                {
                    "impairment": " ".join(f"{k}={v}" for k, v in changes.items()) or "none",
                    "calibration": correction,
                },
                _accuracy(frames, seed, correction, **changes),
            )
            for changes, corrections in cases
            for correction in ("none", *corrections)
        ],
    )


def detection_study(frames: int, seed: int) -> Study:
    """What the signatures' length and allowing for CFO are worth, with K stepping from 0 to 35."""
    scenario = Scenario(schedule=tuple((users, 1) for users in (0, 5, 10, 15, 20, 25, 30, 35)))
    base = DetectionTask(scenario, true_settings(scenario), frames, seed)
    return Study(
        "detection",
        [
            (
                {"preamble_length": length, "hint": hint},
                dataclasses.replace(base, preamble_length=length, ignore_cfo=hint == "ignore_cfo"),
            )
            for length in (16, 24, 32)
            for hint in HINT_KINDS
        ],
    )
