"""Tracking: move each known transmitter's delay and CFO to where this frame has them."""

from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples, squared
from rx_aue.detection.gapless import evidence
from rx_aue.detection.gapless.codebook import TONE
from rx_aue.detection.gapless.fit import Fit
from rx_aue.detection.gapless.replicas import Replicas, Track
from rx_aue.detection.single import to_times
from rx_aue.detection.statistics import TINY, gamma_surprise, principal_beams

_MOST_ROUNDS = 6
_CFO_SETTLED, _CFO_SPREADS = 0.02, 4.0  # the fit's own flaw terms take up a smaller error
_MOST_CFO_STEP = 0.15
_TONE_FROM_DC = 0.05  # any nearer, and a tone and DC cancel each other with huge gains
_DELAY_SETTLED = 0.75  # pitches
_CFO_AT_REST, _REST_SPREADS, _DELAY_AT_REST = 0.015, 2.0, 0.3
"""While no track is further off, the replicas serve again. They then err by under −50 dB in CFO,
and the taps still reach over 2.5 pitches either way."""
_RIVAL = 2.0  # another path takes a track over once it has so many times the power
_PLATEAU = 1.3  # close paths make a flat top, along which a track would swing to and fro
_OVERSAMPLING = 2
_ECHO_SURPRISE = 7.0  # noise adds taps to one track in 1,000, which does no harm
_MOST_ECHO_BEAMS = 4
_ECHO_SHARE = 0.8  # of all the taps; the rest are kept for users yet to be found
_FAINTEST_ECHO = 1e-4  # of its user's power


class Lock(NamedTuple):
    """A fit, and for each of its tracks:

    Attributes:
        at_rest: All of them are so near where they were fitted that they need not be moved.
        tracks: Where this frame has it.
        delay: That of its strongest path, in [0, P).
        surprise: −ln of the chance that noise matches as well there. 0 for a tone.
    """

    fit: Fit
    tracks: list[Track]
    delay: Floats
    surprise: Floats
    at_rest: bool = False


class Course:
    """Where a lock's tracks will be in a later frame, since their clocks creep steadily."""

    def __init__(self, seq: int, lock: Lock) -> None:
        self._first_seq, self._first_tracks = seq, lock.tracks

    def replicas(self, lock: Lock, then: int, now: int) -> Replicas:
        """For frame `now`, from the lock of frame `then`, which has the same transmitters."""
        ahead = (now - then) / max(then - self._first_seq, 1)
        creeps = [
            (track.delay - first.delay) * ahead
            for track, first in zip(lock.tracks, self._first_tracks, strict=True)
        ]
        codebook = lock.fit.codebook
        if lock.at_rest and all(abs(creep) < _DELAY_AT_REST * codebook.pitch for creep in creeps):
            return lock.fit.replicas
        tracks = [
            track._replace(delay=track.delay + creep)
            for track, creep in zip(lock.tracks, creeps, strict=True)
        ]
        return Replicas(codebook, tracks)


def follow(replicas: Replicas, frame: Samples) -> Lock:
    """Fit the tracks, and again for as long as any of them moves.

    Every delay is tried, since clocks creep far while frames are skipped. The strong users find
    their places first, and that uncovers the weak.
    """
    codebook, is_user = replicas.codebook, replicas.users != TONE
    fit = Fit(replicas, frame)
    if not replicas.tracks:
        return Lock(fit, [], np.empty(0), np.empty(0), at_rest=True)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        strongest, shifts = _paths(fit) * is_user
        steps, spreads = _cfo_steps(fit, shifts), fit.flaws.cfo_spread
        tracks = [
            Track(track.user, track.cfo + step, track.delay + shift, track.taps)
            for track, step, shift in zip(fit.tracks, steps.tolist(), shifts.tolist(), strict=True)
        ]
        pitches, cycles = np.abs(shifts).max() / codebook.pitch, np.abs(steps)
        turned = (cycles > np.maximum(_CFO_SETTLED, _CFO_SPREADS * spreads)).any()
        if not rounds_left or (pitches <= _DELAY_SETTLED and not turned):
            break
        fit = Fit(Replicas(codebook, tracks), frame)
    in_tune = (cycles < np.maximum(_CFO_AT_REST, _REST_SPREADS * spreads)).all()
    delays = (fit.replicas.delays + strongest) % codebook.length
    delays[delays == codebook.length] = 0  # what a tiny negative delay rounds to
    surprise = _surprise(fit, strongest, is_user)
    return Lock(fit, tracks, delays, surprise, bool(in_tune and pitches < _DELAY_AT_REST))


