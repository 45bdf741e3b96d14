"""Finds pilots by their repetition: the Schmidl-Cox correlator, folded by the period.

With c[t] = mean over antennas of y[t]·conj(y[t+S]), the pilots make c stand out from its floor
over the sample times that repeat. Data adds only noise to c, and DC or a tone only a floor.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rx_aue.arrays import Flags, Floats, Integers, Samples, squared

ANYWHERE, HERE = 25.0, 12.0  # −ln of the chance that noise passes for pilots, at each position
LOOPED = 5.0  # the same, for the end of data that is played in a loop, which no periods average
MIN_COHERENCE = 0.35  # the share of the power that must repeat; data's prefixes reach about 0.25
FIRST_LOOK = 4  # the fewest periods that can show pilots, or the noise's scatter
LONG_PILOT = 16  # from this length, a single frame has enough samples to be judged
CALM = 3.0  # times the least power: noise stays under it, and a burst that matters does not
BURST_SHARE = 0.35  # of the signatures' repetition, which pilots keep while a radio ramps up
AS_STRONG = 0.7  # of it, which the data before long pilots never reaches by chance
SAME_PHASE = 0.3  # radians: a symbol that turns no more than this against the pilots serves as one
STEADY = 0.5  # variance over squared mean of the power: pilots in two periods of three
CONSTANT = 0.05  # the same, where only fixed users' cross terms move it, and no other traffic
BURST_SIGMAS = 8.0  # wide, since the scatter is itself a guess from a few periods
LEAST_BURST = 0.01  # of the cube root of the power, so 3% of it: a receiver's own gain may ripple
QUIET = 0.05  # of the pilots' power: a silence counts as this much, against a run that repeats
GONE = 0.3  # of their repetition: less is left only if the pilots have moved, or most users left
GAPLESS_SHARE = 0.1  # of the power: pilots 10 dB under the noise are too weak to matter
GAPLESS_LAGS = 4  # users' CFOs can cancel after one spacing, but hardly after each of four
TONE_SHARE = 0.2  # a stronger one would pass for pilots in a single frame
_MOST_LOOKS = 8.0  # so that no single burst, however long, is evidence enough
_ROUNDING = 1e-5  # of the power: what single precision makes of a clean tone
_GROUP_SAMPLES = 2**21  # correlated at a time, to bound the memory
_BLOCK = 2**18  # positions that are judged at a time, likewise
_DOUBLE_TIMES = 2**20  # a longer period's sums are kept in single precision, likewise


class Repeats(NamedTuple):
    """The sample times from `first` that come again S later. They may wrap round the period."""

    first: float
    length: float


def lagged(samples: Samples, lag: int) -> tuple[Samples, Floats]:
    """c[t], and the mean power at t and t + lag, from samples of shape (periods, T + lag, M)."""
    power, antennas = _power(samples) / 2, samples.shape[2]
    products = samples[:, lag:].conj()
    products *= samples[:, :-lag]
    mean = np.full(antennas, 1 / antennas, samples.dtype)
    return products @ mean, power[:, :-lag] + power[:, lag:]


def lag_products(periods: Samples, lag: int) -> tuple[Samples, Floats]:
    """As `lagged`, less the DC, and without the periods that are not finite."""
    products, power = lagged(_less_dc(periods)[0], lag)
    return products.astype(np.complex128), power.astype(np.float64)


def _power(samples: Samples) -> Floats:
    # A matrix product, since numpy's own sums along a short axis are many times slower.
    antennas, part = samples.shape[2], samples.real.dtype
    return np.square(samples.view(part)) @ np.full(2 * antennas, 1 / antennas, part)


def _less_dc(periods: Samples) -> tuple[Samples, Samples]:
    """The periods whose products cannot overflow, less their DC; and that DC."""
    parts = periods.view(periods.real.dtype).reshape(len(periods), 1, -1)
    with np.errstate(invalid="ignore", over="ignore"):
        finite = (parts @ parts.swapaxes(1, 2)).ravel() < 1e36
    periods = periods if finite.all() else periods[finite]
    means = _taper(periods.shape[1]).astype(periods.dtype) @ periods
    dc = means.sum(axis=0) / max(len(means), 1)  # it is only a floor, but times the data, noise
    return periods - np.tile(dc, (periods.shape[1], 1)), dc


@lru_cache(maxsize=2)
def _taper(times: int) -> Floats:
    """Weights for a mean that a tone does not leak into."""
    weights = np.hanning(times + 2)[1:-1]
    return np.asarray(weights / weights.sum(), np.float32 if times > _DOUBLE_TIMES else np.float64)


@dataclass(frozen=True, eq=False)
class TimingMetric:
    """Sums over periods, for each of the T positions. A window is P samples from a position.

    Attributes:
        products, power, own_power: Of c[t]; of the mean power at t and t + S; and at t alone.
        window_products, window_power: Of the squares of the first two's means over a window.
        dc, newest_windows, newest_power: The last period's DC, mean products and total power.
    """

    pilot_length: int
    spacing: int
    periods: float
    products: Samples
    power: Floats
    own_power: Floats
    window_products: Floats
    window_power: Floats
    dc: Samples
    newest_windows: Samples
    newest_power: float

    @classmethod
    def of(cls, periods: Samples, pilot_length: int, spacing: int) -> "TimingMetric | None":
        """From samples of shape (periods, T + S, M). None if no period is finite."""
        if len(periods) > (group := _GROUP_SAMPLES // periods[0].size or 1):
            one = cls.of(periods[:-group], pilot_length, spacing)
            other = cls.of(periods[-group:], pilot_length, spacing)
            return one.then(other) if one and other else one or other
        periods, dc = _less_dc(periods)
        if not len(periods):
            return None
        long = periods.shape[1] > _DOUBLE_TIMES
        whole, part = (np.complex64, np.float32) if long else (np.complex128, np.float64)
        own = _power(periods)[:, :-spacing].astype(part, copy=False)
        products, power = lagged(periods, spacing)
        del periods
        products, power = products.astype(whole, copy=False), power.astype(part, copy=False)
        windows, powers = _window_means(products, pilot_length), _window_means(power, pilot_length)
        return cls(
            pilot_length,
            spacing,
            len(power),
            products.sum(axis=0),
            power.sum(axis=0),
            own.sum(axis=0),
            squared(windows).sum(axis=0),
            (powers * powers).sum(axis=0),
            dc,
            windows[-1],
            float(power[-1].sum()),
        )

    def then(self, later: "TimingMetric", keep: float = 1.0) -> "TimingMetric":
        """Both together, with this one weighted by `keep`. It is spent: its arrays are reused."""
        names = "products", "power", "own_power", "window_products", "window_power"
        sums = {name: getattr(self, name) for name in names}
        for name, total in sums.items():
            total *= keep
            total += getattr(later, name)
        return replace(later, periods=keep * self.periods + later.periods, **sums)

    @cached_property
    def mean_power(self) -> Floats:
        """In each window."""
        return _window_means(self.power / self.periods, self.pilot_length)

    @cached_property
    def _mean_products(self) -> Samples:
        return _window_means(self.products / self.periods, self.pilot_length)

    @cached_property
    def _calm(self) -> Flags:
        return np.asarray(self.mean_power <= CALM * self.mean_power.min())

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
        variance = np.maximum(self.product_variance(slice(None)), 0) / (self.periods - 1)
        return variance, _median(variance) * min(4 * self.pilot_length / len(variance), 1)

    def _is_significant(self, where: Any, surprise: float) -> Flags:
        repetition = self.repetition[where]
        evidence, freedom = repetition * repetition, self.periods - 1
        variances, of_floor = self._variances
        scatter = variances[where] + of_floor
        beyond_scatter = evidence > freedom * math.expm1(surprise / freedom) * scatter
        # Users who come and go add to the scatter, so also ask what the power itself could do.
        # Four samples make an independent look, even when they are oversampled.
        looks = min(max(self.pilot_length / 4, 1), _MOST_LOOKS)
        most = self.window_power[where] / (looks * self.periods**2) + of_floor
        real = repetition > _ROUNDING * self.mean_power[where]
        return np.asarray((beyond_scatter | (evidence > surprise * most)) & real)

    def _holds_pilots(self, where: Any, surprise: float) -> Flags:
        repetition, power = self.repetition[where], self.mean_power[where] - abs(self.floor)
        excess = self.mean_power[where] - self.mean_power.min()
        coherent = (repetition > MIN_COHERENCE * power) | (
            (repetition > MIN_COHERENCE * excess) & (repetition < 2 * excess)
        )
        return np.asarray(coherent & self._is_significant(where, surprise))

    def near(self, position: int) -> int | None:
        """The best window within half a symbol of a position, if it holds pilots."""
        reach = self.pilot_length // 2
        return self._best(np.arange(position - reach, position + reach + 1) % len(self.power), HERE)

    def anywhere(self) -> int | None:
        """The window with the strongest pilots, if any."""
        # A stream's last few periods are looked at once, and long pilots have looks to spare.
        few = self.periods < FIRST_LOOK and self.pilot_length >= 2 * LONG_PILOT
        size = len(self.power)
        blocks = (np.arange(at, min(at + _BLOCK, size)) for at in range(0, size, _BLOCK))
        best = (self._best(block, HERE if few else ANYWHERE) for block in blocks)
        return max((at for at in best if at is not None), key=self.repetition.item, default=None)

    def _best(self, positions: Integers, surprise: float) -> int | None:
        if self.periods < 2:
            return None
        found = positions[self._holds_pilots(positions, surprise)]
        return int(found[self.repetition[found].argmax()]) if len(found) else None

    def is_clear(self, window: int | None) -> bool:
        """Whether these periods are enough to place the pilots, which were in nearly all."""
        if window is None or not self.is_steady(window):
            return False
        return bool(self.repetition[window] > 2 * MIN_COHERENCE * self.mean_power[window])

    @cached_property
    def excess(self) -> Floats:
        """Each window's own power, above the quietest's."""
        power = _window_means(self.own_power / self.periods, self.pilot_length)
        return np.asarray(power - power.min())

    def first_of_burst(self, window: int) -> int:
        """Signature symbols can repeat as well as the pilots do, which come first."""
        size, excess, run = len(self.power), self.excess, self.repeats(window)
        # Symbols of a like phase make one long run, so step back from the first of them.
        plateau = max(min(run.length, self.spacing) - self.pilot_length, 0)
        window = round(run.first + plateau / 2) % size
        earlier = (window - self.spacing * np.arange(size // self.spacing + 1)) % size
        burst = earlier[: (excess[earlier] < BURST_SHARE**2 * excess[window]).argmax()]
        strong = burst[self.repetition[burst] > BURST_SHARE * self.repetition[window]]
        if len(strong) > 1:
            # Other traffic can hide the pilots' coherence, but not their repetition.
            as_strong = self.repetition[strong] > AS_STRONG * self.repetition[window]
            as_strong &= self.pilot_length >= LONG_PILOT
            strong = strong[as_strong | self._holds_pilots(strong, HERE)]
        return int(strong[-1]) if len(strong) else window

    def overrules(self, start: int, error: float) -> bool:
        """Whether a burst still opens at `start`, so that other traffic made this large error."""
        size, repetition = len(self.power), self.repetition
        if self.pilot_length < LONG_PILOT or min(error % size, -error % size) < self.spacing / 2:
            return False
        here, *before = repetition[(start - self.spacing * np.arange(3)) % size]
        opens = here > AS_STRONG * repetition.max() and max(before) < BURST_SHARE * here
        return bool(opens and self.power_variance(slice(None)).max() > STEADY * here**2)

    def is_telling(self, windows: Integers) -> Flags:
        """Whether more repeats in each than chance gives, however small a part of the power."""
        own = self.own_power / self.periods
        chance = _window_means(own * np.roll(own, -self.spacing), self.pilot_length)[windows]
        surprise = self.repetition[windows] ** 2 * self.pilot_length / chance  # in one period
        constant = self.power_variance(windows) < CONSTANT * self.mean_power[windows] ** 2
        in_all = constant & (surprise * self.periods / 2 > HERE)  # pilots fill half the band
        return np.asarray((surprise > LOOPED) & (in_all | self._is_significant(windows, HERE)))

    def repeats(self, window: int) -> Repeats:
        """The run of sample times about a window in which over half as much repeats as in it."""
        size, length = len(self.power), self.pilot_length
        reach = min(size // 2, 4 * self.spacing)
        origin = window + length // 2 - reach
        around = np.arange(origin, origin + 2 * reach + 1) % size
        level = self._mean_products[window] - self.floor or 1.0
        repeated = ((self.products[around] / self.periods - self.floor) / level).real
        power = self.power[around] / self.periods - abs(self.floor)
        # Each sample is judged against its own power, so the waveform's envelope moves no edge.
        share = np.maximum(power / max(self.mean_power[window] - abs(self.floor), 1e-300), QUIET)
        score = np.concatenate([[0], np.cumsum(repeated - share / 2)])
        first = reach - int(score[reach::-1].argmin())
        stop = reach + 1 + int(score[reach + 1 :].argmax())
        # With no prefix, signatures of a like phase prolong the run. The pilots are its first part.
        symbols = origin + np.arange(first, stop - length * 3 // 4, self.spacing)
        turns = self._mean_products[symbols % size] - self.floor
        if (
            length == self.spacing > 1
            and (abs(np.angle(turns * turns[:1].conj())) > SAME_PHASE).any()
        ):
            return Repeats(origin + first, length)
        if stop - first > 2 or not 0 < first < stop < len(repeated):
            return Repeats(origin + first, stop - first)
        # Pilots of one sample have no plateau, and only the neighbours show a part of a sample.
        weights = np.maximum(repeated[first - 1 : stop + 1], 1e-300)
        centre = float(weights @ np.arange(len(weights)) / weights.sum())
        return Repeats(origin + first - 1 + centre - (length - 1) / 2, length)

    def is_steady(self, window: int) -> bool:
        """Whether pilots were in nearly every period, and far above any tone."""
        regular = self.power_variance(window) < STEADY * self.mean_power[window] ** 2
        return bool(regular and abs(self.floor) < TONE_SHARE * self.repetition[window])

    def power_variance(self, where: Any) -> Floats:
        """Of a window's power, from one period to another."""
        return np.asarray(self.window_power[where] / self.periods - self.mean_power[where] ** 2)

    def product_variance(self, where: Any) -> Floats:
        """The same, of its mean product."""
        mean_square = self.window_products[where] / self.periods
        return np.asarray(mean_square - np.abs(self._mean_products[where]) ** 2)

    def just_left(self, window: int) -> bool:
        """The last period is about as loud as the others, but most of its pilots are gone."""
        gone = abs(self.newest_windows[window] - self.floor) < GONE * self.repetition[window]
        return bool(gone and self.newest_power > (1 - GONE) * self.power.sum() / self.periods)

    def is_gapless(self, periods: Samples) -> bool:
        """Whether everything repeats after a few spacings, and unlike a tone, not half way."""
        spacing, power = self.spacing, _window_means(self.power, self.spacing)
        times = max(_GROUP_SAMPLES // periods[:, 0].size, 4 * GAPLESS_LAGS * spacing)
        heads = np.ascontiguousarray(periods[:, :times])  # of a long period, a part will do
        samples = _less_dc(heads)[0][:, :-spacing].reshape(-1, periods.shape[2])
        if spacing < 4 or len(samples) <= GAPLESS_LAGS * spacing or not power.any():
            return False
        lags = np.arange(1, 2 * GAPLESS_LAGS + 1) * spacing // 2
        repeated = np.abs([np.vdot(samples[:-lag], samples[lag:]) for lag in lags])
        # More than chance gives, and more than any bursts could account for.
        share = max(
            GAPLESS_SHARE, math.sqrt(ANYWHERE / len(samples)), 1 - power.min() / power.mean()
        )
        least = max(share * abs(np.vdot(samples, samples)), 2 * repeated[::2].max())
        return bool(repeated[1::2].max() > least)

    def has_bursts(self) -> bool:
        """Whether the power differs across the period by more than noise would."""
        power, calm = self.mean_power, self._calm
        if not (typical := _median(power[calm])):
            return bool(power.any())
        scatter = _median(self.power_variance(calm))
        if self.periods < FIRST_LOOK:  # too few to show their own scatter: take one antenna's
            variance = typical**2 / self.pilot_length / self.periods
        else:
            variance = max(scatter, 0) / (self.periods - 1)
        # The cube root of a mean power is close to Gaussian.
        spread = math.sqrt(variance) / typical / 3 * (1 + 4 / math.sqrt(np.count_nonzero(calm)))
        extremes = np.cbrt(np.array([power.min(), power.max()]) / typical)
        return bool(np.abs(extremes - 1).max() > BURST_SIGMAS * spread + LEAST_BURST)


def _window_means(values: NDArray[Any], length: int) -> NDArray[Any]:
    """Round the period, along the last axis."""
    if length == 1:
        return values
    parts = values[..., -1:], values, values[..., : length - 1]
    totals = np.concatenate(parts, -1, dtype=np.promote_types(values.dtype, np.float64))
    np.cumsum(totals, -1, out=totals)
    means = np.empty_like(values)
    np.subtract(totals[..., length:], totals[..., :-length], out=means)
    means /= length
    return means


def _median(values: Floats) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])
