"""Every scheme's count from the three sums (T. Hara, arXiv:2408.05988, and `fused`)."""

from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Integers
from rx_aue.estimation import fused, learning
from rx_aue.estimation.sums import valid_sums

SCHEMES = ("eig_sum", "eig_diff", "orthogonal", "mle", "fused")
LOW, HIGH, COUNT_ROWS = 5, 6, 7  # the rows of a table of counts: SCHEMES, then the interval
INVALID = -1


class Parameters(NamedTuple):
    """Where one is unknown it is a placeholder, and the rows that rest on it are never shown."""

    user_power: float
    noise_var: float  # in units of the user power
    abs_alpha: float
    max_users: float
    columns: float  # the independent ones in a symbol
    fresh_variance: float  # this and the next as in fused.PowerVariance
    steady_variance: float


def available_schemes(*, noise_known: bool, cfo_known: bool) -> tuple[str, ...]:
    known = {"orthogonal": True, "eig_diff": cfo_known}
    return tuple(name for name in SCHEMES if known.get(name, noise_known))


def evaluate(
    sums: Floats,
    means: Floats,
    looks: Floats | None,
    parameters: Parameters,
    model: fused.StreamModel,
    moments: Floats,
    counts: Integers,
    soft: Floats,
    start: int,
    stop: int,
) -> None:
    """Fill columns start:stop of `counts` and `soft`, and add those frames to `moments`.

    `sums` are each frame's own, `means` and `looks` the window's; with no window they are `sums`
    and None. `soft` has two rows: fused's unrounded count and its standard deviation.
    """
    user_power, noise_var = parameters.user_power, parameters.noise_var
    valid = valid_sums(sums[start:stop])
    kept = slice(start, stop) if valid.all() else start + np.flatnonzero(valid)
    counts[:, start:stop] = INVALID
    soft[:, start:stop] = np.nan
    learning.accumulate(sums[kept].T / user_power, noise_var, parameters.columns, model, moments)

    r1, r2, real, imag = means[kept].T / user_power
    eig_sum = (r1 + r2) / 2 - noise_var
    eig_diff = np.sqrt((r1 - r2) ** 2 + 4 * (real * real + imag * imag)) / (
        2 * parameters.abs_alpha
    )
    mle = (eig_sum + real) / 2
    best, relative_variance = fused.fuse(
        eig_sum,
        real * model.cos + imag * model.sin,
        noise_var,
        model,
        np.array([parameters.columns]) if looks is None else looks[kept],
        parameters.columns,
        fused.PowerVariance(parameters.fresh_variance, parameters.steady_variance),
    )
    deviation, low, high = fused.interval(best, relative_variance, noise_var)

    table = np.rint([eig_sum, eig_diff, real, mle, best, best, best])
    np.minimum(table[LOW], np.ceil(low), out=table[LOW])
    np.maximum(table[HIGH], np.floor(high), out=table[HIGH])
    counts[:, kept] = np.minimum(np.maximum(table, 0), parameters.max_users)
    soft[:, kept] = best, deviation
