"""Free-running radios: each loops its sequence without a gap, on its own clock and carrier."""

import functools

import numpy as np

from rx_aue.arrays import Floats, Integers, Samples
from rx_aue.simulation.cell import Links, Senders, propagate
from rx_aue.simulation.scenario import Scenario
from rx_aue.simulation.waveforms import phasors, to_time

_OVERSAMPLING = 128  # reading the nearest entry errs by under −48 dB
_CACHED_SAMPLES = 2**24
_CLOCKS = 3  # a branch of the seed, beside the cell's


class Radios:
    """The samples depend on the time alone, so frames join up however they are drawn."""

    def __init__(self, scenario: Scenario, array_seed: int) -> None:
        self._scenario = scenario
        rng = np.random.default_rng([array_seed, _CLOCKS])
        self._phase, error = rng.random((scenario.total_users, 2)).T
        self._speed = 1 + 1e-6 * scenario.drift_ppm * (2 * error - 1)
        tables = max(1, _CACHED_SAMPLES // (_OVERSAMPLING * scenario.pilot_length))
        self._table = functools.lru_cache(tables)(self._interpolate)

    def received(self, senders: Senders, seq: int) -> Samples:
        """Their sum at the array, as (frames, 2P, M). Slot n is user n."""
        scenario, users = self._scenario, np.flatnonzero(senders.sending.any(axis=0))
        links = Links._make(each[:, users] for each in senders.links)
        cycles = links.offset[0] / scenario.spacing
        # A sample's time is its frame's start plus a time within, each worked on just once.
        starts = (seq + np.arange(len(senders.who), dtype=np.float64)) * 2 * scenario.pilot_length
        within = np.arange(1 - scenario.taps, 2 * scenario.pilot_length)
        sent = np.empty((len(starts), len(users), len(within)), np.complex64)
        for slot, user in enumerate(users.tolist()):
            sent[:, slot] = self._played(user, links.delay[0, slot], starts, within)
        sent *= phasors(np.outer(cycles, within) % 1)
        # The channel acts as if before the CFO, so that a radio arrives at its stated power.
        turns = np.outer(starts, cycles) + self._phase[users]
        turns = turns[..., np.newaxis] + np.outer(cycles, np.arange(scenario.taps))
        channels = links.channels * phasors(turns % 1)[..., np.newaxis]
        return propagate(sent, links._replace(channels=channels))

    def _played(self, user: int, delay: float, starts: Floats, within: Integers) -> Samples:
        speed = self._speed[user]
        places = (starts * speed - delay) % self._scenario.pilot_length, within * speed
        entries = np.add.outer(*(np.rint(_OVERSAMPLING * each).astype(np.intp) for each in places))
        return np.asarray(self._table(user).take(entries, mode="wrap"))

    def _interpolate(self, user: int) -> Samples:
        length = self._scenario.pilot_length
        spectrum = np.zeros(_OVERSAMPLING * length, np.complex64)
        bins = np.fft.ifftshift(np.arange(length) - length // 2)
        spectrum[bins] = _OVERSAMPLING * np.fft.fft(self._scenario.sequence(user))
        return to_time(spectrum)
