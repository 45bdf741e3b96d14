"""Name the users in each frame of a gapless stream: track the known, and search when in doubt."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Samples, squared
from rx_aue.detection.antennas import Antennas
from rx_aue.detection.gapless import checks
from rx_aue.detection.gapless.acquisition import Acquisition, Surface
from rx_aue.detection.gapless.census import Census, Count
from rx_aue.detection.gapless.codebook import TONE, Codebook
from rx_aue.detection.gapless.crowd import Crowd
from rx_aue.detection.gapless.fit import Fit
from rx_aue.detection.gapless.interference import (
    hears_interferer,
    hears_stranger,
    noise_beside_stranger,
    recurs,
)
from rx_aue.detection.gapless.replicas import Replicas
from rx_aue.detection.gapless.tracking import Course, Lock, follow
from rx_aue.detection.heard import Heard
from rx_aue.detection.limits import check_population
from rx_aue.detection.statistics import TINY, WORST_IMAGE, principal_beams
from rx_aue.errors import SettingsError, check_number

DEFAULT_CFO_SHARE = 0.05
"""Of the sample rate, either way."""
SEARCH_INTERVAL = 10
"""Frames. A user too weak to raise the residual is found within so many."""

_LONGEST_SKIP = 3  # a skip counts for no more: a receiver that skips has little time to search
_RISE_SPREADS = 4.0  # noise alone raises the residual so far in a few frames of 10,000
_LOST_RISE = 2.0  # a residual so many times as strong casts doubt on the tracks themselves
_LOST_WANDER = 0.25  # more, and the track is on a sidelobe in CFO, or its user is switching
_RECENT_SEARCHES = 10  # noise seldom makes the same user seem faint twice in so many
_MOST_BEAMS = 8  # a larger array is searched through its strongest beams


def _beams(antennas: Antennas) -> Samples:
    if len(antennas.rows) <= _MOST_BEAMS:
        return antennas.rows
    directions = principal_beams(antennas.rows, _MOST_BEAMS)
    strengths = squared(antennas.rows @ directions.conj().T).sum(axis=0)
    strengths *= directions.size / strengths.sum()
    return np.asarray(directions * np.sqrt(strengths)[:, None])


class _Memory(NamedTuple):
    """What one frame tells the next. It says where to look, and never vouches for a user."""

    seq: int
    live: Flags
    lock: Lock
    course: Course
    log_noise: float
    until_search: int
    stranger: bool
    conjugated: bool
    overloaded: bool
    faint: bool


class GaplessSearch:
    """A `SequenceSearch` for pilots with no prefix, in which a user may start at any sample.

    Args:
        sequences: Shape (P, N), finite, each column at any scale but zero.
        spacing: Must be P.
        cfo_max: In cycles per spacing, either way. None means 5% of the sample rate.
    """

    def __init__(self, sequences: Samples, spacing: int, cfo_max: float | None = None) -> None:
        length, population = sequences.shape
        if spacing != length:
            raise SettingsError("a gapless search needs `pilot_spacing` to equal `pilot_length`")
        if cfo_max is None:
            cfo_max = DEFAULT_CFO_SHARE * length
        check_number("cfo_max", cfo_max, 0)
        cfo_max = min(cfo_max, length / 2)  # further out, CFOs only alias
        check_population(length, population)
        checks.check_size(length, population, cfo_max)
        self._codebook = Codebook(sequences)
        self._acquisition = Acquisition(self._codebook, cfo_max)
        self._census = Census(self._codebook, self._acquisition)
        checks.check_long_enough(self._codebook, self._census.needed)
        checks.check_distinct(self._codebook, cfo_max)
        self._memory: _Memory | None = None
        self._crowd = Crowd()
        self._recent: deque[set[int]] = deque(maxlen=_RECENT_SEARCHES)  # the named and the faint

    def reset(self) -> None:
        """Forget all tracks, so that the next frame is searched afresh."""
        self._memory = None

    def surface(self, frame: Samples, user: int) -> Surface:
        """One user's correlation power by CFO and delay, in a frame of shape (2, P, M).

        The other users are subtracted first, or they would bury a weak one's peak.
        """
        antennas = Antennas.of(frame)
        if not antennas.live.any():
            return self._acquisition.surface(np.zeros((1, 2 * frame.shape[1]), complex), user)
        beams = _beams(antennas)
        others = [track for track in self._census.take(beams).lock.tracks if track.user != user]
        return self._acquisition.surface(
            Fit(Replicas(self._codebook, others), beams).residual, user
        )

    def search(self, seq: int, frame: Samples) -> Heard:
        """One frame of shape (2, P, M). Frames may be skipped."""
        antennas = Antennas.of(frame)
        if not antennas.live.any():
            self.reset()
            return Heard.only_dc(antennas.mean)
        last = self._memory
        if last is not None and (seq <= last.seq or not np.array_equal(antennas.live, last.live)):
            last = None
        if last is None:
            self._crowd.reset()
            self._recent.clear()
        self._memory = self._step(seq, antennas, last)
        fit, heard = self._memory.lock.fit, self._report(antennas, self._memory)
        unexplained = (
            self._crowd.is_heard(seq, fit)  # first, since it must see every frame
            or heard.unexplained
            or hears_interferer(fit)
            or (last is not None and recurs(fit, last.lock.fit.residual))
        )
        return heard._replace(unexplained=unexplained)

    def _step(self, seq: int, antennas: Antennas, last: _Memory | None) -> _Memory:
        """Track if that is enough. If not, look for newcomers; or, with the lock lost, for all."""
        beams = _beams(antennas)
        if last is None:
            return self._remember(seq, antennas, self._census.take(beams))
        lock = follow(last.course.replicas(last.lock, last.seq, seq), beams)
        log_noise, stranger = _log_noise(antennas, lock), hears_stranger(lock.fit)
        rise = log_noise - last.log_noise
        if not self._holds(lock) or rise > math.log(_LOST_RISE) or stranger > last.stranger:
            return self._remember(seq, antennas, self._census.take(beams))

        risen = rise > _RISE_SPREADS * math.sqrt(2 / beams.size)
        until_search = last.until_search - min(seq - last.seq, _LONGEST_SKIP)
        if until_search > 0 and not risen and stranger == last.stranger:
            return last._replace(seq=seq, lock=lock, log_noise=log_noise, until_search=until_search)
        memory = self._remember(seq, antennas, self._census.complete(lock))
        if _users(memory.lock) != _users(lock):
            return memory
        if np.array_equal(memory.lock.fit.users, lock.fit.users):  # the tones too
            memory = memory._replace(course=last.course)
        return memory._replace(until_search=SEARCH_INTERVAL)

    def _remember(self, seq: int, antennas: Antennas, count: Count) -> _Memory:
        """A change seldom fills its first frame, so the next frame is to be searched too."""
        lock, stranger = count.lock, hears_stranger(count.lock.fit)
        # In an endless stream, chance alone would raise the flag again and again.
        faint = count.faint & set().union(*self._recent) if self._recent else count.faint
        self._recent.append(count.faint | _users(lock))
        return _Memory(
            seq=seq,
            live=antennas.live,
            lock=lock,
            course=Course(seq, lock),
            log_noise=_log_noise(antennas, lock),
            until_search=1,
            stranger=stranger,
            conjugated=(stranger or not _users(lock)) and self._hears_conjugates(lock),
            overloaded=count.overloaded,
            faint=bool(faint),
        )

    def _hears_conjugates(self, lock: Lock) -> bool:
        """Whether what is left holds users once I and Q are swapped."""
        left = Antennas.of(lock.fit.residual.conj().T)
        # Beside a hump, the fit takes chance for IQ images, and so puts their opposites in.
        if not left.live.any() or (_users(lock) and lock.fit.colour.has_hump):
            return False
        mirrored = self._census.take(left.rows).lock.fit
        power = (mirrored.power[mirrored.users != TONE] * left.level**2).sum()
        return bool(power > WORST_IMAGE * lock.fit.power[lock.fit.users != TONE].sum())

    def _holds(self, lock: Lock) -> bool:
        wander = lock.fit.flaws.wander[lock.fit.users != TONE]
        return bool(self._census.confirmed(lock).all() and (wander < _LOST_WANDER).all())

    def _report(self, antennas: Antennas, memory: _Memory) -> Heard:
        """Back to every antenna, and to the samples' own units."""
        lock = memory.lock
        users, live = lock.fit.users, antennas.live
        found = self._census.named(lock)
        power, noise_var = np.zeros((len(found), len(live))), np.zeros(len(live))
        dc_offset = antennas.mean.copy()
        for start in range(0, len(antennas.rows), _MOST_BEAMS):
            group = slice(start, start + _MOST_BEAMS)
            fit = lock.fit
            if len(antennas.rows) > _MOST_BEAMS:
                fit = Fit(lock.fit.replicas, antennas.rows[group])
            columns, level = np.flatnonzero(live)[group], antennas.level[group]
            power[:, columns] = fit.power[found] * level**2
            noise = noise_beside_stranger(fit) if memory.stranger else fit.noise_var
            noise_var[columns] = noise * level**2
            dc_offset[columns] += fit.dc_offset * level
        return Heard(
            who=users[found],
            power=power,
            cfo=np.array([track.cfo for track in lock.tracks])[found],
            delay=lock.delay[found],
            evidence=lock.surprise[found] - self._acquisition.log_trials,
            noise_var=noise_var,
            dc_offset=dc_offset,
            unexplained=memory.stranger or memory.conjugated or memory.faint,
            conjugated=memory.conjugated,
            overloaded=memory.overloaded,
        )


def _users(lock: Lock) -> set[int]:
    return {track.user for track in lock.tracks} - {TONE}


def _log_noise(antennas: Antennas, lock: Lock) -> float:
    """The mean of ln(noise variance), in units that hold from one frame to the next."""
    return float(np.log(lock.fit.noise_var + TINY).mean() + 2 * np.log(antennas.level).mean())
