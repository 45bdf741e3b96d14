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
SETTLING_ITERATIONS = 2


class CovarianceFit:
    """The tables for one set of signatures and one range of offsets."""

    def __init__(self, signatures: Samples, cfo_max: float) -> None:
        length = len(signatures)
        reach = min(cfo_max, 0.5)
        self.grid: Floats = np.linspace(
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
        phasors = np.exp(2j * np.pi * np.outer(self.grid, lags)).astype(np.complex64)
        self._to_lags = phasors.view(np.float32)
        both_sides = (phasors * np.where(lags, 2, 1)).astype(np.complex64)
        self._to_grid = np.ascontiguousarray(both_sides.view(np.float32).T)

    def fit(self, covariance: Samples, noise_var: float, users: float, iterations: int) -> Floats:
        """Return γ of shape (N, grid), starting from `users` spread evenly over it."""
        population = self._products.shape[2]
        shape = (population, len(self.grid))
        power = np.full(shape, users / math.prod(shape), np.float32)
        sample = covariance.astype(np.complex64)
        settling_from = iterations - SETTLING_ITERATIONS
        for iteration in range(iterations):
            ratio = self._ratio(power, sample, noise_var)
            if 0 < iteration < settling_from:
                ratio **= STEPS[iteration % 2]
            power *= ratio
            np.maximum(power, 1e-7, out=power)  # a power of zero could never grow back
            if iteration < settling_from:
                # Power control makes each user 0 or 1: cap at 1, and later tip towards either.
                # The settling iterations are free of both, so that powers are measured.
                total = power.sum(axis=1, keepdims=True)
                strength = TIPPING_STRENGTH if iteration >= 0.4 * iterations else 0.0
                power *= np.minimum((total / TIPPING_POWER) ** strength, 1 / total)
        return power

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
