"""Draws every sample that a radio would deliver: bursts at a start and pace of their own."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.errors import SettingsError, check_integer
from rx_aue.frontend.chunks import Chunk, Tag
from rx_aue.simulation.cell import Cell
from rx_aue.simulation.channel import Truth
from rx_aue.simulation.scenario import Scenario, check_burst
from rx_aue.simulation.waveforms import random_spectra

BURST_TAG = "burst"
_START = 2  # a branch of the seed, beside the cell's
_STEP_SAMPLES = 2**17


@dataclass(frozen=True, eq=False)
class SimulatedStream(Truth):
    """Whole periods, and the truth of the burst that begins in each. It may end in the next.

    Attributes:
        index: The number of the first sample time.
        samples: complex64 of shape (times, M).
        starts: The sample time at which each burst's first prefix ends, where known timing
            would start the frame.
        tagged: The starts that lie in these samples, which may be of the burst before.
    """

    index: int
    samples: Samples
    starts: Integers
    tagged: Integers

    def chunk(self) -> Chunk:
        """With a BURST_TAG at each start."""
        tags = [Tag(at, BURST_TAG, True) for at in self.tagged.tolist()]
        return Chunk(self.index, self.samples, tags)


class StreamSimulator:
    """A seeded stream, which does not depend on how it is cut into draws.

    It takes the arguments of `Simulator`, and has the same users, channels and offsets. The
    scenario needs a `period`. A burst is the pilots, any signature symbols, and then any data.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        *,
        array_seed: int | None = None,
        signatures: Samples | None = None,
    ) -> None:
        self._scenario, self._cell = scenario, Cell(scenario, seed, array_seed, signatures)
        if scenario.period is None:
            raise SettingsError("a continuous stream needs a `period`")
        symbols = 2 + (0 if signatures is None else len(signatures)) + scenario.data_symbols
        check_burst(symbols, scenario.spacing, scenario.period)
        self._pace = scenario.period * (1 + scenario.drift_ppm * 1e-6)
        # Early enough for the first frame to start in the first period, and so be frame 0.
        room = scenario.period - scenario.spacing - self._cell.max_delay - scenario.taps
        unknown = int(np.random.default_rng([seed, _START]).integers(max(int(room), 1)))
        self._start = unknown if scenario.start is None else scenario.start
        self._steps = self._draw_steps()
        self._step: SimulatedStream | None = None
        self._next_seq = 0

    def draw(self, count: int) -> SimulatedStream:
        """The next `count` periods."""
        check_integer("count", count, 1)
        seq, pieces = self._next_seq, []
        while (first := self._next_seq) < seq + count:
            if self._step is None or first == self._step.seq + len(self._step.starts):
                self._step = next(self._steps)
            step = self._step
            self._next_seq = stop = min(seq + count, step.seq + len(step.starts))
            times = slice(self._edge(first) - step.index, self._edge(stop) - step.index)
            pieces.append((step, slice(first - step.seq, stop - step.seq), times))
        return SimulatedStream(
            seq,
            np.concatenate([step.active[part] for step, part, _ in pieces]),
            np.concatenate([step.offsets[part] for step, part, _ in pieces]),
            self._edge(seq),
            np.concatenate([step.samples[times] for step, _, times in pieces]),
            *self._starts(seq, count),
        )

    def rest(self) -> Chunk:
        """What is left of the last burst drawn: the samples until the next would begin."""
        drawn = self.draw(1)
        times = int(drawn.starts[0]) - self._cell.prefix - drawn.index
        tags = [tag for tag in drawn.chunk().tags if tag.at < drawn.index + times]
        return Chunk(drawn.index, drawn.samples[:times], tags)

    def _begins(self, seq: int, count: int) -> Floats:
        return np.arange(seq, seq + count) * self._pace + self._start

    def _starts(self, seq: int, count: int) -> tuple[Integers, Integers]:
        first = max(seq - 2, 0)
        starts = np.ceil(self._begins(first, seq + count - first)).astype(int) + self._cell.prefix
        inside = (self._edge(seq) <= starts) & (starts < self._edge(seq + count))
        return starts[seq - first :], starts[inside]

    def _edge(self, seq: int) -> int:
        return math.floor(seq * self._pace)

    def _draw_steps(self) -> Iterator[SimulatedStream]:
        scenario, cell, seq = self._scenario, self._cell, 0
        size = max(1, int(_STEP_SAMPLES / (self._pace * scenario.antennas)))
        spilt = np.zeros((0, scenario.antennas), np.complex64)
        for block, rng in map(cell.draw, itertools.count()):
            for first in range(0, cell.block_frames, size):
                senders, data = block.part(slice(first, first + size)), None
                if scenario.data_symbols:
                    shape = *senders.who.shape, scenario.data_symbols
                    data = random_spectra(rng, shape, scenario.pilot_length)
                count, index = len(senders.who), self._edge(seq)
                begins = self._begins(seq, count)
                bursts = cell.bursts(senders, data, begins % 1)
                times = self._edge(seq + count) - index
                reach = times + self._start + bursts.shape[1] + 1
                samples = np.zeros((reach, scenario.antennas), np.complex64)
                samples[: len(spilt)] = spilt
                for at, burst in zip((begins.astype(int) - index).tolist(), bursts, strict=True):
                    samples[at : at + len(burst)] += burst
                samples, spilt = samples[:times], samples[times:]
                cell.front_end(rng, samples, index + np.arange(times))
                starts = self._starts(seq, count)
                yield SimulatedStream(seq, *cell.truth(senders), index, samples, *starts)
                seq += count
