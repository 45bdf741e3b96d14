"""A narrow interferer is no white noise: some user's paths can always be bent to fit a part of it.

They then spoil the fit in the rest of the band, and that gives them away.
"""

import numpy as np

from rx_aue.arrays import Flags, Floats, Integers, Samples
from rx_aue.detection.bursts.evidence import threshold
from rx_aue.detection.bursts.model import Atoms, Model
from rx_aue.detection.bursts.paths import TONE
from rx_aue.detection.statistics import TINY, squared

_BARE_TONES = 2
_WINDOW = 5  # subcarriers to average
_HUMP = 6.0  # over the median: noise on one antenna rises so far in under one frame of a million


def heard_across_band(model: Model) -> Flags:
    """Which sources pass the test of a false alarm on the band's quieter half alone.

    That test is the weaker one, so without a hump all pass.
    """
    members = model.paths.membership()
    # Many tones are the pieces of a modulated signal, so all but the strongest go back in.
    tones = np.flatnonzero(model.paths.user == TONE)[1:]  # the first is DC
    pieces = tones[np.argsort(-model.paths.power[tones])[_BARE_TONES:]]
    rest = model.residual + _signal(model, pieces)
    left = _levels(model, rest)
    if left.max() <= _HUMP * np.median(left):
        return np.ones(len(members), bool)
    without = np.array([_levels(model, rest + _signal(model, own)) for own in members])
    # Chosen on both alike, so that the choice favours neither.
    loudness = without * left
    quiet = loudness <= np.median(loudness, axis=1, keepdims=True)
    gains = 2 * model.antennas * (np.log(without / left) * quiet).sum(axis=1)
    return np.asarray(gains > threshold(model.dictionary))


def _signal(model: Model, paths: Flags | Integers) -> Samples:
    weights, spectra = model.atoms
    return Atoms(weights[:, paths], spectra[:, paths]).combined(model.gains[paths])


def _levels(model: Model, frame: Samples) -> Floats:
    """The smoothed power of each subcarrier in the users' band."""
    power = squared(frame).sum(axis=(0, 2))
    around = np.arange(_WINDOW) - _WINDOW // 2
    windows = np.flatnonzero(model.dictionary.band)[:, np.newaxis] + around
    return np.asarray(power.take(windows, mode="wrap").sum(axis=1) + TINY)
