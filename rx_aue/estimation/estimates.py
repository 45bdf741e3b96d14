"""The result for a run of consecutive frames, in a notebook and on the wire alike."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rx_aue.activity import Detection
from rx_aue.arrays import Flags, Floats, Integers, Samples
from rx_aue.estimation.calibration.equaliser import Equaliser
from rx_aue.estimation.fused import PowerVariance
from rx_aue.estimation.schemes import HIGH, INVALID, LOW, SCHEMES
from rx_aue.faults import Finding, antennas_of, codes_of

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
        pilot_length: P.
        common_cfo: The offset that all users share, in cycles per pilot spacing, once learned.
        detections: Who is active in each frame, from a `Receiver` that identifies. An invalid
            frame has None.

    The other fields are for the package's own use, and may change: `count_table` has the rows
    of `schemes.COUNT_ROWS`, `soft_table` those of `k_soft` and `k_std`, `findings` the reasons
    for `health`, `spans` each part's length and codes if these were joined, and `preambles` the
    corrected symbols behind these pilots.
    """

    seq: int
    antennas: int
    schemes: tuple[str, ...]
    count_table: Integers
    soft_table: Floats | None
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
    pilot_length: int = 1
    common_cfo: float | None = None
    power_variance: PowerVariance | None = None
    findings: tuple[Finding, ...] = ()
    preambles: Samples | None = None
    spans: tuple[tuple[int, tuple[str, ...]], ...] = ()
    correction: Equaliser | None = None  # what these frames went through before their sums
    cfo_steps: tuple[tuple[int, float | None], ...] = ()
    detections: list[Detection | None] | None = None

    def __len__(self) -> int:
        return len(self.cov)

    def __repr__(self) -> str:
        return f"Estimates(stream={self.stream!r}, seq={self.seq}, k={self.k})"

    @property
    def k(self) -> dict[str, Integers]:
        """Each scheme's count."""
        return {name: self.count_table[SCHEMES.index(name)] for name in self.schemes}

    @property
    def health(self) -> tuple[str, ...]:
        """The codes that hold for any of these frames; empty if they are sound."""
        return codes_of(self.findings)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each code's cause and remedy. A subscriber finds these in the receiver's status."""
        return tuple(map(str, self.findings))

    @property
    def antennas_left_out(self) -> tuple[int, ...]:
        """Those that the code `antenna` stands for, numbered from 0."""
        return antennas_of(self.findings)

    def flagged(self, code: str | None = None) -> Flags:
        """Which frames have this health code, or by default any."""
        lengths, codes = zip(*self.spans or [(len(self), self.health)], strict=True)
        return np.repeat([code in each if code else bool(each) for each in codes], lengths)

    def common_cfo_by_frame(self) -> list[float | None]:
        """The common offset that had been learned when each frame came, whatever the batching.

        `cfo_steps` holds it from frame 0 on and from wherever it changed, if it did change.
        """
        offsets: list[float | None] = [self.common_cfo] * len(self)
        for start, offset in self.cfo_steps:
            offsets[start:] = [offset] * (len(self) - start)
        return offsets

    @property
    def best_scheme(self) -> str:
        """The most accurate scheme at hand."""
        preference = ("fused", "eig_sum", "eig_diff", "mle", "orthogonal")
        return next(name for name in preference if name in self.schemes)

    @property
    def best(self) -> Integers:
        """Its count."""
        return self.k[self.best_scheme]

    @property
    def valid(self) -> Flags:
        counts: Integers = self.count_table[SCHEMES.index(self.schemes[0])]
        return counts > INVALID

    @property
    def invalid_count(self) -> int:
        if len(self.cov) == 1:  # for a lone frame, a numpy reduction costs more than the estimate
            return int(self.count_table.item(SCHEMES.index(self.schemes[0])) == INVALID)
        return len(self.cov) - int(np.count_nonzero(self.valid))

    @property
    def k_low(self) -> Integers | None:
        """The lower end of a 95% interval for K, included; None without a noise variance."""
        return None if self.soft_table is None else self.count_table[LOW]

    @property
    def k_high(self) -> Integers | None:
        """The upper end, included."""
        return None if self.soft_table is None else self.count_table[HIGH]

    @property
    def k_soft(self) -> Floats | None:
        """`fused` before rounding and bounding, so it can be negative on an idle frame."""
        return None if self.soft_table is None else self.soft_table[0]

    @property
    def k_std(self) -> Floats | None:
        """The standard deviation of `k_soft`."""
        return None if self.soft_table is None else self.soft_table[1]


def join(parts: Sequence[Estimates]) -> Estimates:
    """One batch's parts as a whole: every part's findings, and otherwise the last one's state."""
    first, last = parts[0], parts[-1]
    if first is last:
        return first
    soft = [part.soft_table for part in parts if part.soft_table is not None]
    clipped = [part.clipped for part in parts if part.clipped is not None]
    steps = tuple(
        (part.seq - first.seq + start, offset)
        for part in parts
        for start, offset in part.cfo_steps or [(0, part.common_cfo)]
    )
    return dataclasses.replace(
        last,
        cfo_steps=steps,
        seq=first.seq,
        count_table=np.concatenate([part.count_table for part in parts], axis=1),
        soft_table=np.concatenate(soft, axis=1) if soft else None,
        cov=np.concatenate([part.cov for part in parts]),
        clipped=np.concatenate(clipped) if clipped else None,
        findings=tuple(dict.fromkeys(finding for part in parts for finding in part.findings)),
        spans=tuple(span for part in parts for span in part.spans or [(len(part), part.health)]),
    )
