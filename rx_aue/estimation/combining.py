"""Joins several radio heads' sums into those of the whole array."""

from collections.abc import Sequence

import numpy as np

from rx_aue.arrays import Floats
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.fused import PowerVariance
from rx_aue.estimation.sum_counter import Aperture


def combine(
    heads: Sequence[tuple[Estimates, slice]], noise_var: float | None, user_power: float | None
) -> tuple[Floats, Aperture]:
    """The mean of some frames' sums over the heads, each weighted by its independent antennas.

    A head that states its user power is first scaled to `user_power`, or to the mean of those
    stated. `noise_var` serves for heads that state none.
    """
    said = [head for head, _ in heads]
    weights = [
        head.effective_antennas or max(head.antennas - len(head.antennas_left_out), 1)
        for head in said
    ]
    total = sum(weights)
    if user_power is None and (stated := [head.user_power for head in said if head.user_power]):
        user_power = sum(stated) / len(stated)
    sums, noises = np.zeros_like(heads[0][0].cov[heads[0][1]]), []
    for (head, frames), weight in zip(heads, weights, strict=True):
        scale = user_power / head.user_power if user_power and head.user_power else 1.0
        with np.errstate(invalid="ignore", over="ignore"):
            sums += head.cov[frames] * (scale * weight / total)
        noise = noise_var if head.noise_var is None else head.noise_var * scale
        if noise is not None:
            noises.append(noise * weight / total)
    sums[~np.isfinite(sums).all(axis=1)] = np.nan  # validity is judged from R1 and R2 alone
    return sums, Aperture(
        antennas=sum(head.antennas for head in said),
        noise_var=sum(noises) if len(noises) == len(said) else None,
        user_power=user_power,
        effective_antennas=float(total) if any(head.effective_antennas for head in said) else None,
        pilot_length=min(head.pilot_length for head in said),
        power_variance=_power_variance(said, weights),
        left_out=sum(min(len(head.antennas_left_out), head.antennas - 1) for head in said),
    )


def _power_variance(heads: Sequence[Estimates], weights: Sequence[float]) -> PowerVariance | None:
    """Fading is each head's own, and averages out. A user's error of power is the same at all."""
    if not any(head.power_variance for head in heads):
        return None
    fresh = steady = 0.0
    for head, antennas in zip(heads, weights, strict=True):
        own = head.power_variance or PowerVariance.of_fading(antennas, head.pilot_length)
        share = antennas / sum(weights)
        fading = min(own.fresh, 1 / antennas) if head.effective_antennas else own.fresh
        fresh += share * (share * fading + own.fresh - fading)
        steady += share * own.steady
    return PowerVariance(fresh, steady)
