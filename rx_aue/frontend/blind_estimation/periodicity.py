"""What repeats in a capture, and after how long, from its autocorrelations."""

from collections.abc import Sequence

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.frontend.correlator import lagged
from rx_aue.limits import MAX_SEARCHED_PERIOD

MAX_SPACING = 8192
MAIN_LOBE = 8  # shorter lags correlate through the signal's bandwidth alone
MULTIPLES = 4  # of a gapless symbol. Any further, and the clocks' drift blurs the peaks
_STANDS_OUT = 3  # times the median lag. Noise does so at one lag in 2⁹, and at three in 2²⁷
_FAINTEST = 0.05  # of the power. Bursts of noise, and data, are as alike by chance
_SIDELOBE = 0.2  # of a peak. A sequence of a few hundred samples is less like itself, shifted
_FIRST_PEAK = 0.6  # of the highest. Peaks a period apart differ by less, and sidelobes by more
_PART = 0.4  # of a peak. Two pilots that fill a period give half, and a prefix a quarter at most
_MOST_TONES, _SKIRT = 3, 32  # so many bins away, a tone has fallen by 30 dB
_TONE = 10  # times the next lines. A repeated sequence has many lines, of about one height


def without_tones(samples: Samples) -> Samples:
    """Less DC and a few tones, which repeat after every lag."""
    samples = np.ascontiguousarray(samples - samples.mean(axis=0, dtype=complex), np.complex64)
    size = 1 << len(samples).bit_length()
    power, lines = np.sum(np.abs(np.fft.fft(samples, size, axis=0)) ** 2, axis=1), []
    for _ in range(_MOST_TONES):
        lines.append((power.max(), power.argmax() / size))
        power[(power.argmax() + np.arange(-_SKIRT, _SKIRT + 1)) % size] = 0
    times = np.arange(len(samples))
    for frequency in (each for height, each in lines if height > _TONE * power.max() > 0):
        turned = np.exp(-2j * np.pi * frequency * times)[:, np.newaxis] * samples
        turn = np.angle(np.vdot(*(half.sum(axis=0) for half in np.array_split(turned, 2))))
        tone = np.exp(2j * (np.pi * frequency + turn / len(times)) * times).astype(np.complex64)
        samples -= np.outer(tone, tone.conj() @ samples / len(times))
    return samples


def correlation(first: Samples, second: Samples, lags: int) -> Samples:
    """Σ conj(first[t])·second[t + lag] over the times and the columns, for each lag from 0."""
    size = 1 << (max(len(first) + lags, len(second)) - 1).bit_length()
    spectra = np.fft.fft(first, size, axis=0)
    spectra = spectra.conj() * (spectra if second is first else np.fft.fft(second, size, axis=0))
    return np.asarray(np.fft.ifft(spectra.sum(axis=1))[:lags])


def likeness(samples: Samples) -> Floats:
    """The share of the power that repeats after each lag.

    Users with different CFOs can cancel on one antenna, but not on every pair of antennas.
    """
    lags = min(MULTIPLES * MAX_SPACING + 1, len(samples))
    spectra = np.fft.fft(samples.T.astype(np.complex128), 1 << (len(samples) + lags).bit_length())
    pairs = (np.fft.ifft(spectra * each.conj())[:, :lags] for each in spectra)
    norm = np.sqrt(sum(np.sum(np.abs(each) ** 2, axis=0) for each in pairs))
    return np.asarray(norm / (norm[0] or 1))


