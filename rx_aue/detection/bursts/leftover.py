"""What is left of a frame without its paths: the noise, and whether that is all."""

import math

import numpy as np

from rx_aue.arrays import Flags, Floats
from rx_aue.detection.bursts.evidence import FALSE_ALARM
from rx_aue.detection.bursts.model import Model, along, mix
from rx_aue.detection.bursts.refinement import MIN_LEVEL, leftover_covariance
from rx_aue.detection.statistics import squared

FLAWS = 0.01
"""Of the users' power: what their own distortion, and echoes too faint to fit, may leave."""

_MIN_EMPTY = 4  # subcarriers, to measure the noise in
_MAX_COLOUR = 6.0  # the noise in the band over that outside it, which a receiver's filters may give
_CLEAN = 5.0  # where the noise is so many times the flaws, they hardly add to it


class Leftover:
    """Of a model whose users have this power between them.

    Attributes:
        unexplained: More is left than noise and the users' flaws.
        spread: What is left is many transmitters at many CFOs, or something that does not repeat.
    """

    def __init__(self, model: Model, users_power: float) -> None:
        self._model, band = model, model.dictionary.band
        # Subcarriers next to the band hold its leakage, and DC the transmitters' own carriers.
        self._empty = ~(band | np.roll(band, 1) | np.roll(band, -1))
        self._has_empty = self._empty.sum() >= _MIN_EMPTY
        self._flaws = FLAWS * users_power + MIN_LEVEL
        self._levels = low, high = np.linalg.eigvalsh(leftover_covariance(model))

        # Mauchly's test that the two axes are alike, as they are in noise: χ² with 3 degrees.
        dimensions = model.antennas * model.freedom.trace().real / 2
        contrast = (dimensions - 1) * math.log((low + high) ** 2 / (4 * low * max(high, low)))
        self._repeats = contrast - math.log1p(max(contrast, 0)) / 2 > -math.log(FALSE_ALARM)
        self.spread = False
        if self._has_empty:
            noise = float(self._variance(self._empty).mean())
            # Few samples may understate the noise; this bounds their lower tail.
            doubt = math.exp(
                math.sqrt(-2 * math.log(FALSE_ALARM) / self._empty.sum() / model.antennas)
            )
            self.spread = bool(low > max(_MAX_COLOUR, doubt**2) * noise + self._flaws)
        repeating = self._repeats and band.mean() * (high - low) / 2 > self._flaws
        self.unexplained = bool(repeating or self.spread)

    def noise_var(self) -> Floats:
        """For each antenna. It comes from the empty band, where the users' band holds more."""
        clean = not self.unexplained and self._levels.mean() > _CLEAN * self._flaws
        if self._has_empty and not clean:
            return self._variance(self._empty)
        return self._variance(np.ones_like(self._empty))

    def _variance(self, subcarriers: Flags) -> Floats:
        """Where something repeats, only the axis that cancels it shows the noise."""
        model = self._model
        used = slice(1 if self._repeats else 2)
        on_axes = mix(model.axes.conj().T, model.residual)[:, subcarriers]
        energy = model.levels[used] @ squared(on_axes[used]).sum(axis=1)
        dimensions = along(model.freedom_in(subcarriers), model.axes)[used].sum()
        return np.asarray(energy / max(dimensions, 1))
