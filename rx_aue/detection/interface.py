"""What detection by sequence and by preamble have in common: frames in, detections out."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from rx_aue.activity import Detection
from rx_aue.arrays import Floats, Samples
from rx_aue.detection.hints import CountHint


class Symbols(NamedTuple):
    """The pilots or the preambles of consecutive frames, from number `seq`.

    Attributes:
        samples: Shape (frames, symbols, P, M).
        hints: What the receiver knows of each frame.
        corrected: The receiver cut them from a stream, and corrected them as it did for its sums.
        noise_var: As their sender stated it.
    """

    seq: int
    samples: Samples
    hints: Sequence[CountHint]
    corrected: bool = True
    noise_var: float | None = None


class ActivityDetector(Protocol):
    def detect(self, frames: Symbols) -> list[Detection | None]:
        """Who is active in each frame. None is a frame that is not finite, or all zeros."""


def significant(values: Floats) -> list[float]:
    """To four figures, which is more than any power is known to."""
    return [float(f"{each:.4g}") for each in values.tolist()]
