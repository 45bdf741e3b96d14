"""Joins several radio heads' sums into those of the whole array."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats


class HeadSums(NamedTuple):
    """One head's sums for some frames, and what it said about them."""

    sums: Floats
    antennas: int
    effective_antennas: float | None
    noise_var: float | None
    user_power: float | None


def combine(
    heads: Sequence[HeadSums], noise_var: float | None, user_power: float | None
) -> HeadSums:
    """The mean of the heads' sums, each weighted by its independent antennas.

    A head that states its user power is first scaled to `user_power`, or to the mean of those
    stated. `noise_var` serves for heads that state none.
    """
    weights = [head.effective_antennas or head.antennas for head in heads]
    total = sum(weights)
    if user_power is None and (stated := [h.user_power for h in heads if h.user_power]):
        user_power = sum(stated) / len(stated)
    sums, noises = np.zeros_like(heads[0].sums), []
    for head, weight in zip(heads, weights, strict=True):
        scale = user_power / head.user_power if user_power and head.user_power else 1.0
        with np.errstate(invalid="ignore", over="ignore"):
            sums += head.sums * (scale * weight / total)
        noise = noise_var if head.noise_var is None else head.noise_var * scale
        if noise is not None:
            noises.append(noise * weight / total)
    sums[~np.isfinite(sums).all(axis=1)] = np.nan  # validity is judged from R1 and R2 alone
    return HeadSums(
        sums,
        sum(head.antennas for head in heads),
        float(total) if any(head.effective_antennas for head in heads) else None,
        sum(noises) if len(noises) == len(heads) else None,
        user_power,
    )
