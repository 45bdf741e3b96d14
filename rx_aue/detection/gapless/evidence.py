"""The test that names a user: how well can an equaliser turn the frame into its sequence?

The score is the share of the sequence that is explained, so it needs no noise variance. It rests
only on the bins' phases being unrelated to the sequence, and that is as true of coloured noise, of
a tone and of a stranger as of white noise.
"""

import numpy as np

from rx_aue.arrays import Flags, Floats, Integers, Samples, squared
from rx_aue.detection.gapless.codebook import Codebook
from rx_aue.detection.statistics import (
    BEST_MATCH,
    adjoint,
    beta_surprise,
    gamma_surprise,
    principal_beams,
)

_LAGS = (0, 1, -1, 2, -2)  # the equaliser's taps, in units of the resolution
_MOST_WEIGHTS, _MOST_BEAMS, _BINS_PER_WEIGHT = 12, 4, 3
_FEW_BINS = 32  # in no more, the test by channel is tried too
_RIDGE = 1e-9  # for beams that are empty


def surprise(codebook: Codebook, users: Integers, matched: Samples, other_taps: Floats) -> Floats:
    """For each user, −ln of the chance of so good a match at this one delay and CFO.

    `matched` has shape (K, M, P): spectra through the matched filter, with the delay taken out.
    `other_taps` is how many of those bins the fit of everybody else has used up.
    """
    occupied = codebook.occupied[users]
    matched = matched * occupied[:, None]
    freedom = np.maximum(occupied.sum(axis=1) - other_taps, 2)
    tests = [_by_equaliser(codebook, occupied, matched, freedom)]
    if not codebook.is_flat:
        # Matched, a Gold code's bins are so uneven that even a perfect copy explains only half.
        evened = matched / np.where(occupied, np.abs(codebook.spectra[users]), 1)[:, None]
        tests.append(_by_equaliser(codebook, occupied, evened, freedom))
    if codebook.bins <= _FEW_BINS:
        each_user = zip(users, matched, freedom, strict=True)
        tests.append(np.array([_by_channel(codebook, *each) for each in each_user]))
    return np.asarray(np.max(tests, axis=0) - np.log(len(tests)))


def _by_equaliser(codebook: Codebook, occupied: Flags, matched: Samples, freedom: Floats) -> Floats:
    bins, band = occupied.sum(axis=1), occupied.any(axis=0)
    weights = min(max(int(freedom.min()) // _BINS_PER_WEIGHT, 1), _MOST_WEIGHTS)
    beams = principal_beams(matched[:, :, band], min(max(weights // 2, 1), _MOST_BEAMS))
    lags = np.array(_LAGS[: weights // beams.shape[1]])
    taps = codebook.delayed(-codebook.resolution * lags)[:, band].astype(np.complex128)
    inputs = (taps[:, None] * beams[:, None]).reshape(len(bins), -1, beams.shape[2])

    # A perfect match is the same in every bin. Cholesky's factor gives the share of that which
    # the first input explains, the first two, and so on. The best of these tests counts.
    gram = inputs @ adjoint(inputs) + _RIDGE * np.eye(inputs.shape[1])
    parts = np.linalg.solve(np.linalg.cholesky(gram), inputs.sum(axis=2, keepdims=True))
    shares = np.cumsum(squared(parts[:, :, 0]), axis=1) / bins[:, None]
    return np.asarray(beta_surprise(shares, freedom).max(axis=1) - np.log(inputs.shape[1]))


def _by_channel(codebook: Codebook, user: int, matched: Samples, freedom: float) -> float:
    """The other way round: how well can a channel turn the sequence into the frame?

    A few bins prove nothing unless the match is nearly perfect, and no short equaliser undoes
    several paths so well. With many bins a lesser match would pass, which coloured noise could
    give. The statistic is Wilks's lambda.
    """
    band = codebook.occupied[user]
    magnitude = np.abs(codebook.spectra[user, band])
    replicas = codebook.responses(codebook.core_taps)[:, band] * magnitude
    taps = len(replicas)
    beams = principal_beams(matched[:, band] / magnitude, most=2)
    shares = np.linalg.svd(beams @ adjoint(principal_beams(replicas, taps)), compute_uv=False) ** 2
    log_lambda = np.log1p(-np.minimum(shares, BEST_MATCH)).sum()
    # −ln(lambda) is a sum of exponentials. Giving all the slowest one's rate errs on the safe side.
    rate = max(freedom - taps - len(beams) + 1, 0)
    return gamma_surprise(float(-rate * log_lambda), taps * len(beams))
