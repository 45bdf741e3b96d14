"""The test that names a user: how well can an equaliser turn the frame into its sequence?

The score is the share of the sequence that is explained, so it needs no noise variance. It rests
only on the bins' phases being unrelated to the sequence, and that is as true of coloured noise, of
a tone and of a stranger as of white noise.
"""

import numpy as np

from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.detection.gapless.codebook import Codebook
from rx_aue.detection.gapless.statistics import adjoint, beta_surprise, principal_beams, squared

_LAGS = (0, 1, -1, 2, -2)  # the equaliser's taps, in units of the resolution
_MOST_WEIGHTS, _MOST_BEAMS, _BINS_PER_WEIGHT = 12, 4, 3


def surprise(codebook: Codebook, users: Integers, matched: Samples) -> Floats:
    """For each user, −ln of the chance of so good a match at this one delay and CFO.

    `matched` has shape (K, M, P): spectra through the matched filter, with the delay taken out.
    """
    occupied = codebook.occupied[users]
    bins = occupied.sum(axis=1)
    band = occupied.any(axis=0)
    weights = min(max(int(bins.min()) // _BINS_PER_WEIGHT, 1), _MOST_WEIGHTS)
    most_beams = min(max(weights // 2, 1), _MOST_BEAMS)
    beams = principal_beams((matched * occupied[:, None])[:, :, band], most_beams)
    lags = np.array(_LAGS[: weights // beams.shape[1]])
    taps = codebook.delayed(-codebook.resolution * lags)[:, band]
    inputs = (taps[:, None] * beams[:, None]).reshape(len(users), -1, beams.shape[2])

    # A perfect match is the same in every bin. Cholesky's factor gives the share of that which
    # the first input explains, the first two, and so on. The best of these tests counts.
    gram = inputs @ adjoint(inputs) + 1e-9 * np.eye(inputs.shape[1])
    parts = np.linalg.solve(np.linalg.cholesky(gram), inputs.sum(axis=2, keepdims=True))
    shares = np.cumsum(squared(parts[:, :, 0]), axis=1) / bins[:, None]
    return np.asarray(beta_surprise(shares, bins).max(axis=1) - np.log(inputs.shape[1]))
