"""Every user's signature a_n at every offset ω of a grid, without ever forming those vectors.

aᴴXa is a trigonometric polynomial in ω whose coefficients are sums along X's diagonals, so two
matrix products score all users at all offsets, and two more sum their outer products.
"""

import numpy as np

from rx_aue.arrays import Floats, Integers, Samples

POINTS_PER_BIN = 4  # a bin is 1/L cycles per symbol
TONE_LIKE = 0.6  # a signature with this share of its power in one tone could be taken for it


class OffsetGrid:
    """Tables for signatures of shape (L, N) and unit power: real and single, for speed.

    Attributes:
        offsets: From −0.5 to 0.5 cycles per symbol. `points` below is a slice of them.
        population: N. If there is a user N, it is a constant symbol that stands for DC or a tone.
        ramp: Shape (L, 1): d ln a / dω, with the phase counted from the middle symbol.
    """

    def __init__(self, signatures: Samples) -> None:
        length, self.population = signatures.shape
        if (abs(np.fft.fft(signatures, 4 * length, axis=0)) ** 2).max() < TONE_LIKE * length**2:
            signatures = np.column_stack([signatures, np.ones(length)])
        self._signatures, self._length = signatures, length
        self._middle = POINTS_PER_BIN * length // 2
        self.step = 0.5 / self._middle
        self.offsets: Floats = np.arange(-self._middle, self._middle + 1) * self.step
        lags = np.arange(length)
        self.ramp = 2j * np.pi * (lags - lags.mean())[:, np.newaxis]
        # Entry [d, l] of a table belongs to the matrix element [l + d, l]; past the edge it is 0.
        rows = (lags[:, np.newaxis] + lags) % length
        self._elements = rows * length + lags
        self._in_stack = self._elements[:, np.newaxis] + length**2 * np.arange(4)[:, np.newaxis]
        single = signatures.astype(np.complex64)
        products = single[rows] * single.conj() * (rows >= lags)[..., np.newaxis]
        self._products = np.stack([products.real, products.imag], 2).reshape(length, 2 * length, -1)
        phasors = np.exp(2j * np.pi * np.outer(self.offsets, lags)).astype(np.complex64)
        self._to_lags = phasors.view(np.float32)
        self._to_grid = (phasors * np.where(lags, 2, 1)).astype(np.complex64).view(np.float32)

    def turned(self, users: Integers, offsets: Floats) -> Samples:
        """Some users' signatures, at offsets that need not be on the grid: shape (L, users)."""
        angles = (self.ramp.imag * offsets).astype(np.float32)
        phasors = np.empty(angles.shape, np.complex64)
        phasors.real, phasors.imag = np.cos(angles), np.sin(angles)  # far quicker than exp
        return np.asarray(self._signatures.take(users, axis=1) * phasors)

    def within(self, reach: float) -> slice:
        """The points that cover ±reach."""
        side = min(round(reach / self.step), self._middle)
        return slice(self._middle - side, self._middle + side + 1)

    def quadratic_forms(self, first: Samples, second: Samples, points: slice) -> Floats:
        """aᴴXa for two Hermitian matrices X: shape (2, points, N)."""
        length = self._length
        stack = np.empty((4, length, length), np.complex64)
        stack[0], stack[1] = first, second
        np.multiply(stack[:2], -1j, out=stack[2:])  # whose real sums are the imaginary ones
        sums = stack.take(self._in_stack).view(np.float32) @ self._products
        return np.asarray(self._to_grid[points] @ sums.reshape(2 * length, 2, -1).swapaxes(0, 1))

    def covariance(self, power: Floats, points: slice, noise_var: float) -> Samples:
        """σ²I + Σ γ·aaᴴ, for powers γ of shape (points, N)."""
        length = self._length
        weights = (self._to_lags[points].T @ power).reshape(length, 2, -1)
        parts = (self._products @ weights.swapaxes(1, 2)).swapaxes(1, 2).copy().view(np.complex64)
        diagonals = parts[:, 0] + 1j * parts[:, 1]
        diagonals[0] = (diagonals[0] + noise_var) / 2
        lower = np.empty((length, length), np.complex64)
        lower.put(self._elements, diagonals)
        return np.asarray(lower + lower.conj().T)
