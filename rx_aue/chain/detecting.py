"""Counts frames and drives a detector beside that: the one loop for files, sockets and blocks."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from rx_aue.activity import Detection
from rx_aue.chain.description import Chain
from rx_aue.detection.detector import UNEXPLAINED_PREAMBLE, PreambleDetector
from rx_aue.detection.heard import SequenceSearch
from rx_aue.detection.hints import count_hints
from rx_aue.detection.identifier import Identified, Identifier
from rx_aue.detection.interface import Symbols
from rx_aue.estimation.calibration.equaliser import Equaliser
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.faults import INTERFERENCE, NO_PILOTS, SEARCHING, Finding
from rx_aue.frontend.batch import Batch

_COST_MEMORY_FRAMES = 16  # so that one fresh search does not thin out the frames after it
_NEWCOMER = Finding(
    SEARCHING, "somebody has come on, and the counts by power are off until they are identified"
)


class Detected(NamedTuple):
    """One frame's detection, None if the frame is invalid, and the receiver's codes for it."""

    seq: int
    detection: Detection | None
    health: tuple[str, ...] = ()

    @classmethod
    def of(cls, seq: int, identified: Identified | None, health: tuple[str, ...]) -> "Detected":
        if identified and identified.levels.masked and INTERFERENCE not in health:
            health += (INTERFERENCE,)
        return cls(seq, identified and identified.detection, health)


Report: TypeAlias = Callable[[Detected], None]


class PreambleStage:
    """Detects after counting, since the preamble detector takes hints from the counts.

    Args:
        cut_here: The preambles are from the receiver's own stream, not ready made.
    """

    def __init__(
        self, counter: FrameCounter, detector: PreambleDetector, report: Report, *, cut_here: bool
    ) -> None:
        self._counter, self._detector = counter, detector
        self._report, self._cut_here = report, cut_here

    def count(self, batch: Batch) -> list[Estimates]:
        parts = self._counter.count(batch)
        for estimates in parts:
            preambles = estimates.preambles
            if not self._cut_here and batch.preambles is not None:
                preambles = batch.preambles[estimates.seq - batch.seq :][: len(estimates)]
            assert preambles is not None
            frames = Symbols(estimates.seq, preambles, count_hints(estimates), self._cut_here)
            estimates.detections = self._detector.detect(frames)
            for seq, detection in enumerate(estimates.detections, estimates.seq):
                self._report(Detected(seq, detection, estimates.health))
            if not estimates.findings and any(d and d.unexplained for d in estimates.detections):
                estimates.findings = (UNEXPLAINED_PREAMBLE,)
        return parts


class IdentifyingStage:
    """Identifies before counting, since the counts take their units from what is identified.

    Args:
        budget_s: Identify only as many of a batch's frames as fit in this time, evenly spread.
    """

    def __init__(
        self, chain: Chain, counter: FrameCounter, report: Report, budget_s: float = math.inf
    ) -> None:
        assert chain.identify
        self._settings, self._population = chain.settings, chain.identify
        self._counter, self._report, self._budget_s = counter, report, budget_s
        self._cost_s = 0.0
        self._search: tuple[int, SequenceSearch] | None = None
        self.reset()

    def prepare(self, pilot_length: int) -> SequenceSearch:
        """Make the search's tables, which also checks the sequences."""
        if self._search is None or self._search[0] != pilot_length:
            self._search = pilot_length, self._population.search(pilot_length)
        return self._search[1]

    def reset(self) -> None:
        self._shape: tuple[int, ...] = ()
        self._latest: Identified | None = None
        self._counter.adopt_units(None, None, None)

    def count(self, batch: Batch) -> list[Estimates]:
        self._follow_restart(batch)
        stride = math.ceil(len(batch.frames) * self._cost_s / self._budget_s) or 1
        return [part for run in batch.split(stride) for part in self._identify_and_count(run)]

    def _follow_restart(self, batch: Batch) -> None:
        shape = length, antennas = batch.frames.shape[2:]
        if shape != self._shape or batch.seq < self._counter.next_seq:
            if self._settings.calibration:
                self._settings.calibration.check_size(antennas)
            search, steady = self.prepare(length), self._population.is_gapless(length)
            self.reset()
            self._counter.begin(batch)
            self._shape, self._identifier = shape, Identifier(search, self._settings, steady=steady)

    def _identify_and_count(self, run: Batch) -> list[Estimates]:
        """The first frame's identification holds for the whole run."""
        correction = self._counter.correction
        assert correction
        started = time.thread_time()
        identified = identify_first(self._identifier, correction, run)
        self._cost_s += (time.thread_time() - started - self._cost_s) / _COST_MEMORY_FRAMES
        self._adopt(identified)
        parts = self._counter.count(run)
        self._report(detected := Detected.of(run.seq, identified, parts[0].health))
        if self._budget_s == math.inf:
            parts[0].detections = [detected.detection]
        return self._flagged(parts)

    def _adopt(self, identified: Identified | None) -> None:
        if identified:
            self._latest, levels = identified, identified.levels
            self._counter.adopt_units(
                levels.noise_var, levels.dc_offset, levels.user_power, levels.power_variance
            )

    def _flagged(self, parts: list[Estimates]) -> list[Estimates]:
        """Say where the counts by power cannot be trusted."""
        for estimates in parts:
            if self._latest and estimates.invalid_count < len(estimates):
                estimates.findings += self._doubts(estimates, self._latest)
        return parts

    def _doubts(self, estimates: Estimates, latest: Identified) -> tuple[Finding, ...]:
        doubts, levels, users = latest.doubts, latest.levels, len(latest.detection.active)
        if {SEARCHING, NO_PILOTS} & set(estimates.health):
            return doubts  # frames that miss the pilots say nothing of the users' powers
        if levels.biased and (estimates.best[estimates.valid] != users).any():
            return (*doubts, levels.unequal())
        if doubts or estimates.detections or self._settings.known_user_power:
            return doubts
        # Until a newcomer is identified, it is counted in the units of those before, or the noise.
        # Gapless radios come on one at a time, but any number of bursts may.
        steady = self._population.is_gapless(estimates.pilot_length)
        most = min(users + 1, self._population.users) if steady else self._population.users
        fewest = estimates.best if estimates.k_low is None else estimates.k_low
        return (_NEWCOMER,) if fewest.max() > (most if users else 0) else ()


def identify_first(
    identifier: Identifier, correction: Equaliser, frames: Batch
) -> Identified | None:
    """None if the first frame is invalid."""
    (detection,) = identifier.detect(Symbols(frames.seq, correction.apply(frames.frames[:1]), ()))
    return identifier.latest if detection else None
