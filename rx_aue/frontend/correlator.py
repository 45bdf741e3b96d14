"""Finds pilots by their repetition: the Schmidl-Cox correlator, folded by the period.

With c[t] = mean over antennas of y[t]·conj(y[t+S]), the pilots make c stand out from its floor
over the sample times that repeat. Data adds only noise to c, and DC or a tone only a floor.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rx_aue.arrays import Flags, Floats, Samples

ANYWHERE, HERE = 25.0, 12.0
"""−ln of the chance that noise passes for pilots: at each of many positions, or at a known one."""
MIN_COHERENCE = 0.35
"""The share of the power that must repeat. OFDM data's prefixes reach about 0.25."""
_MOST_LOOKS = 8.0  # so that no single burst, however long, is evidence enough


class Repeats(NamedTuple):
    """The sample times from `first` that come again S later. They may wrap round the period."""

    first: float
    length: float


def lagged(samples: Samples, lag: int) -> tuple[Samples, Floats]:
    """c[t], and the mean power at t and t + lag, from samples of shape (periods, T + lag, M)."""
    antennas, part = samples.shape[2], samples.real.dtype
    # Matrix products, since numpy's own sums along a short axis are many times slower.
    power = np.square(samples.view(part)) @ np.full(2 * antennas, 0.5 / antennas, part)
    products = samples[:, lag:].conj()
    products *= samples[:, :-lag]
    mean = np.full(antennas, 1 / antennas, samples.dtype)
    return products @ mean, power[:, :-lag] + power[:, lag:]


def lag_products(periods: Samples, lag: int) -> tuple[Samples, Floats]:
    """As `lagged`, less the DC, and without the periods that are not finite."""
    times = periods.shape[1]
    with np.errstate(invalid="ignore", over="ignore"):
        means = _taper(times).astype(periods.dtype) @ periods
        if not (finite := np.isfinite(means).all(axis=1)).all():
            periods, means = periods[finite], means[finite]
        if len(periods):  # DC is only a floor, but times the data it is noise
            periods = periods - np.tile(means.sum(axis=0) / len(means), (times, 1))
        products, power = lagged(periods, lag)
    if not (finite := power.max(axis=1) < 1e36).all():
        products, power = products[finite], power[finite]
    return products.astype(np.complex128), power.astype(np.float64)


@lru_cache(maxsize=4)
def _taper(times: int) -> Floats:
    """Weights for a mean that a tone does not leak into."""
    weights = np.hanning(times + 2)[1:-1]
    return np.asarray(weights / weights.sum())


