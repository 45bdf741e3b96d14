"""The result for a run of consecutive frames, in a notebook and on the wire alike."""

from dataclasses import dataclass

import numpy as np

from rx_aue.arrays import Flags, Floats, Integers
from rx_aue.estimation.schemes import HIGH, INVALID, LOW, SCHEMES

UNCERTAINTY_COLUMNS = ("k_low", "k_high", "k_soft", "k_std")
"""The attributes that come with a known noise variance."""


@dataclass(slots=True, eq=False, repr=False)
class Estimates:
    """Counts for consecutive frames of one stream. Every array has one entry a frame.

    An invalid frame (not finite, or all zeros) has -1 in the integer arrays and NaN in the real
    ones: select with `valid`. The estimator and the subscriber make these; you only read them.

    Attributes:
        seq: The first frame's number.
        antennas: M.
        schemes: The schemes whose parameters were known.
        cov: Shape (frames, 4): R1, R2, Re R̃ and Im R̃ as the schemes saw them, before
            division by the user power.
        noise_var: σ² in the units of `cov`, if known.
        user_power: One user's power in the units of `cov`, if it was given.
        effective_antennas: The independent antennas, if a calibration measured them.
        averaged: Whether `cov` is a mean over several frames.
        clipped: Which frames reached the clip level, if one is known.
        stream: The stream's name, from a subscriber.
        time_ns: The first frame's time, if the sender gave it.
        k_true: The true counts, if the sender gave them.
        gap: How many frames a subscriber missed just before these.
    """

    seq: int
    antennas: int
    schemes: tuple[str, ...]
    _counts: Integers
    _soft: Floats | None
    cov: Floats
    noise_var: float | None = None
    user_power: float | None = None
    effective_antennas: float | None = None
    averaged: bool = False
    clipped: Flags | None = None
    stream: str = ""
    time_ns: int | None = None
    k_true: list[int] | None = None
    gap: int = 0

    def __len__(self) -> int:
        return len(self.cov)

    def __repr__(self) -> str:
        return f"Estimates(stream={self.stream!r}, seq={self.seq}, k={self.k})"

    @property
    def k(self) -> dict[str, Integers]:
        """Each scheme's count."""
        return {name: self._counts[SCHEMES.index(name)] for name in self.schemes}

    @property
    def best(self) -> Integers:
        """The count from the most accurate scheme at hand."""
        preference = ("fused", "eig_sum", "eig_diff", "mle", "orthogonal")
        return self.k[next(name for name in preference if name in self.schemes)]

    @property
    def valid(self) -> Flags:
        counts: Integers = self._counts[SCHEMES.index(self.schemes[0])]
        return counts > INVALID

    @property
    def invalid_count(self) -> int:
        if len(self.cov) == 1:  # for a lone frame, a numpy reduction costs more than the estimate
            return int(self._counts.item(SCHEMES.index(self.schemes[0])) == INVALID)
        return len(self.cov) - int(np.count_nonzero(self.valid))

    @property
    def k_low(self) -> Integers | None:
        """The lower end of a 95% interval for K, included; None without a noise variance."""
        return None if self._soft is None else self._counts[LOW]

    @property
    def k_high(self) -> Integers | None:
        """The upper end, included."""
        return None if self._soft is None else self._counts[HIGH]

    @property
    def k_soft(self) -> Floats | None:
        """`fused` before rounding and bounding, so it can be negative on an idle frame."""
        return None if self._soft is None else self._soft[0]

    @property
    def k_std(self) -> Floats | None:
        """The standard deviation of `k_soft`."""
        return None if self._soft is None else self._soft[1]
