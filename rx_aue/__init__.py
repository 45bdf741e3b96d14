"""Counts the active users in grant-free access, from two pilot symbols on M antennas.

    import rx_aue
    for estimates in rx_aue.estimate_file("capture.sigmf-meta", pilot_length=256, identify=True):
        print(estimates.seq, estimates.best, estimates.detections)

The names in `__all__` are the public API. Submodules are internal.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rx_aue.activity import Detection
    from rx_aue.chain.calibrating import calibrate
    from rx_aue.chain.files import estimate_file
    from rx_aue.chain.receiver import Receiver
    from rx_aue.client import EstimateSubscriber, FramePublisher
    from rx_aue.detection.detector import Detector
    from rx_aue.detection.hints import CountHint, count_hints
    from rx_aue.detection.signatures import random_signatures
    from rx_aue.errors import InputError, RxAueError, SettingsError
    from rx_aue.estimation.calibration.correction import Calibration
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
    "Receiver",
    "RxAueError",
    "Scenario",
    "Settings",
    "SettingsError",
    "Simulator",
    "calibrate",
    "count_hints",
    "estimate_file",
    "load_calibration",
    "random_signatures",
    "save_calibration",
]

# Imported on first use, so that the command line can set BLAS's threads before numpy loads.
_HOMES = {
    "activity": ("Detection",),
    "chain.files": ("estimate_file",),
    "chain.receiver": ("Receiver",),
    "detection.detector": ("Detector",),
    "detection.hints": ("CountHint", "count_hints"),
    "detection.signatures": ("random_signatures",),
    "errors": ("InputError", "RxAueError", "SettingsError"),
    "chain.calibrating": ("calibrate",),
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
