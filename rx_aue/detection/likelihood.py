"""Fits a preamble's covariance with one power for each user at each frequency offset.

The model is Σ = σ²I + Σ_n Σ_g γ[n,g]·a_n(ω_g)·a_n(ω_g)ᴴ, and the cost ln det Σ + tr(Σ⁻¹S).
With Q = Σ⁻¹, its gradient in γ[n,g] is b − e, where b = aᴴQa and e = aᴴQSQa. Both are
trigonometric polynomials in ω whose coefficients are sums along Q's diagonals, so a few matrix
products score every user at every offset, and all of them move at once by γ ← γ·(e/b)^step.
"""

import math

import numpy as np

from rx_aue.arrays import Floats, Samples

GRID_POINTS_PER_BIN = 6  # a bin is 1/L cycles per symbol
STEPS = (3.2, 1.25)  # a long step alone diverges; paired with a short one it is stable
TIPPING_POWER, TIPPING_STRENGTH = 0.2, 0.2
LIKELY_POWER = 0.1


class CovarianceFit:
    """The tables for one set of signatures and one range of offsets."""

    def __init__(self, signatures: Samples, cfo_max: float) -> None:
        self._signatures, length = signatures, len(signatures)
        reach = min(cfo_max, 0.5)
        self._grid: Floats = np.linspace(
            -reach, reach, math.ceil(2 * reach * GRID_POINTS_PER_BIN * length) + 1
        )
        lags = np.arange(length)
        # Entry [d, l] of a table belongs to the matrix element [l + d, l]; past the edge it is 0.
        self._rows = (lags[:, np.newaxis] + lags) % length
        self._columns = np.tile(lags, (length, 1))
        inside = self._rows >= self._columns
        single = signatures.astype(np.complex64)
        self._products = single[self._rows] * single.conj() * inside[..., np.newaxis]
        self._conjugates = self._products.conj()
        phasors = np.exp(2j * np.pi * np.outer(self._grid, lags)).astype(np.complex64)
        self._to_lags = phasors.view(np.float32)
        both_sides = (phasors * np.where(lags, 2, 1)).astype(np.complex64)
        self._to_grid = np.ascontiguousarray(both_sides.view(np.float32).T)

    def fit(
        self, covariance: Samples, noise_var: float, users: float, iterations: int
    ) -> tuple[Floats, Floats]:
        """Each user's power and offset, starting from `users` spread evenly over the grid."""
        shape = (self._signatures.shape[1], len(self._grid))
        power = np.full(shape, users / math.prod(shape), np.float32)
        sample = covariance.astype(np.complex64)
        power *= self._ratio(power, sample, noise_var)
        for iteration in range(1, iterations):
            # Power control makes each user 0 or 1: cap at 1, and later tip towards either.
            np.maximum(power, 1e-7, out=power)  # a power of zero could never grow back
            total = power.sum(axis=1, keepdims=True)
            strength = TIPPING_STRENGTH if iteration > 0.4 * iterations else 0.0
            power *= np.minimum((total / TIPPING_POWER) ** strength, 1 / total)
            step = STEPS[iteration % 2] if iteration < iterations - 1 else 1
            power *= self._ratio(power, sample, noise_var) ** step
        return self._settle(power.astype(np.float64), covariance, noise_var)

    def _settle(self, spread: Floats, sample: Samples, noise_var: float) -> tuple[Floats, Floats]:
        """Give each likely user one offset, and take one more step.

        While a user's power is spread over neighbouring offsets, its total reads too low.
        """
        power = spread.sum(axis=1)
        # Cubes favour the peak, and a circular mean knows that +0.5 is -0.5.
        offsets = np.angle(spread * spread * spread @ np.exp(2j * np.pi * self._grid)) / (2 * np.pi)
        likely = np.flatnonzero(power > LIKELY_POWER)
        turns = np.outer(np.arange(len(sample)), offsets[likely])
        turned = self._signatures[:, likely] * np.exp(2j * np.pi * turns)
        model = turned * power[likely] @ turned.conj().T + noise_var * np.eye(len(sample))
        filtered = np.linalg.solve(model, turned)
        observed = (filtered.conj() * (sample @ filtered)).sum(axis=0).real
        power[likely] *= observed / (turned.conj() * filtered).sum(axis=0).real
        return power, offsets

    def _ratio(self, power: Floats, sample: Samples, noise_var: float) -> Floats:
        """e/b for every user and offset."""
        lag_weights = (power @ self._to_lags).view(np.complex64)
        diagonals = (self._products @ lag_weights.T[..., np.newaxis])[..., 0]
        model = np.empty_like(sample)
        model[self._rows, self._columns] = diagonals
        model += model.conj().T
        np.fill_diagonal(model, diagonals[0].real + noise_var)
        inverse = np.linalg.inv(model)
        both = np.stack([inverse, inverse @ sample @ inverse])[:, self._rows, self._columns]
        coefficients = (both.transpose(1, 0, 2) @ self._conjugates).transpose(1, 2, 0)
        flat = np.ascontiguousarray(coefficients).view(np.float32).reshape(2 * len(power), -1)
        expected, observed = (flat @ self._to_grid).reshape(2, *power.shape)
        return np.asarray(np.clip(observed / np.maximum(expected, 1e-20), 1e-3, 1e3))
