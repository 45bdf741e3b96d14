"""What is left of a frame without its paths: the noise, and whether that is all."""

import math

import numpy as np

from rx_aue.arrays import Flags, Floats, squared
from rx_aue.detection.bursts.evidence import FALSE_ALARM
from rx_aue.detection.bursts.model import Model, along, mix
from rx_aue.detection.bursts.paths import TONE
from rx_aue.detection.bursts.refinement import MIN_LEVEL, leftover_levels

FLAWS = 0.01
"""Of the users' power: what their own distortion may leave."""

_SURPRISE = -math.log(FALSE_ALARM)
_FAINT_ECHOES = 6.0  # in samples of noise: what each user's echoes may hold and not be fitted
_MAX_COLOUR = 6.0  # the noise in the band over that outside it, which a receiver's filters may give
_CLEAN = 5.0  # where the noise is so many times the flaws, they hardly add to it


class Leftover:
    """Of a model whose users have this power between them.

    Attributes:
        unexplained: More is left than noise and the users' flaws.
        spread: What is left is many transmitters at many CFOs, or something that does not repeat.
    """

    def __init__(self, model: Model, users_power: float) -> None:
        self._model, self._flaws = model, FLAWS * users_power + MIN_LEVEL
        self._low, self._high = leftover_levels(model)[0]
        self._repeats = self._axes_differ()
        repeating_power = model.dictionary.band.mean() * (self._high - self._low) / 2
        self.spread = self._band_is_loud()
        self.unexplained = self.spread or bool(self._repeats and repeating_power > self._flaws)

    def noise_var(self) -> Floats:
        """For each antenna. It comes from the empty band alone if the users' band holds more."""
        empty = self._model.dictionary.empty
        clean = not self.unexplained and self._low > _CLEAN * self._flaws
        return self._variance(np.ones_like(empty) if clean or not empty.any() else empty)

    def _axes_differ(self) -> bool:
        """In noise they are alike. This is Mauchly's test, with the tail of χ² at 3 degrees."""
        model, low = self._model, self._low
        samples = max(model.antennas * float(along(model.freedom, model.axes).min()), 1)
        users = len(np.unique(model.paths.source[model.paths.user != TONE]))
        high = max(self._high - low * _FAINT_ECHOES * users / samples, low)
        contrast = (samples - 1) * math.log((low + high) ** 2 / (4 * low * high))
        return bool(contrast - math.log1p(abs(contrast)) / 2 > _SURPRISE)

    def _band_is_loud(self) -> bool:
        """Even on its quieter axis, against the empty band."""
        empty = self._model.dictionary.empty
        if not empty.any():
            return False
        # A mean of n squares falls short by a factor of e^√(2t/n) with a chance of about e^−t.
        by_chance = math.exp(math.sqrt(2 * _SURPRISE / (empty.sum() * self._model.antennas)))
        noise = self._variance(empty).mean()
        return bool(self._low > max(_MAX_COLOUR, by_chance) * noise + self._flaws)

    def _variance(self, subcarriers: Flags) -> Floats:
        """Where something repeats, only the axis that cancels it shows the noise."""
        model, used = self._model, slice(1 if self._repeats else 2)
        on_axes = mix(model.axes.conj().T, model.residual)[:, subcarriers]
        energy = model.levels[used] @ squared(on_axes[used]).sum(axis=1)
        dimensions = along(model.freedom_in(subcarriers), model.axes)[used].sum()
        return np.asarray(energy / max(dimensions, 1))
