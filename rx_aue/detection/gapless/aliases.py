"""A chirp, such as a Zadoff-Chu sequence, trades delay for CFO, and so has many peaks."""

import numpy as np

from rx_aue.detection.gapless.acquisition import Acquisition
from rx_aue.detection.gapless.fit import Fit
from rx_aue.detection.gapless.replicas import Replicas, Track

_CLEARLY_BETTER = 8.0  # in noise variances: what a fit must gain to be more than luck
_EXACT = 1e-7  # of the frame's power: fits this close differ only by rounding


def best_alias(acquisition: Acquisition, fit: Fit, index: int) -> Track:
    """The peak at which one track fits best; or of those that fit alike, that of least CFO.

    Only the band's edges tell the peaks apart, and only with the other users subtracted.
    """
    track, alone = fit.tracks[index], fit.alone(index)
    summits = acquisition.surface(alone, track.user).summits()
    off_grid = (track.cfo - summits[0][0] + 0.5) % 1 - 0.5
    aliases = [
        track._replace(cfo=cfo + off_grid, delay=delay)
        for cfo, delay in sorted(summits, key=lambda summit: abs(summit[0]))
    ]
    fits = (Fit(Replicas(fit.codebook, [alias]), alone) for alias in aliases)
    noise = np.array([each.noise_var.sum() for each in fits])
    alike = noise <= noise.min() * (1 + _CLEARLY_BETTER / alone.size) + _EXACT
    return aliases[int(alike.argmax())]
