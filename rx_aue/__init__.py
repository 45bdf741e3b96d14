"""Counts the active users in grant-free access, from two pilot symbols on M antennas.

    import numpy as np, rx_aue
    estimator = rx_aue.Estimator(rx_aue.Settings(noise_var=0.1, cfo_max=0.15))
    estimator.update(np.load("frames.npy")).k["eig_sum"]

The names in `__all__` are the public API. Submodules are internal.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rx_aue.client import EstimateSubscriber, FramePublisher
    from rx_aue.detection.detector import Detection, Detector
    from rx_aue.detection.hints import CountHint, count_hints
    from rx_aue.detection.signatures import random_signatures
    from rx_aue.errors import InputError, RxAueError, SettingsError
    from rx_aue.estimation.calibration.correction import Calibration
    from rx_aue.estimation.calibration.measuring import calibrate
    from rx_aue.estimation.estimates import Estimates
    from rx_aue.estimation.estimator import Estimator
    from rx_aue.estimation.settings import Settings
    from rx_aue.formats.calibration_file import load_calibration, save_calibration
    from rx_aue.simulation.channel import Simulator
    from rx_aue.simulation.scenario import Scenario
    from rx_aue.transport.keys import Keys

__all__ = [
    "Calibration",
    "CountHint",
    "Detection",
    "Detector",
    "EstimateSubscriber",
    "Estimates",
    "Estimator",
    "FramePublisher",
    "InputError",
    "Keys",
    "RxAueError",
    "Scenario",
    "Settings",
    "SettingsError",
    "Simulator",
    "calibrate",
    "count_hints",
    "load_calibration",
    "random_signatures",
    "save_calibration",
]

# Imported on first use, so that the command line can set BLAS's threads before numpy loads.
_HOMES = {
    "detection.detector": ("Detection", "Detector"),
    "detection.hints": ("CountHint", "count_hints"),
    "detection.signatures": ("random_signatures",),
    "errors": ("InputError", "RxAueError", "SettingsError"),
    "estimation.calibration.measuring": ("calibrate",),
    "estimation.calibration.correction": ("Calibration",),
    "estimation.estimates": ("Estimates",),
    "estimation.estimator": ("Estimator",),
    "estimation.settings": ("Settings",),
    "formats.calibration_file": ("load_calibration", "save_calibration"),
    "simulation.channel": ("Simulator",),
    "simulation.scenario": ("Scenario",),
    "client": ("EstimateSubscriber", "FramePublisher"),
    "transport.keys": ("Keys",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