@dataclass(frozen=True, eq=False)
class TimingMetric:
    """Sums over periods, for each of the T positions. A window is P samples from a position.

    Attributes:
        products, power: Of c[t], and of the power.
        window_products, window_power: Of the squares of their means over a window.
        newest_windows, newest_power: The last period's own mean products, and its total power.
    """

    pilot_length: int
    spacing: int
    antennas: int
    periods: float
    products: Samples
    power: Floats
    window_products: Floats
    window_power: Floats
    newest_windows: Samples
    newest_power: float

    @classmethod
    def of(cls, periods: Samples, pilot_length: int, spacing: int) -> "TimingMetric | None":
        """From samples of shape (periods, T + S, M). None if no period is finite."""
        products, power = lag_products(periods, spacing)
        if not len(power):
            return None
        windows, powers = _window_means(products, pilot_length), _window_means(power, pilot_length)
        return cls(
            pilot_length,
            spacing,
            periods.shape[2],
            len(power),
            products.sum(axis=0),
            power.sum(axis=0),
            (windows.real**2 + windows.imag**2).sum(axis=0),
            (powers * powers).sum(axis=0),
            windows[-1],
            float(power[-1].sum()),
        )

    def then(self, later: "TimingMetric", keep: float = 1.0) -> "TimingMetric":
        """Both together, with this one weighted by `keep`."""
        return TimingMetric(
            self.pilot_length,
            self.spacing,
            self.antennas,
            keep * self.periods + later.periods,
            keep * self.products + later.products,
            keep * self.power + later.power,
            keep * self.window_products + later.window_products,
            keep * self.window_power + later.window_power,
            later.newest_windows,
            later.newest_power,
        )

    @cached_property
    def mean_power(self) -> Floats:
        """In each window."""
        return _window_means(self.power / self.periods, self.pilot_length)

    @cached_property
    def _mean_products(self) -> Samples:
        return _window_means(self.products / self.periods, self.pilot_length)

    @cached_property
    def _calm(self) -> Flags:
        return np.asarray(self.mean_power <= 3 * self.mean_power.min())

    @cached_property
    def floor(self) -> complex:
        """What repeats at every position, judged where it is quietest."""
        calm = self._calm
        if np.count_nonzero(calm) < 3 * self.spacing:  # the pilots may fill half of that
            windows = self._mean_products[calm]
            return complex(windows[np.abs(windows).argmin()])
        products = self.products[calm]
        return complex(_median(products.real), _median(products.imag)) / self.periods

    @cached_property
    def repetition(self) -> Floats:
        """The power that repeats in each window, above the floor."""
        return np.asarray(np.abs(self._mean_products - self.floor))

    @cached_property
    def _variances(self) -> tuple[Floats, float]:
        """Of each window's mean product, by its scatter over the periods; and of the floor."""
        scatter = self.window_products / self.periods - np.abs(self._mean_products) ** 2
        variance = np.maximum(scatter, 0) / (self.periods - 1)
        return variance, _median(variance) * min(4 * self.pilot_length / len(variance), 1)

    def _holds_pilots(self, where: Any, surprise: float) -> Flags:
        repetition, power = self.repetition[where], self.mean_power[where] - abs(self.floor)
        evidence, freedom = repetition * repetition, self.periods - 1
        variances, of_floor = self._variances
        scatter = variances[where] + of_floor
        beyond_scatter = evidence > freedom * math.expm1(surprise / freedom) * scatter
        # Users who come and go add to the scatter, so also ask what the power itself could do.
        looks = min(max(self.pilot_length / 4, 1), _MOST_LOOKS)
        most = self.window_power[where] / (looks * self.periods**2) + of_floor
        beyond_power = evidence > surprise * most
        excess = self.mean_power[where] - self.mean_power.min()
        coherent = (repetition > MIN_COHERENCE * power) | (
            (repetition > MIN_COHERENCE * excess) & (repetition < 2 * excess)
        )
        real = repetition > 1e-5 * self.mean_power[where]  # not rounding error, in a clean tone
        return np.asarray((beyond_scatter | beyond_power) & coherent & real)

    def near(self, position: int) -> int | None:
        """The best window within half a symbol of a position, if it holds pilots."""
        reach = self.pilot_length // 2
        return self._best(np.arange(position - reach, position + reach + 1) % len(self.power), HERE)

    def anywhere(self) -> int | None:
        """The window with the strongest pilots, if any."""
        return self._best(np.arange(len(self.power)), ANYWHERE)

    def _best(self, positions: NDArray[np.integer[Any]], surprise: float) -> int | None:
        if self.periods < 2:
            return None
        found = positions[self._holds_pilots(positions, surprise)]
        return int(found[self.repetition[found].argmax()]) if len(found) else None

    def first_of_burst(self, window: int) -> int:
        """Signature symbols can repeat as well as the pilots do, which come first."""
        size = len(self.power)
        earlier = (window - self.spacing * np.arange(size // self.spacing + 1)) % size
        quiet = self.mean_power.min()
        ended = self.mean_power[earlier] - quiet < 0.7 * (self.mean_power[window] - quiet)
        burst = earlier[: ended.argmax()]
        strong = burst[self.repetition[burst] > 0.5 * self.repetition[window]]
        strong = strong[self._holds_pilots(strong, HERE)] if len(strong) > 1 else strong
        return int(strong[-1]) if len(strong) else window

    def repeats(self, window: int) -> Repeats:
        """The run of sample times about a window in which over half as much repeats as in it."""
        size, length = len(self.power), self.pilot_length
        reach = min(size // 2, 4 * self.spacing)
        origin = window + length // 2 - reach
        around = np.arange(origin, origin + 2 * reach + 1) % size
        level = self._mean_products[window] - self.floor
        repeated = ((self.products[around] / self.periods - self.floor) / level).real
        power = self.power[around] / self.periods - abs(self.floor)
        # Each sample is judged against its own power, so the waveform's envelope moves no edge.
        share = np.maximum(power / max(self.mean_power[window] - abs(self.floor), 1e-300), 0.05)
        score = np.concatenate([[0], np.cumsum(repeated - share / 2)])
        first = reach - int(score[reach::-1].argmin())
        stop = reach + 1 + int(score[reach + 1 :].argmax())
        if stop - first > 2 or not 0 < first < stop < len(repeated):
            return Repeats(origin + first, stop - first)
        # Pilots of one sample have no plateau, and only the neighbours show a part of a sample.
        weights = np.maximum(repeated[first - 1 : stop + 1], 0)
        centre = float(weights @ np.arange(len(weights)) / weights.sum())
        return Repeats(origin + first - 1 + centre - (length - 1) / 2, length)

    def is_steady(self, window: int) -> bool:
        """Whether pilots were in nearly every period."""
        return bool(self.window_power[window] / self.periods < 1.5 * self.mean_power[window] ** 2)

    def just_left(self, window: int) -> bool:
        """The last period is as loud as the others, but its pilots are gone: a slip, perhaps."""
        gone = abs(self.newest_windows[window] - self.floor) < 0.3 * self.repetition[window]
        return bool(gone and self.newest_power > 0.7 * self.power.sum() / self.periods)

    def is_gapless(self, periods: Samples) -> bool:
        """Every position repeats after S, and unlike DC or a tone, not after half of that."""
        power = float(self.mean_power.mean())
        chance = 5 / math.sqrt(self.periods * len(self.power))
        if self.spacing < 4 or abs(self.floor) <= max(0.2, chance) * power:
            return False
        return bool(abs(self.floor) > 2 * abs(lag_products(periods, self.spacing // 2)[0].mean()))

    def has_bursts(self) -> bool:
        """Whether the power differs across the period by more than noise would."""
        power, calm = self.mean_power, self._calm
        typical = _median(power[calm])
        if self.periods < 2 or not typical:
            return bool(self.periods >= 2 and power.any())
        scatter = _median((self.window_power / self.periods - power * power)[calm])
        # The cube root of a mean power is close to Gaussian.
        spread = math.sqrt(max(scatter, 0) / (self.periods - 1)) / typical / 3
        spread *= 1 + 4 / math.sqrt(np.count_nonzero(calm))
        extremes = np.cbrt(np.array([power.min(), power.max()]) / typical)
        return bool(np.abs(extremes - 1).max() > 8 * spread + 0.01)


def _window_means(values: NDArray[Any], length: int) -> NDArray[Any]:
    """Round the period, along the last axis."""
    if length == 1:
        return values
    totals = np.cumsum(
        np.concatenate([values[..., -1:], values, values[..., : length - 1]], -1), -1
    )
    return np.asarray((totals[..., length:] - totals[..., :-length]) / length)


def _median(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
