"""Everyone in one frame: acquire the highest peak, fit, subtract, and look again."""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Samples
from rx_aue.detection.gapless.acquisition import Acquisition, Peak
from rx_aue.detection.gapless.codebook import TONE, Codebook
from rx_aue.detection.gapless.fit import Track
from rx_aue.detection.gapless.interference import strongest_tone, tone_is_there
from rx_aue.detection.gapless.statistics import FALSE_ALARM
from rx_aue.detection.gapless.tracking import Lock, follow, with_echoes

_WORTH_FITTING = -math.log(0.1)
"""Users hide each other until all are fitted, so a peak is tried that noise reaches in one search
of ten. It is named only if it then passes the full test."""
_DYNAMIC_RANGE = 1e-5  # of all the power: further down, the fit's own errors could pass for users
_MOST_TONES, _MOST_ECHO_ROUNDS = 4, 4


class Count(NamedTuple):
    lock: Lock
    overloaded: bool


class Census:
    """Holds nothing from one frame to the next.

    Attributes:
        needed: The surprise at which a user is named.
    """

    def __init__(self, codebook: Codebook, acquisition: Acquisition) -> None:
        self._codebook, self._acquisition = codebook, acquisition
        self._log_trials = acquisition.log_trials + math.log(codebook.population)
        self.needed = self._log_trials - math.log(FALSE_ALARM)

    def take(self, frame: Samples) -> Count:
        return self.complete(follow(self._codebook, frame, []))

    def complete(self, lock: Lock) -> Count:
        """Add whoever else is in the frame, then keep only those who pass the test."""
        overloaded = False
        lock = self._with_tones_and_echoes(lock)
        while (peak := self._next_peak(lock)) is not None:
            track = self._track_at(peak)
            if self._spare_taps(lock) < len(track.taps):
                overloaded = True
                break
            trial = self._refit(lock, [*lock.tracks, track])
            if trial.surprise[-1] < self._log_trials - _WORTH_FITTING:
                break
            lock = self._with_tones_and_echoes(trial)
        while not (confirmed := self.confirmed(lock)).all():
            weakest = np.where(confirmed, np.inf, lock.surprise).argmin()
            lock = self._refit(lock, lock.tracks[:weakest] + lock.tracks[weakest + 1 :])
        return Count(lock, overloaded)

    def confirmed(self, lock: Lock) -> Flags:
        """Which tracks this frame bears out."""
        confirmed = lock.surprise > self.needed
        for index in np.flatnonzero(lock.fit.users == TONE):
            confirmed[index] = tone_is_there(lock.fit, index)
        power = lock.fit.power.sum(axis=1)
        return np.asarray(confirmed & (power > _DYNAMIC_RANGE * power.sum()))

    def _next_peak(self, lock: Lock) -> Peak | None:
        others = sorted(set(range(self._codebook.population)) - set(lock.fit.users))
        if not others or lock.fit.noise_var.mean() < _DYNAMIC_RANGE:
            return None
        peak = self._acquisition.highest_peak(lock.fit.residual, others)
        return peak if peak.surprise > _WORTH_FITTING else None

    def _track_at(self, peak: Peak) -> Track:
        row, delay = np.unravel_index(peak.surface.power.argmax(), peak.surface.power.shape)
        return Track(
            peak.user, float(peak.surface.cfos[row]), float(delay), self._codebook.core_taps
        )

    def _with_tones_and_echoes(self, lock: Lock) -> Lock:
        for _ in range(_MOST_TONES - np.count_nonzero(lock.fit.users == TONE)):
            if not self._spare_taps(lock) or (tone := strongest_tone(lock.fit.residual)) is None:
                break
            lock = self._refit(lock, [*lock.tracks, tone])
        for _ in range(_MOST_ECHO_ROUNDS):
            if (tracks := with_echoes(lock)) == lock.tracks:
                break
            lock = self._refit(lock, tracks)
        return lock

    def _spare_taps(self, lock: Lock) -> int:
        return self._codebook.most_taps - sum(len(track.taps) for track in lock.tracks)

    def _refit(self, lock: Lock, tracks: list[Track]) -> Lock:
        return follow(self._codebook, lock.fit.frame, tracks)
