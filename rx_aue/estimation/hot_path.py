"""Chooses the compiled kernel where the install could build it, and numpy otherwise."""

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.estimation import schemes, sums
from rx_aue.estimation.health import change_detector
from rx_aue.estimation.health import screen as screening
from rx_aue.kernel import COMPILED

if COMPILED:
    from rx_aue.estimation import _kernel


def _compiled_frame_sums(
    frames: Samples, correction: sums.ColumnCorrection | None = None
) -> Floats:
    result = np.empty((len(frames), 4))
    if correction:
        _kernel.frame_sums(frames, result, *correction)
    else:
        _kernel.frame_sums(frames, result)
    return result


def _compiled_frame_peaks(frames: Samples) -> Floats:
    result = np.empty(len(frames))
    _kernel.frame_peaks(frames, result)
    return result


def _compiled_detect_change(
    frames: Samples, memory: Floats, correction: sums.ColumnCorrection | None = None
) -> bool:
    return _kernel.detect_change(frames, len(frames), memory, *correction or ())


detect_change = _compiled_detect_change if COMPILED else change_detector.detect_change
screen = _kernel.screen if COMPILED else screening.screen
frame_sums = _compiled_frame_sums if COMPILED else sums.frame_sums
frame_peaks = _compiled_frame_peaks if COMPILED else sums.frame_peaks
evaluate = _kernel.evaluate if COMPILED else schemes.evaluate
