"""Whether two pieces of a stream keep the same rhythm, which tests what a file's times claim."""

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.frontend.correlator import lagged
from rx_aue.frontend.framing import Framing

SURE_SIGMAS = 5.0
_PERIODS, _MIN_PERIODS, _MAX_SAMPLES = 200, 3, 2**20


def times_to_compare(framing: Framing, antennas: int) -> int:
    """How much of each piece is worth reading: none, if the pilots keep no period."""
    times = min(round(_PERIODS * framing.pace), _MAX_SAMPLES // antennas)
    return 0 if framing.pilot_tag or times < _MIN_PERIODS * framing.pace else times


class Alignment:
    """`other` is said to start `apart` sample times after `one` does. Both have shape (times, M).

    Each is folded over the period into its power and its repetition, and the folds are compared
    at every shift. With nobody sending, or too few periods, nothing is sure.
    """

    def __init__(self, one: Samples, other: Samples, apart: int, framing: Framing) -> None:
        self._period, self._sigmas = framing.pace, np.zeros(1)
        if min(len(one), len(other)) - framing.spacing < _MIN_PERIODS * framing.pace:
            return
        with np.errstate(all="ignore"):
            (a, a_noise), (b, b_noise) = _fold(one, 0, framing), _fold(other, apart, framing)
            cross, a_self, b_self = (
                np.fft.ifft(x * y.conj()).real.sum(axis=0) for x, y in ((a, b), (a, a), (b, b))
            )
            variance = 2 * (a_noise * (b_self[0] - b_self) + b_noise * (a_self[0] - a_self))
            self._sigmas = np.nan_to_num((cross - cross[0]) / np.sqrt(variance), posinf=0, neginf=0)

    @property
    def slipped(self) -> bool:
        """Whether `other` surely starts elsewhere in the period than was said."""
        return bool(self._sigmas.max() > SURE_SIGMAS)

    def favour(self, later: int) -> bool | None:
        """Whether `other` starts this much later, and not where it was said to; None if unsure."""
        sigmas = self._sigmas[round(later % self._period) % len(self._sigmas)]
        return bool(sigmas > 0) if abs(sigmas) > SURE_SIGMAS else None


def _fold(samples: Samples, first: int, framing: Framing) -> tuple[Samples, float]:
    """The spectra of the power and the lag product over the period, and a position's variance."""
    lag, size = framing.spacing, round(framing.pace)
    x = np.where(np.isfinite(samples), samples, 0).astype(np.complex128, order="C")
    x -= x.mean(axis=0)
    products = np.stack([(np.abs(x[:-lag]) ** 2).mean(1), lagged(x[np.newaxis], lag)[0][0]])
    products /= products[0].real.mean()
    positions = np.rint((first + np.arange(len(x) - lag)) % framing.pace).astype(int) % size
    counts: Floats = np.maximum(np.bincount(positions, minlength=size), 1.0)
    sums = [
        np.bincount(positions, p.real, size) + 1j * np.bincount(positions, p.imag, size)
        for p in products
    ]
    means = np.array(sums) / counts
    scatter = np.mean(np.abs(products - means[:, positions]) ** 2)
    return np.fft.fft(means), float(scatter / (counts.mean() - 1))
