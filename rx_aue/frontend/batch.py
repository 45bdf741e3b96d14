"""Consecutive frames of one stream: what every source of frames yields."""

from dataclasses import dataclass

from rx_aue.arrays import Samples
from rx_aue.datatypes import Datatype
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.estimator import Estimator

DEFAULT_STREAM = "cell0"


@dataclass(slots=True, eq=False)
class Batch:
    """`frames` has shape (frames, symbols, M): two symbols for pilots, L for preambles."""

    stream: str
    seq: int
    frames: Samples
    datatype: Datatype
    noise_var: float | None = None
    time_ns: int | None = None
    k_true: list[int] | None = None
    messages: int = 1  # how many were joined to make it

    def split(self, max_frames: int) -> list["Batch"]:
        if len(self.frames) <= max_frames:
            return [self]
        return [
            Batch(
                self.stream,
                self.seq + start,
                self.frames[start : start + max_frames],
                self.datatype,
                self.noise_var,
                None if start else self.time_ns,
                self.k_true and self.k_true[start : start + max_frames],
            )
            for start in range(0, len(self.frames), max_frames)
        ]

    def estimate(self, estimator: Estimator) -> Estimates:
        """Run the stream's estimator, and pass this batch's labels on."""
        estimates = estimator._update_frames(
            self.frames, self.seq, self.noise_var, self.datatype.full_scale
        )
        estimates.stream = self.stream
        estimates.time_ns = self.time_ns
        estimates.k_true = self.k_true
        return estimates
