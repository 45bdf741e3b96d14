"""Draws frames from the paper's model, user by user, with optional impairments."""

from dataclasses import dataclass

import numpy as np

from rx_aue.arrays import Flags, Floats, Integers, Samples
from rx_aue.errors import InputError, check_integer
from rx_aue.estimation import cfo
from rx_aue.simulation.scenario import Scenario

_ARRAY, _FRAMES = 0, 1  # independent branches of one seed


@dataclass(frozen=True, eq=False)
class Simulated:
    """Consecutive synthetic frames, and the truth behind them.

    Attributes:
        seq: The first frame's number.
        frames: Pilots, complex64 of shape (frames, 2, M).
        active: Shape (frames, N): who transmitted.
        offsets: Shape (frames, N): each active user's CFO in cycles per symbol.
        preambles: Shape (frames, L, M), if the simulator has signatures.
    """

    seq: int
    frames: Samples
    active: Flags
    offsets: Floats
    preambles: Samples | None

    @property
    def k_true(self) -> Integers:
        return np.asarray(self.active.sum(axis=1))


class Simulator:
    """A seeded stream of frames, which does not depend on how it is cut into draws.

    The seed also fixes the array (gains, phases, DC offsets), unless `array_seed` is given: use
    that to take several captures from one array. With `signatures` of shape (L, N), every frame
    gets a preamble from the same users, channels and offsets, and the pilots stay as they were.
    """

    def __init__(
        self,
        scenario: Scenario | None = None,
        seed: int = 0,
        *,
        array_seed: int | None = None,
        signatures: Samples | None = None,
    ) -> None:
        self._scenario = scenario = scenario or Scenario()
        array_seed = seed if array_seed is None else array_seed
        check_integer("seed", seed, 0)
        check_integer("array_seed", array_seed, 0)
        population, antennas = scenario.total_users, scenario.antennas
        if signatures is not None and signatures.shape[1:] != (population,):
            raise InputError(
                f"signatures have shape {signatures.shape}, but {population} users need "
                f"shape (L, {population})"
            )
        self._seed, self._signatures = seed, signatures
        self._block_frames = max(1, min(256, 2**20 // (population * antennas)))
        self._block: Simulated | None = None
        self._next_seq = 0

        rng = np.random.default_rng([array_seed, _ARRAY])
        gain = 10 ** (rng.permutation(np.linspace(0, scenario.gain_spread_db, antennas)) / 10)
        phases = np.exp(2j * np.pi * rng.random((2, antennas)))
        self._response = (np.sqrt(gain / gain.mean()) * phases[0]).astype(np.complex64)
        self._dc_offset = (scenario.dc_offset * phases[1]).astype(np.complex64)

    def draw(self, count: int) -> Simulated:
        """The next `count` frames."""
        check_integer("count", count, 1)
        seq, pieces = self._next_seq, []
        while self._next_seq < seq + count:
            index, start = divmod(self._next_seq, self._block_frames)
            if self._block is None or start == 0:
                self._block = self._draw_block(index)
            stop = min(self._block_frames, start + seq + count - self._next_seq)
            pieces.append((self._block, slice(start, stop)))
            self._next_seq += stop - start
        preambles = [b.preambles[part] for b, part in pieces if b.preambles is not None]
        return Simulated(
            seq,
            np.concatenate([block.frames[part] for block, part in pieces]),
            np.concatenate([block.active[part] for block, part in pieces]),
            np.concatenate([block.offsets[part] for block, part in pieces]),
            np.concatenate(preambles) if preambles else None,
        )

    def _draw_block(self, index: int) -> Simulated:
        scenario, seq = self._scenario, index * self._block_frames
        rng = np.random.default_rng([self._seed, _FRAMES, index])
        k_true = self._draw_counts(rng, seq)
        # Each frame has slots for the block's largest K, of which its own first K transmit.
        everyone = np.tile(np.arange(scenario.total_users), (len(k_true), 1))
        who = rng.permuted(everyone, axis=1)[:, : k_true.max()]
        sending = np.arange(who.shape[1]) < k_true[:, np.newaxis]
        offset = scenario.common_cfo + cfo.draw_offsets(
            rng, scenario.cfo_max, scenario.cfo_model, who.shape
        )
        delay = rng.uniform(0, scenario.timing_offset, who.shape)
        amplitude = sending * self._draw_amplitudes(rng, who.shape)
        channels = self._draw_channels(rng, who.shape)

        def receive(symbols: Samples) -> Samples:
            """From symbols of shape (frames, symbols, slots) to (frames, symbols, M)."""
            late = delay[:, np.newaxis] * symbols
            sent = symbols - late
            sent[:, 1:] += late[:, :-1]
            turns = np.arange(symbols.shape[1])[:, np.newaxis] * offset[:, np.newaxis]
            sent = sent * np.exp(2j * np.pi * turns) * amplitude[:, np.newaxis]
            return self._front_end(rng, sent.astype(np.complex64) @ channels)

        frames = receive(np.ones((len(who), 2, who.shape[1]), np.complex64))
        preambles = None
        if self._signatures is not None:
            preambles = receive(self._signatures[:, who].transpose(1, 0, 2))
        active, offsets = np.zeros(everyone.shape, np.bool_), np.zeros(everyone.shape)
        np.put_along_axis(active, who, sending, axis=1)
        np.put_along_axis(offsets, who, offset * sending, axis=1)
        return Simulated(seq, frames, active, offsets, preambles)

    def _draw_counts(self, rng: np.random.Generator, seq: int) -> Integers:
        scenario, frames = self._scenario, self._block_frames
        if scenario.activity is not None:
            return rng.binomial(scenario.total_users, scenario.activity, frames)
        users, lengths = np.array(scenario.schedule or [(scenario.users, 1)]).T
        ends = np.cumsum(lengths)
        position = (seq + np.arange(frames)) % ends[-1]
        return np.asarray(users[np.searchsorted(ends, position, side="right")])

    def _draw_amplitudes(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        spread = self._scenario.power_error_db * np.log(10) / 10
        return np.exp(rng.normal(-(spread**2) / 2, spread, shape) / 2)  # the mean power stays 1

    def _draw_channels(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Samples:
        scenario = self._scenario
        channels = _complex_normal(rng, (*shape, scenario.antennas), 1.0)
        if rho := scenario.correlation:
            for antenna in range(1, scenario.antennas):
                channels[..., antenna] *= (1 - rho**2) ** 0.5
                channels[..., antenna] += rho * channels[..., antenna - 1]
        if k := scenario.rician_k:
            angle, phase = rng.uniform(-np.pi, np.pi, (2, *shape, 1))
            steering = np.exp(1j * (phase + np.pi * np.sin(angle) * np.arange(scenario.antennas)))
            channels = ((channels + k**0.5 * steering) / (1 + k) ** 0.5).astype(np.complex64)
        return channels

    def _front_end(self, rng: np.random.Generator, signal: Samples) -> Samples:
        scenario = self._scenario
        if scenario.gain_spread_db:
            signal *= self._response
        signal += _complex_normal(rng, signal.shape, scenario.noise_var) + self._dc_offset
        if scenario.adc_clip is not None:
            parts = signal.view(np.float32)
            np.clip(parts, -scenario.adc_clip, scenario.adc_clip, out=parts)
        return signal


def _complex_normal(rng: np.random.Generator, shape: tuple[int, ...], variance: float) -> Samples:
    parts = rng.standard_normal((*shape[:-1], 2 * shape[-1]), np.float32)
    parts *= (variance / 2) ** 0.5
    return parts.view(np.complex64)
