"""A burst's parts, from many periods laid over each other: arrays of (periods, times, antennas).

Evidence is −ln of the chance that unrelated samples are so alike. It counts one antenna of one
period only, since users send the same samples every time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.frontend.blind_estimation.periodicity import MAIN_LOBE, MAX_SPACING, correlation
from rx_aue.frontend.correlator import MIN_COHERENCE, lag_products

CLEAR = 14.0  # chance reaches it at one lag in a million
LIKELY = 6.0  # and this at one in 400, which is enough for a length that was expected
_SIGMAS = 4  # noise goes further once in 30,000
_INDEPENDENT = 0.6  # the share of a signal's samples that its bandwidth leaves independent
_MOST_COHERENCE = 0.97  # so that a few samples are never proof
_AS_ALIKE = 0.7  # signatures repeat after any multiple of the spacing, about as well as pilots
_QUIET = 0.25  # how far over the least power a part is still quiet: 1 dB
_LEAKAGE = 1e-3  # of the most power: what rounding and filters leave in a part with no noise
_RISEN = 1e-2  # of it too: a burst has not begun with a ripple of the noise, or a filter's skirt
_EDGE_ERRORS = range(-4, 9)  # noise hides a burst's first samples, and users come late


class Pair(NamedTuple):
    """Two equal symbols, the first from `start`, its prefix included."""

    start: int
    spacing: int
    coherence: float
    evidence: float


def quiet_part(periods: Samples) -> tuple[int, int] | None:
    """The start and the length of the longest run at the least power, round the period."""
    power, looks = np.mean(np.abs(periods) ** 2, axis=(0, 2)), periods[:, 0].size
    size, width = len(power), int(np.clip(len(power) // 32, 1, 16))
    smooth = _moving_mean(np.tile(power, 2), width)[:size]
    limit = smooth.min() * (1 + _QUIET) * np.exp(2 * _SIGMAS / np.sqrt(looks * width))
    limit = max(limit, _LEAKAGE * smooth.max())
    loudest = int(smooth.argmax())
    quiet = np.roll(smooth <= limit, -loudest)
    if quiet[0] or not quiet.any():
        return None
    runs = np.flatnonzero(np.diff(quiet, prepend=False, append=False)).reshape(-1, 2)
    start, stop = runs[np.diff(runs).argmax()].tolist()
    stop += int(np.argmax(np.roll(smooth, -loudest - stop) > _RISEN * smooth.max()))
    start, length = (start + loudest) % size, stop - start + width - 1
    # A gapless sequence has dips too, but they are short, or come again as the rest of it does.
    if not min(size // 3, MAIN_LOBE) <= length <= size - 2:
        return None
    products = [np.mean(periods[k:] * periods[:-k].conj(), axis=(0, 2)) for k in (1, 2)]
    again = np.roll(products, -start, axis=1)
    inside, overall = (np.abs(each.mean(axis=1)).max() for each in (again[:, :length], again))
    chance = _SIGMAS * smooth.min() / np.sqrt(looks * length)
    return (start, length) if inside <= _QUIET * overall + chance else None


def pair_at_start(burst: Samples, noise_var: float, spacing: int | None) -> Pair | None:
    """The lag after which a burst's first samples come again."""
    columns = _columns(burst)
    most = min(len(columns) * 9 // 16, MAX_SPACING)  # half, and what noise hides of the edges
    power = np.mean(np.abs(columns) ** 2, axis=1)
    energy = np.concatenate([[0], np.cumsum(np.maximum(power - noise_var, power / 4))])
    coherence, widths = np.zeros(most + 2), np.ones(most + 2)
    for width in (1 << bit for bit in range(most.bit_length())):  # an octave of lags at a time
        lags = np.arange(width, min(2 * width, most + 1))
        products = correlation(columns[:width], columns[: 3 * width], 2 * width)[lags]
        later = energy[np.minimum(lags + width, len(columns))] - energy[lags]
        coherence[lags] = np.abs(products) / columns.shape[1] / ((energy[width] + later) / 2)
        widths[lags] = width
    evidence = _evidence(coherence, widths)
    if spacing is None:
        peaks = (evidence >= np.roll(evidence, 1)) & (evidence >= np.roll(evidence, -1))
        likely = np.flatnonzero(peaks & (evidence >= min(CLEAR, evidence.max())))
        best = int(likely[coherence[likely].argmax()])
        alike = likely[coherence[likely] >= _AS_ALIKE * coherence[best]].tolist()
        spacing = next((lag for lag in alike if lag and best % lag == 0), 0)
    if not 0 < spacing <= most or coherence[spacing] < MIN_COHERENCE:
        return None
    if most > 2 * MAIN_LOBE and np.median(coherence) > _AS_ALIKE * coherence[spacing]:
        return None  # a burst of a tone is like itself at every lag
    return Pair(0, spacing, float(coherence[spacing]), float(evidence[spacing]))


def pair_anywhere(periods: Samples, size: int, lags: Sequence[int]) -> Pair | None:
    """The clearest pair in a period of `size`, where no quiet part shows the burst's start."""
    pairs = []
    for lag in (each for each in lags if 2 * each <= size):
        products, power = lag_products(np.ascontiguousarray(periods[:, : size + 2 * lag - 1]), lag)
        repeated, power = (_moving_mean(each.mean(axis=0), lag) for each in (products, power))
        start = int(np.abs(repeated).argmax())
        coherence = float(abs(repeated[start]) / power[start])
        if coherence > max(MIN_COHERENCE, _SIGMAS / np.sqrt(periods[:, :lag].size)):
            pairs.append(Pair(start, lag, coherence, float(_evidence(coherence, lag))))
    if not (best := max(pairs, key=lambda pair: pair.evidence, default=None)):
        return None
    for pair in pairs:
        multiple, rest = divmod(best.spacing, pair.spacing)
        # A prefix comes again straight after its symbol, so it is a pair too, but a short one.
        is_prefix = multiple > 3 and best.spacing - pair.spacing in lags
        is_alike = pair.evidence > CLEAR and pair.coherence >= _AS_ALIKE * best.coherence
        if is_alike and not rest and not is_prefix:
            return pair
    return best


def symbol_lengths(periods: Samples, pair: Pair) -> tuple[list[int], bool]:
    """The pilot lengths worth trying, likeliest first, and whether the first is beyond doubt."""
    if pair.spacing < 2 * MAIN_LOBE:
        return [pair.spacing], True  # too short to show a prefix, and it counts as well without
    evidence = _prefix_evidence(periods, pair.start, pair.spacing)
    best, usual = int(evidence.argmax()), 1 << pair.spacing.bit_length() - 1  # an FFT's size
    expected = [usual] if evidence[usual] > LIKELY or usual == pair.spacing else []
    likely = {*expected, best} if evidence[best] > CLEAR else {*expected}
    lengths = sorted(likely, key=lambda each: (each != pair.spacing, -evidence[each]))
    if len(likely) != 1:
        lengths += [pair.spacing, usual, best]
    return [each for each in dict.fromkeys(lengths) if each], len(likely) == 1


def _prefix_evidence(periods: Samples, start: int, spacing: int) -> Floats:
    """For each symbol length up to `spacing`: that the rest of the symbol copies its end."""
    lengths = np.arange(spacing // 2 + 1, spacing - MAIN_LOBE // 2 + 1)
    evidence = np.zeros((len(_EDGE_ERRORS), spacing + 1))
    for row, error in zip(evidence, _EDGE_ERRORS, strict=True):
        symbol = _columns(periods.take(start + error + np.arange(spacing), axis=1, mode="wrap"))
        energy = np.concatenate([[0], np.cumsum(np.sum(np.abs(symbol) ** 2, axis=1))])
        both = energy[spacing - lengths] + energy[-1] - energy[lengths]
        coherence = 2 * np.abs(correlation(symbol, symbol, spacing)[lengths]) / (both + 1e-30)
        row[lengths] = _evidence(coherence, spacing - lengths - 1)
    # More users, or noise, lower the chance likeness too. An exponential's median is ln 2.
    return np.asarray(evidence.max(axis=0) * np.log(2) / (np.median(evidence[:, lengths]) or 1))


def signature_symbols(burst: Samples, spacing: int) -> int:
    """How many symbols behind the pilots are the pilots again, each at a phase of its own."""
    count = burst.shape[1] // spacing
    if count <= 2 or spacing < 2 * MAIN_LOBE:
        return 0
    symbols = burst[:, : count * spacing].reshape(len(burst), count, spacing, -1)
    matched, shifted = (
        np.mean(np.abs(np.einsum("ptm,pstm->ps", pilot.conj(), symbols[:, 2:])) ** 2, axis=0)
        for pilot in (symbols[:, 1], np.roll(symbols[:, 1], spacing // 3, axis=1))
    )
    # Data is as like the pilot as like a shifted one. Two users' signatures may cancel in a symbol.
    votes = np.where(matched > 3 * shifted, 2, -1)
    return int(np.concatenate([[0], np.cumsum(votes)]).argmax())


def _moving_mean(values: NDArray[Any], width: int) -> NDArray[Any]:
    totals = np.concatenate([[0], np.cumsum(values, dtype=np.result_type(values, float))])
    return np.asarray((totals[width:] - totals[:-width]) / width)


def _columns(periods: Samples) -> Samples:
    return periods.transpose(1, 0, 2).reshape(periods.shape[1], -1)


def _evidence(coherence: Floats | float, times: Floats | Integers | int) -> Floats:
    return np.asarray(
        -_INDEPENDENT * times * np.log1p(-(np.minimum(coherence, _MOST_COHERENCE) ** 2))
    )
