"""Tests the users again where a frame holds something that is neither a user nor white noise.

Enough paths can be bent to fit anything. A modulated interferer then comes out as many tones, and
a stranger or an I/Q image as second copies of the users. Among such pieces, a silent user fits too.
"""

import numpy as np

from rx_aue.arrays import Flags, Floats, squared
from rx_aue.detection.bursts.model import Model
from rx_aue.detection.bursts.paths import TONE
from rx_aue.detection.bursts.pursuit import confirmed
from rx_aue.detection.bursts.refinement import likeliest_background, settled
from rx_aue.detection.statistics import TINY

_BARE_TONES = 2
_WINDOW = 5  # subcarriers to average
_HUMP = 6.0  # over the median: noise on one antenna rises so far in under one frame of a million


def pieces(model: Model, power: Floats) -> Flags:
    """The sources past the strongest of each user, and past DC and a few bare tones."""
    users = model.paths.user[model.paths.leaders()]
    power = np.append(np.inf, power[1:])  # the first is DC
    stronger = ((users[:, np.newaxis] == users) & (power[:, np.newaxis] < power)).sum(axis=1)
    return np.asarray(stronger > np.where(users == TONE, _BARE_TONES, 0))


def _has_hump(model: Model) -> bool:
    """Whether something narrow stands out of what is left."""
    levels = _levels(model)[model.dictionary.band]
    return bool(levels.max() > _HUMP * np.median(levels))


def borne_out(model: Model, is_piece: Flags) -> Flags:
    """Which sources still pass with the pieces left in the background, and that made white."""
    if not (is_piece.any() or _has_hump(model)):
        return ~is_piece
    paths = model.paths.only(np.flatnonzero(model.paths.membership()[~is_piece].any(axis=0)))
    plain = model.with_paths(paths)
    while True:
        levels = _levels(plain)
        # Only the louder half is turned down: a quiet subcarrier may be so by chance.
        response = np.maximum(levels / np.median(levels[model.dictionary.band]), 1) ** -0.5
        dictionary = model.dictionary.filtered(response)
        frame = model.frame * response[:, np.newaxis]
        white = Model(dictionary, frame, plain.paths, model.background)
        white = Model(dictionary, frame, plain.paths, likeliest_background(white))
        white = confirmed(settled(white, fully=True)).model
        # Those who were dropped had hidden a part of the colour.
        if len(white.paths.user) == len(plain.paths.user):
            return np.isin(np.unique(model.paths.source), white.paths.source)
        plain = model.with_paths(white.paths)


def _levels(model: Model) -> Floats:
    """The smoothed power of what is left in each subcarrier."""
    power = squared(model.residual).sum(axis=(0, 2))
    windows = np.arange(len(power))[:, np.newaxis] + np.arange(_WINDOW) - _WINDOW // 2
    return np.asarray(power.take(windows, mode="wrap").sum(axis=1) + TINY)
