"""Many transmitters of like power add up to what looks like noise in any one frame."""

import math

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.detection.gapless.fit import Fit
from rx_aue.detection.gapless.interference import exceeds_flaws
from rx_aue.detection.single import to_bins
from rx_aue.detection.statistics import FALSE_ALARM, TINY

_EMPTY = 0.2  # of the level in the band. White noise seldom dips so low
_SURPRISE = -math.log(FALSE_ALARM / 2)  # for each of the two lags
_KEPT = 0.99  # of the sums, from one frame to the next


class _Repetition:
    """A running sum of products' phases. Sizes are left out, so that no faint tone prevails."""

    def __init__(self) -> None:
        self._sum = 0j
        self._count = self._variance = self._bias = 0.0

    def add(self, products: Samples, bias: float = 0.0) -> None:
        self._sum = _KEPT * self._sum + complex((products / (np.abs(products) + TINY)).sum())
        self._count = _KEPT * self._count + products.size
        self._variance = _KEPT**2 * self._variance + products.size
        self._bias = _KEPT * self._bias + bias

    def share(self) -> float:
        """About how much repeats, or 0 if chance could give as much."""
        excess = abs(self._sum) - self._bias
        return excess / self._count if excess > math.sqrt(_SURPRISE * self._variance) else 0.0


class Crowd:
    """Tells a crowd from noise by two things, over some frames.

    It leaves the band's edges empty, but so does a receiver's filter. And a little of it, 1/√K or
    so, repeats with a steady phase: from symbol to symbol, and from frame to frame.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._by_symbol, self._by_frame = _Repetition(), _Repetition()
        self._last: tuple[int, Samples] | None = None

    def is_heard(self, seq: int, fit: Fit) -> bool:
        """Takes in one more frame."""
        if fit.colour.outside_band > _EMPTY:
            self.reset()
            return False
        symbols = to_bins(fit.residual.reshape(-1, 2, fit.codebook.length))[..., fit.codebook.band]
        # Each row of the fit takes out some noise that repeats, which leaves the opposite. That
        # is worth half a bin, and up to √M times as much once the antennas are added.
        taken = len(fit.replicas.rows) * math.sqrt(len(symbols)) / 2
        self._by_symbol.add((symbols[:, 1] * symbols[:, 0].conj()).sum(axis=0), bias=taken)
        if self._last is not None and self._last[0] == seq - 1:
            self._by_frame.add((symbols * self._last[1].conj()).sum(axis=0))
        self._last = seq, symbols
        share = max(self._by_symbol.share(), self._by_frame.share())
        return exceeds_flaws(fit, share * float(fit.noise_var.sum()))
