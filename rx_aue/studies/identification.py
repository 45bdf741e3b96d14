"""A trial of `--identify`: simulated frames through the receiver, scored by who was found."""

import dataclasses
import time
from dataclasses import dataclass, field

from rx_aue.chain.description import Chain
from rx_aue.chain.receiver import Receiver
from rx_aue.simulation.cell import Cell
from rx_aue.simulation.experiments import LOCKING_FRAMES, Task, ready_made
from rx_aue.simulation.identification import IdentificationScore
from rx_aue.simulation.scoring import CountScore

IDENTIFICATION_TASK_FRAMES = 250


@dataclass
class BothScores:
    """By sequence, and by power alone."""

    identified: IdentificationScore = field(default_factory=IdentificationScore)
    counts: CountScore = field(default_factory=CountScore)

    def merge(self, other: "BothScores") -> None:
        self.identified.merge(other.identified)
        self.counts.merge(other.counts)


@dataclass(frozen=True)
class IdentificationTask(Task):
    chain: Chain = field(kw_only=True)

    def __call__(self) -> BothScores:
        settings, scores = self.calibrated_settings(), BothScores()
        receiver = Receiver(dataclasses.replace(self.chain, settings=settings))
        cell = Cell(self.scenario, self.seed, self.array_seed)
        first = 0 if self.source is ready_made else LOCKING_FRAMES
        for batch in self.batches(first, first + self.frames):
            started = time.process_time()
            parts = receiver.count(batch)
            scores.identified.decisions.seconds += time.process_time() - started
            for estimates in parts:
                scores.counts.add(estimates, cell.active(estimates.seq, len(estimates)).sum(axis=1))
                for seq, detection in enumerate(estimates.detections or (), estimates.seq):
                    scores.identified.add(detection, cell.arrivals(seq), settings.known_user_power)
        return scores