def with_echoes(lock: Lock) -> list[Track]:
    """The tracks, with more taps wherever the residual holds a path that they do not reach."""
    fit, tracks = lock.fit, list(lock.tracks)
    codebook = fit.codebook
    spare = _ECHO_SHARE * codebook.most_taps - sum(len(track.taps) for track in tracks)
    around = codebook.core_taps[1:-1]
    # Whitened in full: a user not yet fitted fills one direction, and would pass for echoes.
    beams = principal_beams(fit.matched_residual, _MOST_ECHO_BEAMS)
    profiles = _profiles(beams)
    delays = _signed(profiles.argmax(axis=1), profiles.shape[1]) / _OVERSAMPLING
    left, own = (_profiles(each).max(axis=1) for each in (fit.matched_residual, fit.matched))
    for index in np.flatnonzero((fit.users != TONE) & (left > _FAINTEST_ECHO * own)):
        track, profile, terms = tracks[index], profiles[index], beams.shape[1]
        height = terms * profile.max() / (profile.mean() + TINY)
        if gamma_surprise(float(height), terms) - np.log(codebook.length) < _ECHO_SURPRISE:
            continue
        nearest = round(float(delays[index]) / codebook.pitch)
        taps = {*track.taps, *(nearest + tap for tap in around)}
        if len(taps) - len(track.taps) <= spare:
            spare -= len(taps) - len(track.taps)
            tracks[index] = track._replace(taps=tuple(sorted(taps)))
    return tracks


def _cfo_steps(fit: Fit, shifts: Floats) -> Floats:
    # A CFO is measured against the track's own signal, so it waits for the delay.
    in_place = np.abs(shifts) < fit.codebook.resolution
    steps = np.minimum(np.maximum(fit.flaws.cfo_error, -_MOST_CFO_STEP), _MOST_CFO_STEP)
    onto_dc = (fit.users == TONE) & (np.abs(fit.replicas.cfos + steps) < _TONE_FROM_DC)
    return np.asarray(steps * (in_place & ~onto_dc))


def _surprise(fit: Fit, delays: Floats, is_user: Flags) -> Floats:
    surprise = np.zeros(len(is_user))
    if is_user.any():
        aligned = fit.matched * fit.codebook.delayed(-delays)[:, None]
        surprise[is_user] = evidence.surprise(
            fit.codebook, fit.users[is_user], aligned[is_user], fit.replicas.others_taps[is_user]
        )
    return surprise


def _paths(fit: Fit) -> Floats:
    """Shape (2, K), in samples from each track's delay: its strongest path, and that to follow."""
    profiles = _profiles(fit.matched)
    rows, points = np.arange(len(profiles)), profiles.shape[1]
    reach = max(round(_OVERSAMPLING * fit.codebook.pitch), 1)
    near = np.arange(-reach, reach + 1)
    nearest, strongest = near[profiles[:, near].argmax(axis=1)], profiles.argmax(axis=1)
    nearest[profiles[rows, nearest] < _PLATEAU * profiles[:, 0]] = 0
    outdone = profiles[rows, strongest] > _RIVAL * profiles[rows, nearest]
    peaks = np.array([strongest, np.where(outdone, strongest, nearest)])
    early, prompt, late = np.sqrt(profiles[rows, np.add.outer((-1, 0, 1), peaks) % points])
    vertex = (late - early) / (
        2 * np.maximum(2 * prompt - early - late, np.abs(late - early) + TINY)
    )
    return np.asarray(_signed(peaks + vertex, points) / _OVERSAMPLING)


def _profiles(matched: Samples) -> Floats:
    """Shape (K, 2P): correlation power by delay, in half samples."""
    count, antennas, length = matched.shape
    padded = np.zeros((count, antennas, _OVERSAMPLING * length), np.complex64)
    positive = (length + 1) // 2
    padded[:, :, :positive] = matched[:, :, :positive]
    padded[:, :, positive - length :] = matched[:, :, positive:]
    return np.asarray(squared(to_times(padded)).sum(axis=1), float)


def _signed(index: Floats, points: int) -> Floats:
    return (index + points / 2) % points - points / 2
