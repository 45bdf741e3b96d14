"""Everyone in one frame: acquire the highest peak, fit, subtract, and look again."""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Integers, Samples
from rx_aue.detection.gapless.acquisition import Acquisition, Peak
from rx_aue.detection.gapless.aliases import best_alias
from rx_aue.detection.gapless.codebook import TONE, Codebook
from rx_aue.detection.gapless.interference import strongest_tone, tone_is_there
from rx_aue.detection.gapless.replicas import Replicas, Track
from rx_aue.detection.gapless.tracking import Lock, follow, with_echoes
from rx_aue.detection.statistics import FAINT, FALSE_ALARM, gamma_surprise

_WORTH_FITTING = -math.log(0.1)
"""Users hide each other until all are fitted, so a peak is tried that noise reaches in one search
of ten. It is named only if it then passes the full test."""
_DYNAMIC_RANGE = 1e-5  # of all the power: further down, the fit's own errors could pass for users
_FEW_BINS, _ON_TRUST = 64, 3
"""In so few bins, even a few users bury each other's peaks. So many are then tried, however low."""
_MOST_DOUBTFUL = 8  # users fitted who do not pass yet: more would only use up the bins
_NO_CHANCE = -math.log(FAINT)
_UNNAMED = 4.0  # dropped tracks were users, if the noise is so many times as strong without them
_IMAGE, _IMAGE_CFO = 10 ** (-22 / 10), 0.08  # the strongest IQ image, and how near in CFO it lies
_MOST_TONES, _MOST_ECHO_ROUNDS = 4, 4  # these bound the time


class Count(NamedTuple):
    """`faint` are the users who are probably on, but did not pass the test."""

    lock: Lock
    overloaded: bool
    faint: set[int]


def _were_users(surprises: list[float]) -> bool:
    """Whether chance gives neither the highest of these peaks, nor all of them together."""
    if not surprises:
        return False
    together = gamma_surprise(sum(max(each, 0) for each in surprises), len(surprises))
    return max(*surprises, together) > _NO_CHANCE


def _in_range(lock: Lock) -> Flags:
    power = lock.fit.power.sum(axis=1)
    return np.asarray(power > _DYNAMIC_RANGE * power.sum())


class Census:
    """Holds nothing from one frame to the next.

    Attributes:
        needed: The surprise at which a user is named.
    """

    def __init__(self, codebook: Codebook, acquisition: Acquisition) -> None:
        self._codebook, self._acquisition = codebook, acquisition
        self._on_trust = _ON_TRUST if codebook.bins <= _FEW_BINS else 0
        self._log_trials = acquisition.log_trials + math.log(codebook.population)
        self.needed = self._log_trials - math.log(FALSE_ALARM)

    def take(self, frame: Samples) -> Count:
        return self.complete(follow(Replicas(self._codebook, []), frame))

    def complete(self, lock: Lock) -> Count:
        """Add whoever else is in the frame, then keep only those who pass the test."""
        tried: dict[int, float] = {}
        ambiguous: list[int] = []
        lock = self._with_tones_and_echoes(lock)
        while (peak := self._next_peak(lock)) is not None:
            if any(self._codebook.mirrors(user, peak.user) for user in ambiguous):
                # What a chirp leaves at the wrong alias looks like its mirror image.
                lock, ambiguous = self._at_best_aliases(lock, ambiguous), []
                continue
            tried[peak.user], summits = peak.surprise, peak.surface.summits()
            trial = self._with_user(lock, Track(peak.user, *summits[0], self._codebook.core_taps))
            if trial is None:
                break
            lock = self._with_tones_and_echoes(trial)
            if len(summits) > 1:
                ambiguous.append(peak.user)
        out_of_room = peak is not None
        lock = self._at_best_aliases(lock, ambiguous)
        kept = self._pruned(lock)
        left_out = _were_users([tried[user] for user in tried.keys() - set(kept.fit.users)])
        rise = kept.fit.noise_var.mean() / max(lock.fit.noise_var.mean(), _DYNAMIC_RANGE)
        likely = (lock.surprise > self._log_trials + _NO_CHANCE) & _in_range(lock)
        faint = set(lock.fit.users[likely].tolist()) - set(kept.fit.users.tolist())
        return Count(kept, bool((out_of_room and left_out) or rise > _UNNAMED), faint)

    def confirmed(self, lock: Lock) -> Flags:
        """Which tracks this frame bears out."""
        confirmed = lock.surprise > self.needed
        for index in np.flatnonzero(lock.fit.users == TONE):
            confirmed[index] = tone_is_there(lock.fit, int(index))
        return np.asarray(confirmed & _in_range(lock))

    def named(self, lock: Lock) -> Integers:
        """The tracks that are users, in the users' order.

        An IQ image that passes for another user lies at its source's CFO or the opposite one,
        but for whole cycles, which a chirp hides.
        """
        users, power = lock.fit.users, lock.fit.power.sum(axis=1)
        is_user = users != TONE
        for weak, strong in zip(
            *np.nonzero((power[:, None] < _IMAGE * power) & is_user), strict=True
        ):
            own, source = lock.tracks[weak].cfo, lock.tracks[strong].cfo
            apart = min(abs(math.remainder(own - cfo, 1)) for cfo in (source, -source))
            if apart < _IMAGE_CFO and self._codebook.mirrors(users[strong], users[weak]):
                is_user[weak] = False
        order = np.argsort(users)
        return np.asarray(order[is_user[order]])

    def _next_peak(self, lock: Lock) -> Peak | None:
        others = sorted(set(range(self._codebook.population)) - set(lock.fit.users))
        if not others or lock.fit.noise_var.mean() < _DYNAMIC_RANGE:
            return None
        peak = self._acquisition.highest_peak(lock.fit.colour.notched(lock.fit.residual), others)
        on_trust = self._count_doubtful(lock) < self._on_trust
        return peak if on_trust or peak.surprise > _WORTH_FITTING else None

    def _with_user(self, lock: Lock, track: Track) -> Lock | None:
        """None if there is no room: in the fit, or in the bins that the others' evidence needs."""
        if self._count_doubtful(lock) >= _MOST_DOUBTFUL or self._spare_taps(lock) < len(track.taps):
            return None
        trial = self._refit(lock, [*lock.tracks, track])
        confirmed = self.confirmed(trial)
        displaces = np.any(self.confirmed(lock) & ~confirmed[:-1])
        return None if displaces and not confirmed[-1] else trial

    def _count_doubtful(self, lock: Lock) -> int:
        return int(np.count_nonzero(~self.confirmed(lock) & (lock.fit.users != TONE)))

    def _pruned(self, lock: Lock) -> Lock:
        while not (confirmed := self.confirmed(lock)).all():
            weakest = np.where(confirmed, np.inf, lock.fit.power.sum(axis=1)).argmin()
            lock = self._refit(lock, lock.tracks[:weakest] + lock.tracks[weakest + 1 :])
        return lock

    def _at_best_aliases(self, lock: Lock, users: list[int]) -> Lock:
        for index in np.flatnonzero(np.isin(lock.fit.users, users)).tolist():
            tracks = list(lock.tracks)
            tracks[index] = best_alias(self._acquisition, lock.fit, index)
            if abs(tracks[index].cfo - lock.tracks[index].cfo) > 0.5:
                lock = self._refit(lock, tracks)
        return lock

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
        return follow(Replicas(self._codebook, tracks), lock.fit.frame)
