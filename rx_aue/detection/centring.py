"""Chooses the range of offsets to fit a preamble over, from the one that the users share."""

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.detection.grid import OffsetGrid
from rx_aue.detection.likelihood import SURE, CovarianceFit, Fit, Reach

SIGMAS = 3.0


def centred_fit(
    grid: OffsetGrid,
    samples: Samples,
    noise_var: float,
    reach: float | None,
    centre: float | None,
    centre_std: float,
) -> Fit:
    """Fit samples of shape (L, columns) and unit power. Offsets are in cycles per symbol.

    Args:
        reach: How far each user's offset is from the shared one, at most. None is any distance.
        centre: The mean of the users' offsets, as pilots gave it. None takes it for zero.
    """
    length, columns = samples.shape

    def around(middle: float, expected: float, possible: float) -> Fit:
        turned = samples * np.exp(-2j * np.pi * middle * np.arange(length))[:, np.newaxis]
        sample = turned @ turned.conj().T / columns
        fit = CovarianceFit(grid, sample, columns, noise_var, Reach(expected, possible)).best()
        return fit._replace(offsets=(fit.offsets + middle + 0.5) % 1 - 0.5)

    if reach is None:
        return around(0, 1, 1)
    if centre is None:
        return around(0, reach, reach)
    # A few users may all lie to one side, which leaves another twice the reach from their mean.
    doubt = SIGMAS * centre_std
    if doubt <= reach:
        return around(centre, reach + centre_std, 2 * reach + doubt)
    # With so narrow a spread, the users that are found tell the middle better than pilots do.
    fit = around(centre, reach + doubt, 2 * reach + doubt)
    if (sure := fit.evidence > SURE).any():
        mean = fit.evidence[sure] @ np.exp(2j * np.pi * fit.offsets[sure])
        fit = around(float(np.angle(mean)) / (2 * np.pi), reach, 2 * reach)
    if abs(centre) > 2 * (reach + doubt):
        return fit
    # Some signatures are each other's at another offset, so a shift has to earn its place.
    unshifted = around(0, reach, reach)
    return fit if fit.merit > 1.05 * unshifted.merit + SURE else unshifted
