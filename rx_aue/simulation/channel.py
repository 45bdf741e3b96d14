"""Draws ready-made frames, as a receiver with known timing would cut them."""

from dataclasses import dataclass

import numpy as np

from rx_aue.arrays import Flags, Floats, Integers, Samples
from rx_aue.datatypes import CF32
from rx_aue.errors import SettingsError, check_integer
from rx_aue.frontend.batch import Batch
from rx_aue.simulation.cell import Cell, Senders
from rx_aue.simulation.radios import Radios
from rx_aue.simulation.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Truth:
    """Who sent in consecutive frames.

    Attributes:
        seq: The first frame's number.
        active: Shape (frames, N): who transmitted.
        offsets: Shape (frames, N): each active user's CFO in cycles per pilot spacing.
    """

    seq: int
    active: Flags
    offsets: Floats

    @property
    def k_true(self) -> Integers:
        return np.asarray(self.active.sum(axis=1))


@dataclass(frozen=True, eq=False)
class Simulated(Truth):
    """Synthetic frames, and the truth behind them.

    Attributes:
        frames: Pilots, complex64 of shape (frames, 2, M), or (frames, 2, P, M) if P is not 1.
        preambles: The same with L symbols, if the simulator has signatures.
    """

    frames: Samples
    preambles: Samples | None

    def batch(self, stream: str, antennas: slice | None = None) -> Batch:
        """As a receiver takes them, always with an axis for P."""

        def shaped(symbols: Samples) -> Samples:
            return symbols.reshape(*symbols.shape[:2], -1, symbols.shape[-1])[
                ..., antennas or slice(None)
            ]

        batch = Batch(stream, self.seq, shaped(self.frames), CF32, k_true=self.k_true.tolist())
        batch.preambles = None if self.preambles is None else shaped(self.preambles)
        return batch


class Simulator:
    """A seeded stream of frames, which does not depend on how it is cut into draws.

    The seed also fixes the array (gains, phases, DC offsets, fixed channels), unless `array_seed`
    is given: use that to take several captures from one array. With `signatures` of shape (L, N),
    every frame gets a preamble from the same users, channels and offsets, and the pilots stay as
    they were.
    """

    def __init__(
        self,
        scenario: Scenario | None = None,
        seed: int = 0,
        *,
        array_seed: int | None = None,
        signatures: Samples | None = None,
    ) -> None:
        self._scenario, self._signatures = scenario or Scenario(), signatures
        self._cell = Cell(self._scenario, seed, array_seed, signatures)
        self._radios = None
        if self._scenario.free_running:
            if signatures is not None:
                raise SettingsError("`free_running` radios have no room for preambles")
            self._radios = Radios(self._scenario, seed if array_seed is None else array_seed)
        self._block: Simulated | None = None
        self._next_seq = 0

    def draw(self, count: int) -> Simulated:
        """The next `count` frames."""
        check_integer("count", count, 1)
        seq, pieces, size = self._next_seq, [], self._cell.block_frames
        while self._next_seq < seq + count:
            index, start = divmod(self._next_seq, size)
            if self._block is None or start == 0:
                self._block = self._draw_block(index)
            stop = min(size, start + seq + count - self._next_seq)
            pieces.append((self._block, slice(start, stop)))
            self._next_seq += stop - start
        preambles = [b.preambles[part] for b, part in pieces if b.preambles is not None]
        return Simulated(
            seq,
            np.concatenate([block.active[part] for block, part in pieces]),
            np.concatenate([block.offsets[part] for block, part in pieces]),
            np.concatenate([block.frames[part] for block, part in pieces]),
            np.concatenate(preambles) if preambles else None,
        )

    def _draw_block(self, index: int) -> Simulated:
        (senders, rng), seq = self._cell.draw(index), index * self._cell.block_frames
        scenario = self._scenario
        if self._radios:
            frames, preambles = (
                self._without_gaps(self._radios.received(senders, seq), rng, seq),
                None,
            )
        elif scenario.spacing == scenario.taps == 1 and not (scenario.lateness or scenario.tone):
            frames, preambles = self._as_in_the_paper(senders, rng)
        else:
            frames, preambles = self._cut_from_bursts(senders, rng, seq)
        return Simulated(seq, *self._cell.truth(senders), frames, preambles)

    def _without_gaps(self, signal: Samples, rng: np.random.Generator, seq: int) -> Samples:
        frames, times, antennas = signal.shape
        indices = seq * times + np.arange(frames * times).reshape(frames, times)
        return self._cell.front_end(rng, signal, indices).reshape(frames, 2, -1, antennas)

    def _as_in_the_paper(
        self, senders: Senders, rng: np.random.Generator
    ) -> tuple[Samples, Samples | None]:
        who, (offset, delay, amplitude, channels) = senders.who, senders.links

        def receive(symbols: Samples) -> Samples:
            """From symbols of shape (frames, symbols, slots) to (frames, symbols, M)."""
            late = delay[:, np.newaxis] * symbols
            sent = symbols - late
            sent[:, 1:] += late[:, :-1]
            turns = np.arange(symbols.shape[1])[:, np.newaxis] * offset[:, np.newaxis]
            sent = sent * np.exp(2j * np.pi * turns) * amplitude[:, np.newaxis]
            return self._cell.front_end(rng, sent.astype(np.complex64) @ channels[:, :, 0])

        frames = receive(np.ones((len(who), 2, who.shape[1]), np.complex64))
        if self._signatures is None:
            return frames, None
        return frames, receive(self._signatures[:, who].transpose(1, 0, 2))

    def _cut_from_bursts(
        self, senders: Senders, rng: np.random.Generator, seq: int
    ) -> tuple[Samples, Samples | None]:
        scenario, bursts = self._scenario, self._cell.bursts(senders)
        origins = (seq + np.arange(len(bursts))) * round(scenario.period or 2 * scenario.spacing)

        def cut(symbols: Integers) -> Samples:
            starts = self._cell.prefix + scenario.spacing * symbols
            times = np.add.outer(starts, np.arange(scenario.pilot_length))
            times = times[:, 0] if scenario.pilot_length == 1 else times
            return self._cell.front_end(rng, bursts.take(times, 1), np.add.outer(origins, times))

        frames = cut(np.arange(2))
        if self._signatures is None:
            return frames, None
        return frames, cut(2 + np.arange(len(self._signatures)))
