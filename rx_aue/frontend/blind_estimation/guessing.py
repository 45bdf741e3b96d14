"""Guesses the pilots' spacing, length and period from autocorrelations."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.frontend.fold import lag_products
from rx_aue.frontend.framing import Framing
from rx_aue.limits import MAX_SEARCHED_PERIOD

MAX_SPACING = 8192
_MOST_TIMES, _MOST_ANTENNAS, _MOST_SPACINGS = 2**18, 8, 5
_MAIN_LOBE = 8  # shorter lags correlate through the signal's bandwidth alone
_NOMINAL_PPM = 200  # a period this near a whole number is that number, on a drifting clock


def candidates(samples: Samples, told: Framing) -> Iterator[Framing]:
    """Framings to try, with whatever was not told filled in. Gapless ones have no period."""
    samples = np.nan_to_num(samples[:, :_MOST_ANTENNAS], posinf=0, neginf=0)
    samples = samples - samples.mean(axis=0, dtype=np.complex128).astype(samples.dtype)
    by_lag = np.abs(_autocorrelation(_loudest(samples), MAX_SPACING))
    if not by_lag[0]:
        return
    by_lag = (by_lag - np.median(by_lag)) / by_lag[0]  # a tone correlates at every lag
    spacings = [told.pilot_spacing] if told.pilot_spacing else _peaks(by_lag, told.pilot_length)
    for spacing in (each for each in spacings if 4 * each < len(samples)):
        length = told.pilot_length if told.pilot_length > 1 else _symbol_length(by_lag, spacing)
        framing = dataclasses.replace(
            told, pilot_length=length, pilot_spacing=spacing, offset="auto", silence=None
        )
        if told.period:
            yield framing
            continue
        if by_lag[min(spacing, len(by_lag) - 1)] > 0.3:
            yield dataclasses.replace(framing, pilot_length=spacing)
        if period := _period(samples, spacing):
            yield dataclasses.replace(framing, period=period)


def _loudest(samples: Samples) -> Samples:
    """The part to study, which should not be one in which nobody sends."""
    parts = np.array_split(samples, -(-len(samples) // _MOST_TIMES))
    return max(parts, key=lambda part: float(np.vdot(part[::7], part[::7]).real))


def _autocorrelation(columns: Samples, most_lag: int) -> Samples:
    """Summed over the columns, for each lag from 0, and for each pair of samples."""
    lags = np.arange(min(most_lag, len(columns) // 2) + 1)
    size = 1 << (len(columns) + len(lags)).bit_length()
    spectrum = sum(np.abs(np.fft.fft(each.astype(np.complex128), size)) ** 2 for each in columns.T)
    return np.asarray(np.fft.ifft(spectrum)[lags] / (len(columns) - lags))


def _peaks(by_lag: Floats, least: int) -> list[int]:
    """The strongest lags, shortest first, since fixed channels also repeat every period."""
    lags = np.arange(max(least, _MAIN_LOBE), len(by_lag) - 1)
    lags = lags[(by_lag[lags] >= by_lag[lags - 1]) & (by_lag[lags] > by_lag[lags + 1])]
    # A narrowband signal also rises and falls with the lag, but slowly.
    sides = np.clip(lags + np.maximum(lags // 8, 4) * np.array([[-1], [1]]), 0, len(by_lag) - 1)
    lags = lags[by_lag[lags] > 2 * by_lag[sides].max(axis=0)]
    strong = lags[by_lag[lags] > 0.1 * by_lag[lags].max(initial=0)]
    first = strong[: 4 * _MOST_SPACINGS]
    chosen = first[np.argsort(-by_lag[first])[:_MOST_SPACINGS]].tolist()
    short = by_lag[least:_MAIN_LOBE]
    return sorted({*chosen, least + int(short.argmax()) if len(short) else least})


def _symbol_length(by_lag: Floats, spacing: int) -> int:
    """A cyclic prefix shows as a second, lower peak, at the symbol's own length."""
    if spacing < _MAIN_LOBE or spacing >= len(by_lag):
        return 1
    lags = np.arange(spacing * 2 // 3, spacing - _MAIN_LOBE + 1)
    if not len(lags):
        return spacing
    length = int(lags[by_lag[lags].argmax()])
    expected = 2 * (spacing - length) / spacing * by_lag[spacing]
    rivals = by_lag[lags[np.abs(lags - length) > 2]].max(initial=0)
    return length if by_lag[length] > max(0.6 * expected, 1.3 * rivals) else spacing


def _period(samples: Samples, spacing: int) -> float | None:
    """What repeats after `spacing` comes again every period, whatever the channels do."""
    (products,), _ = lag_products(samples[np.newaxis, : 8 * _MOST_TIMES], spacing)
    products -= products.mean()
    most = min(len(products) // 3, MAX_SEARCHED_PERIOD)
    by_lag = _autocorrelation(products[:, np.newaxis], most).real
    if len(by_lag) <= 2 * spacing + 1 or (best := by_lag[2 * spacing :].max()) <= 0:
        return None
    first = 2 * spacing + int((by_lag[2 * spacing :] > 0.6 * best).argmax())
    period: float = first + int(by_lag[first : first + spacing + 1].argmax())
    multiple = 2
    while (reach := max(spacing // 2, 1)) + multiple * period < len(by_lag) - 1:
        low = round(multiple * period) - reach
        period = (low + int(by_lag[low : low + 2 * reach + 1].argmax())) / multiple
        multiple *= 2
    if abs(period - first) > spacing + 1 or period < 2 * spacing:
        return None  # the later peaks were not this one's multiples
    whole = abs(period - round(period)) <= max(_NOMINAL_PPM * 1e-6 * period, 2 / multiple)
    return round(period) if whole else round(period, 3)