def peak_lags(by_lag: Floats, most: int = 4) -> list[int]:
    """The strongest of the shorter lags, since fixed channels also repeat after every period."""
    lags = np.arange(MAIN_LOBE, min(len(by_lag) - 1, MAX_SPACING + 1))
    lags = lags[(by_lag[lags] >= by_lag[lags - 1]) & (by_lag[lags] > by_lag[lags + 1])]
    # A narrowband signal also rises and falls with the lag, but slowly.
    sides = np.clip(lags + np.maximum(lags // 8, 4) * np.array([[-1], [1]]), 0, len(by_lag) - 1)
    lags = lags[by_lag[lags] > np.maximum(2 * by_lag[sides].min(axis=0), _chance(by_lag))]
    first = lags[by_lag[lags] > _SIDELOBE / 2 * by_lag[lags].max(initial=0)][: 5 * most]
    return sorted(first[np.argsort(-by_lag[first])[:most]].tolist())


def cycle(by_lag: Floats) -> int | None:
    """The shortest lag at whose multiples the signal repeats: a gapless symbol's length."""
    rise = np.zeros(MULTIPLES * MAX_SPACING + 1)
    rise[: len(by_lag)] = by_lag - np.minimum.accumulate(by_lag)  # without the main lobe
    lags = np.arange(MAIN_LOBE, MAX_SPACING + 1)
    combs = np.sort(rise[np.outer(lags, np.arange(1, MULTIPLES + 1))])[:, 1]  # one may cancel
    if combs.max() <= max(_chance(by_lag), _FAINTEST):
        return None
    best = int(lags[combs.argmax()])
    least = combs.max() * max(_SIDELOBE, _STANDS_OUT / best**0.5)
    for divisor in lags[(best % lags == 0) & (lags < best)].tolist():
        multiples = np.arange(divisor, min(MULTIPLES * best, len(by_lag)), divisor)
        shared = (np.gcd(multiples, best) == divisor) & (multiples % best > 0)
        if np.mean(rise[multiples[shared]] ** 2) > max(least, _chance(by_lag)) ** 2:
            return int(divisor)
    return best


def first_return(by_lag: Floats, length: int) -> float | None:
    """The first peak near the height of those at `length`, placed exactly by its multiples."""
    rise = by_lag - np.minimum.accumulate(by_lag)
    least = max(
        _PART * rise[length : MULTIPLES * length + 1 : length].max(initial=0), _chance(by_lag)
    )
    if not (rise[: length + 1] > least).any():
        return None
    start = int(np.argmax(rise > least))
    lags: list[float] = [start + int(rise[start : start + max(start // 4, 2)].argmax())]
    for multiple in range(2, min(4 * MULTIPLES, int((len(rise) - 2) / (lags[0] + 2))) + 1):
        near = min(round(multiple * lags[-1]), len(rise) - 2) + np.arange(-1, 2)
        if rise[near].max() > least:  # at some multiples, users cancel
            lags.append(int(near[rise[near].argmax()]) / multiple)
    return float(np.median(lags))


def _chance(by_lag: Floats) -> float:
    return _STANDS_OUT * float(np.median(by_lag[: max(len(by_lag) // 2, 1)]))


def burst_period(samples: Samples, lags: Sequence[int]) -> float | None:
    """The power, and what repeats after `lags`, come again every period, whatever the channels."""
    most = min(len(samples) * 3 // 4, MAX_SEARCHED_PERIOD)
    # Compressed, so that a few loud periods do not outweigh the rest.
    samples = samples * (np.mean(np.abs(samples) ** 2, axis=1, keepdims=True) + 1e-30) ** -0.25
    features = [np.mean(np.abs(samples) ** 2, axis=1)]
    features += [lagged(samples[np.newaxis], lag)[0][0] for lag in lags if lag < most]
    columns = ((each - each.mean())[:, np.newaxis] for each in features)
    sharp = np.sum([correlation(each, each, most).real for each in columns], axis=0)
    # Smoothing merges the two peaks of a fractional period, and lowers those of single symbols.
    index = np.arange(most)
    half = np.minimum(np.minimum(index // (4 * MAIN_LOBE), MAIN_LOBE), most - 1 - index)
    totals = np.concatenate([[0], np.cumsum(sharp)])
    smooth = (totals[index + half + 1] - totals[index - half]) / (2 * half + 1)
    rise = smooth - np.minimum.accumulate(smooth)
    if not rise.any():
        return None
    first = int(np.argmax(rise > _FIRST_PEAK * rise.max()))
    period: float = first + int(smooth[first : first + first // 2 + 1].argmax())
    reach, multiples = min(period / 4, 2 * MAIN_LOBE + period / 256), 1
    while multiples < (more := min(4 * multiples, int(most / period))):  # ever more exactly
        periods = period + np.linspace(-reach, reach, 129 + 8 * int(reach))
        combs = np.interp(np.outer(periods, np.arange(1, more + 1)), index, sharp, right=0)
        period = float(periods[combs.sum(axis=1).argmax()])
        reach, multiples = min(period / 4, 4) / more, more
    return period if period >= 2 else None
