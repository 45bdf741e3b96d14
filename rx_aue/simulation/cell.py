"""The model behind both simulators: who sends, over which channels, into which array."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rx_aue.arrays import Flags, Floats, Integers, Samples
from rx_aue.errors import InputError, check_integer
from rx_aue.estimation import cfo
from rx_aue.simulation import waveforms
from rx_aue.simulation.scenario import Scenario

TONE_FREQUENCY = 0.1173
"""In cycles a sample: inside the band, and on no subcarrier."""
_ARRAY, _FRAMES, _LEVELS, _SWITCHES = 0, 1, 4, 5  # independent branches of one seed


class Links(NamedTuple):
    """What lies between users and the array. `channels` adds the axes (taps, M)."""

    offset: Floats
    delay: Floats
    amplitude: Floats
    channels: Samples


class Senders(NamedTuple):
    """Of shape (frames, slots). There are slots for the largest K, and a frame's first K send.

    Free-running radios have a slot each.
    """

    who: Integers
    sending: Flags
    links: Links

    def part(self, frames: slice) -> "Senders":
        links = Links._make(each[frames] for each in self.links)
        return Senders(self.who[frames], self.sending[frames], links)


class Arrivals(NamedTuple):
    """The truth of one frame, for each of the N users. `power` is on the mean antenna."""

    active: Flags
    power: Floats
    cfo: Floats


class Cell:
    """Frames are drawn in blocks of `block_frames`, each from a seed of its own."""

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        array_seed: int | None = None,
        signatures: Samples | None = None,
    ) -> None:
        array_seed = seed if array_seed is None else array_seed
        check_integer("seed", seed, 0)
        check_integer("array_seed", array_seed, 0)
        population, antennas = scenario.total_users, scenario.antennas
        if signatures is not None and signatures.shape[1:] != (population,):
            raise InputError(
                f"signatures have shape {signatures.shape}, but {population} users need "
                f"shape (L, {population})"
            )
        self._scenario, self._seed, self._signatures = scenario, seed, signatures
        self.prefix = scenario.spacing - scenario.pilot_length
        self.max_delay = scenario.lateness + scenario.timing_offset * scenario.spacing
        if scenario.free_running:
            self.max_delay = scenario.pilot_length
        self.block_frames = max(1, min(256, 2**20 // (population * antennas)))
        if scenario.spacing > 1:
            fitting = 2**16 // (
                scenario.spacing * max(antennas, 4 if scenario.free_running else 32)
            )
            self.block_frames = max(1, min(self.block_frames, fitting))

        rng = np.random.default_rng([array_seed, _ARRAY])
        gain = 10 ** (rng.permutation(np.linspace(0, scenario.gain_spread_db, antennas)) / 10)
        phases = np.exp(2j * np.pi * rng.random((3, antennas)))
        self._response = (np.sqrt(gain / gain.mean()) * phases[0]).astype(np.complex64)
        self._dc_offset = (scenario.dc_offset * phases[1]).astype(np.complex64)
        self._tone = (scenario.tone * phases[2]).astype(np.complex64)
        self._fixed = self._fixed_links(rng) if scenario.keeps_channels else None
        steps = (np.arange(population) - (population - 1) / 2) / max(population - 1, 1)
        steps = np.random.default_rng([array_seed, _LEVELS]).permutation(steps)
        self._levels = 10 ** (scenario.power_spread_db * steps / 20)
        self._senders = functools.lru_cache(1)(lambda block: self.draw(block)[0])

    def draw(self, block: int) -> tuple[Senders, np.random.Generator]:
        """A block's senders, and the generator from which its noise and data follow."""
        who, sending, rng = self._draw_users(block)
        if self._fixed is None:
            links = self._draw_links(rng, who.shape)
        else:
            links = Links._make(each[who] for each in self._fixed)
            if not self._scenario.free_running:  # each oscillator has turned since the last frame
                links.channels[...] *= waveforms.phasors(rng.random((*who.shape, 1, 1)))
        amplitude = sending * links.amplitude * self._levels[who]
        return Senders(who, sending, links._replace(amplitude=amplitude)), rng

    def truth(self, senders: Senders) -> tuple[Flags, Floats]:
        """Who is active, and their offsets, of shape (frames, N)."""
        who, sending, links = senders
        return self._by_user(who, sending), self._by_user(who, links.offset * sending)

    def active(self, seq: int, count: int) -> Flags:
        """Who is active in any run of frames, at little cost: the truth for a receiver's score."""
        first, skip = divmod(seq, self.block_frames)
        blocks = range(first, math.ceil((seq + count) / self.block_frames))
        active = [self._by_user(*self._draw_users(block)[:2]) for block in blocks]
        return np.concatenate(active)[skip : skip + count]

    def arrivals(self, seq: int) -> Arrivals:
        """One frame's users as the array receives them, fading and all."""
        block, frame = divmod(seq, self.block_frames)
        senders = self._senders(block).part(slice(frame, frame + 1))
        (active,), (offsets,) = self.truth(senders)
        power, links = np.zeros(len(active)), senders.links
        for slot in np.flatnonzero(senders.sending[0]):
            user = int(senders.who[0, slot])
            power[user] = links.amplitude[0, slot] ** 2 * self._gain(user, links.channels[0, slot])
        return Arrivals(active, power, offsets)

    def _gain(self, user: int, channel: Samples) -> float:
        """The power on the mean antenna, when a user's sequence passes taps of shape (taps, M)."""
        scenario, length = self._scenario, self._scenario.pilot_length
        share = np.abs(np.fft.fft(scenario.sequence(user)) / length) ** 2
        turns = np.outer(np.fft.fftfreq(length), np.arange(scenario.taps))
        response = waveforms.phasors(-turns) @ channel * self._response
        return float(share @ np.mean(np.abs(response) ** 2, axis=1))

    def _by_user(self, who: Integers, values: NDArray[Any]) -> NDArray[Any]:
        table = np.zeros((len(who), self._scenario.total_users), values.dtype)
        np.put_along_axis(table, who, values, axis=1)
        return table

    def bursts(
        self, senders: Senders, data: Samples | None = None, later: Floats | None = None
    ) -> Samples:
        """The sum of the users' waveforms from the first prefix on, as (frames, times, M).

        Args:
            data: Symbols to send last, of shape (frames, slots, symbols, P), as FFTs.
            later: Delays each frame by under a sample time.
        """
        scenario, links = self._scenario, senders.links
        sent = self._delayed(senders, data, links.delay + (0 if later is None else later[:, None]))
        times = np.arange(sent.shape[-1], dtype=np.float32) / np.float32(scenario.spacing)
        sent *= waveforms.phasors(links.offset.astype(np.float32)[..., np.newaxis] * times)
        return propagate(sent, links)

    def _delayed(self, senders: Senders, data: Samples | None, delay: Floats) -> Samples:
        """Each slot's waveform, with `taps` − 1 sample times before it."""
        scenario, length = self._scenario, self._scenario.pilot_length
        whole = np.ceil(delay).astype(int)
        early = (whole - delay).astype(np.float32)[..., np.newaxis]
        advance = waveforms.phasors(early * np.fft.fftfreq(length))
        pilots = waveforms.to_time(self._pilot_spectra(senders.who) * advance)
        weights = np.ones((*delay.shape, 2), np.complex64)
        if self._signatures is not None:
            weights = np.concatenate([weights, self._signatures.T[senders.who]], 2, dtype="c8")
        symbols = weights[..., None] * waveforms.with_prefix(pilots, scenario.spacing)[:, :, None]
        if data is not None:
            payload = waveforms.to_time(data * advance[:, :, np.newaxis])
            symbols = np.concatenate([symbols, waveforms.with_prefix(payload, scenario.spacing)], 2)

        latest, span = math.ceil(self.max_delay) + 1, symbols.shape[2] * scenario.spacing
        front = latest + scenario.taps - 1
        padded = np.zeros((*delay.shape, 2 * front + span), np.complex64)
        padded[..., front:-front] = symbols.reshape(*delay.shape, span)
        if length > 1 and not self.prefix and scenario.period is None:  # sent without a gap
            padded[..., :front] = waveforms.with_prefix(pilots, front)
        if length == 1:  # rectangular symbols, which have no subcarriers to turn
            padded[..., :-1] += early * np.diff(padded)
        windows = sliding_window_view(padded, padded.shape[-1] - latest, axis=-1)
        return np.asarray(windows[*np.indices(delay.shape, sparse=True), latest - whole])

    def _pilot_spectra(self, who: Integers) -> Samples:
        users, places = np.unique(who, return_inverse=True)
        table = np.zeros((len(users), self._scenario.pilot_length), np.complex64)
        for row, user in zip(table, users.tolist(), strict=True):
            row[:] = self._scenario.sequence(user)
        return np.asarray(np.fft.fft(table).astype(np.complex64)[places.reshape(who.shape)])

    def front_end(
        self, rng: np.random.Generator, signal: Samples, times: Integers | None = None
    ) -> Samples:
        """Add the array's faults and noise, in place. A tone needs the sample times."""
        scenario = self._scenario
        if scenario.gain_spread_db:
            signal *= self._response
        if scenario.tone and times is not None:
            signal += waveforms.phasors(times * TONE_FREQUENCY % 1)[..., np.newaxis] * self._tone
        signal += _complex_normal(rng, signal.shape, scenario.noise_var) + self._dc_offset
        if scenario.adc_clip is not None:
            parts = signal.view(np.float32)
            np.clip(parts, -scenario.adc_clip, scenario.adc_clip, out=parts)
        return signal

    def _draw_users(self, block: int) -> tuple[Integers, Flags, np.random.Generator]:
        rng = np.random.default_rng([self._seed, _FRAMES, block])
        seq = block * self.block_frames
        everyone = np.tile(np.arange(self._scenario.total_users), (self.block_frames, 1))
        if self._scenario.free_running:
            return everyone, self._switched_on(rng, seq), rng
        k_true = self._draw_counts(rng, seq)
        who = rng.permuted(everyone, axis=1)[:, : k_true.max()]
        return who, np.arange(who.shape[1]) < k_true[:, np.newaxis], rng

    def _switched_on(self, rng: np.random.Generator, seq: int) -> Flags:
        scenario = self._scenario
        if scenario.activity is None:
            return np.arange(scenario.total_users) < self._draw_counts(rng, seq)[:, np.newaxis]
        holds = (seq + np.arange(self.block_frames)) // scenario.hold
        draws = [
            np.random.default_rng([self._seed, _SWITCHES, hold]).random(scenario.total_users)
            for hold in range(holds[0], holds[-1] + 1)
        ]
        return np.asarray(np.array(draws)[holds - holds[0]] < scenario.activity)

    def _draw_counts(self, rng: np.random.Generator, seq: int) -> Integers:
        scenario, frames = self._scenario, self.block_frames
        if scenario.activity is not None:
            return rng.binomial(scenario.total_users, scenario.activity, frames)
        users, lengths = np.array(scenario.schedule or [(scenario.users, 1)]).T
        ends = np.cumsum(lengths)
        position = (seq + np.arange(frames)) % ends[-1]
        return np.asarray(users[np.searchsorted(ends, position, side="right")])

    def _draw_links(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Links:
        scenario = self._scenario
        offset = cfo.draw_offsets(rng, scenario.cfo_max, scenario.cfo_model, shape)
        delay = rng.uniform(0, self.max_delay, shape)
        spread = scenario.power_error_db * np.log(10) / 10
        amplitude = np.exp(rng.normal(-(spread**2) / 2, spread, shape) / 2)  # the mean power is 1
        channels = self._draw_channels(rng, (*shape, scenario.taps))
        channels *= np.float32(scenario.taps**-0.5)
        return Links(scenario.common_cfo + offset, delay, amplitude, channels)

    def _fixed_links(self, rng: np.random.Generator) -> Links:
        """One for each user, trimmed so that the array receives a power of 1 in its band."""
        links = self._draw_links(rng, (self._scenario.total_users,))
        for user, channel in enumerate(links.channels):
            channel /= self._gain(user, channel) ** 0.5
        return links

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


def propagate(sent: Samples, links: Links) -> Samples:
    """From (frames, slots, taps − 1 + times) to their sum at the array, (frames, times, M)."""
    channels = links.channels * links.amplitude.astype(np.float32)[..., None, None]
    sent, echoes = sent.swapaxes(1, 2), channels.shape[2] - 1
    received = sent[:, echoes:] @ channels[:, :, 0]
    for tap in range(1, echoes + 1):
        received += sent[:, echoes - tap : -tap] @ channels[:, :, tap]
    return received


def _complex_normal(rng: np.random.Generator, shape: tuple[int, ...], variance: float) -> Samples:
    parts = rng.standard_normal((*shape[:-1], 2 * shape[-1]), np.float32)
    parts *= (variance / 2) ** 0.5
    return parts.view(np.complex64)
