"""Tracking: move each known transmitter's delay and CFO to where this frame has them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.detection.gapless import evidence
from rx_aue.detection.gapless.codebook import TONE, Codebook
from rx_aue.detection.gapless.fit import Fit, Track
from rx_aue.detection.statistics import TINY, gamma_surprise, principal_beams, squared

_MOST_ROUNDS = 6
_CFO_SETTLED, _CFO_SPREADS = 0.02, 4.0  # the fit's own flaw terms take up a smaller error
_MOST_CFO_STEP = 0.15
_TONE_FROM_DC = 0.05  # any nearer, and a tone and DC cancel each other with huge gains
_DELAY_SETTLED = 0.75  # pitches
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
        tracks: Where to expect it in the next frame.
        delay: That of its strongest path, in [0, P).
        surprise: −ln of the chance that noise matches as well there. 0 for a tone.
    """

    fit: Fit
    tracks: list[Track]
    delay: Floats
    surprise: Floats


def follow(codebook: Codebook, frame: Samples, tracks: Sequence[Track]) -> Lock:
    """Fit the tracks, and again for as long as any of them moves.

    Every delay is tried, since clocks creep far while frames are skipped. The strong users find
    their places first, and that uncovers the weak.
    """
    for _ in range(_MOST_ROUNDS):
        fit = Fit(codebook, frame, tracks)
        if not tracks:
            return Lock(fit, [], np.empty(0), np.empty(0))
        is_user = fit.users != TONE
        strongest, shifts = _paths(fit) * is_user
        moved = np.abs(shifts) > _DELAY_SETTLED * codebook.pitch
        # A CFO is measured against the track's own signal, so it waits for the delay.
        in_place = np.abs(shifts) < codebook.resolution
        steps = np.clip(fit.flaws.cfo_error, -_MOST_CFO_STEP, _MOST_CFO_STEP) * in_place
        cfos = np.array([track.cfo for track in tracks])
        steps[~is_user & (np.abs(cfos + steps) < _TONE_FROM_DC)] = 0
        turned = np.abs(steps) > np.maximum(_CFO_SETTLED, _CFO_SPREADS * fit.flaws.cfo_spread)
        tracks = [
            Track(track.user, track.cfo + step, track.delay + shift, track.taps)
            for track, step, shift in zip(tracks, steps, shifts, strict=True)
        ]
        if not (moved | turned).any():
            break
    delays = (np.array([track.delay for track in fit.tracks]) + strongest) % codebook.length
    delays[delays == codebook.length] = 0  # what a tiny negative delay rounds to
    return Lock(fit, list(tracks), delays, _surprise(fit, strongest, is_user))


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


def _surprise(fit: Fit, delays: Floats, is_user: Flags) -> Floats:
    surprise = np.zeros(len(is_user))
    if is_user.any():
        aligned = fit.matched * fit.codebook.delayed(-delays)[:, None]
        taps = np.array([len(track.taps) for track in fit.tracks])
        cfos = np.array([track.cfo for track in fit.tracks])
        # Adding the two symbols at one CFO keeps this share of what was fitted at another.
        others = np.cos(np.pi * (cfos[:, None] - cfos)) ** 2 @ taps - taps
        surprise[is_user] = evidence.surprise(
            fit.codebook, fit.users[is_user], aligned[is_user], others[is_user]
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
    peaks = np.stack([strongest, np.where(outdone, strongest, nearest)])
    early, prompt, late = (np.sqrt(profiles[rows, (peaks + lag) % points]) for lag in (-1, 0, 1))
    vertex = (late - early) / (2 * np.maximum(2 * prompt - early - late, TINY))
    return np.asarray(_signed(peaks + np.clip(vertex, -0.5, 0.5), points) / _OVERSAMPLING)


def _profiles(matched: Samples) -> Floats:
    """Shape (K, 2P): correlation power by delay, in half samples."""
    count, antennas, length = matched.shape
    padded = np.zeros((count, antennas, _OVERSAMPLING * length), np.complex64)
    positive = (length + 1) // 2
    padded[:, :, :positive] = matched[:, :, :positive]
    padded[:, :, positive - length :] = matched[:, :, positive:]
    return np.asarray(squared(np.fft.ifft(padded / length)).sum(axis=1), float)


def _signed(index: Floats, points: int) -> Floats:
    return (index + points / 2) % points - points / 2
