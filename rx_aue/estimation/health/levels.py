"""Whether a snapshot's powers can be what the noise variance and the user power say."""

import math
from collections import deque

import numpy as np

from rx_aue.arrays import Floats
from rx_aue.estimation import cfo
from rx_aue.estimation.health import thresholds as limit
from rx_aue.estimation.health.alarm import CLEAR, PENDING, UNKNOWN, Answer
from rx_aue.estimation.health.screen import edge_powers, edge_taps
from rx_aue.estimation.health.snapshot import Measure, Snapshot, Sums, decibels, eigenvalues
from rx_aue.estimation.settings import Settings

_UNITS = "in the samples' units squared (integers are scaled to ±1), or calibrate"
_USER_POWER = f"give --user-power {_UNITS}"
_BUSY_SILENCE = (
    "--silence is {} louder than the noise under the pilots, so somebody sends there and the count "
    "is too low; `rx-aue inspect` shows the quiet part of the period"
)


def check_noise(snapshot: Snapshot, *, on_a_bench: bool) -> Answer:
    """Only the noise shows a gain that all antennas share: in a floor, or under the pilots."""
    now, then, has_floor = snapshot.noise, snapshot.calibrated_noise, snapshot.tone is not None
    if now is None or not now.all() or not (has_floor or on_a_bench):
        return CLEAR
    white, step = _white_noise(snapshot, now), 1.0
    if has_floor:
        unrepeated = snapshot.unrepeated
        most = unrepeated.mean + limit.HINT * unrepeated.error
        most = min(most, (white or math.inf) * snapshot.noise_var + snapshot.tone_power)
        if snapshot.noise_var > limit.NOISE_ERROR * most:
            if snapshot.noise_var - most > limit.MATTERS:
                return _BUSY_SILENCE.format(decibels(snapshot.noise_var / most))
        elif then is not None and (step := floor_step(now, then)) > 1:
            less_tone = now * (1 - snapshot.tone_power / snapshot.noise_var)
            step = max(floor_step(less_tone, then), 1.0)  # idle carriers are no sign of the gain
    if step != 1:
        return _gain_changed(step, "in --silence")
    if white is None or then is None or not on_a_bench:
        return CLEAR if has_floor else UNKNOWN
    # The pilots show a step sooner than a floor does.
    if has_floor:
        now, white = then, white * float(now.mean() / then.mean())
    moved = _has_moved(snapshot, now, white, limit.GAIN_STEP)
    return _gain_changed(white, "under the pilots") if moved else CLEAR


def _has_moved(snapshot: Snapshot, noise: Floats, white: float, step: float) -> bool:
    """The pilots' own phase noise lies in their band, so a true rise shows at its edge too."""
    taps = edge_taps(snapshot.columns, noise**-0.5)
    edge = float(edge_powers(snapshot.samples[: limit.RANK_SYMBOLS], taps)[:, 0].mean())
    return white < 1 / step or (edge > limit.EDGE_RISE and white - limit.PHASE_NOISE * edge > step)


def _gain_changed(step: float, where: str) -> str:
    other = "there are other signals too" if step > 1 else "its idle capture held a signal"
    return (
        f"the noise {where} is {decibels(step)} {'above' if step > 1 else 'below'} the "
        f"calibration's, so unless {other}, the gain has changed, and each user's power with it; "
        "turn off any AGC and restore the gain, or calibrate again"
    )


def floor_step(now: Floats, then: Floats) -> float:
    """The ratio of the antennas' noise, or 1 if it is small. Half may have faults of their own."""
    usable = (now > 0) & (then > 0)
    ratios = np.sort(now[usable] / then[usable]).tolist() or [1.0]
    step = min(max(1.0, ratios[(len(ratios) - 1) // 2]), ratios[len(ratios) // 2])
    return 1.0 if 1 / limit.GAIN_STEP < step < limit.GAIN_STEP else float(step)


def _white_noise(snapshot: Snapshot, noise: Floats) -> float | None:
    """The noise over `noise`, from the eigenvalues that no fixed user lifts, if most are such."""
    count, size = limit.RANK_SYMBOLS, snapshot.columns * snapshot.antennas
    if size < 2 * count or snapshot.columns < limit.LONG_PILOT:
        return None
    values = eigenvalues((snapshot.samples[: count // 2] * noise**-0.5).reshape(count, size))
    kept = np.arange(1, count + 1)
    freedom = size - (count - kept)
    means = values.cumsum() / kept
    flat = values < limit.WHITE_MARGIN * means * (1 + np.sqrt(kept / freedom)) ** 2
    last = int(np.flatnonzero(flat).max(initial=0))
    return float(means[last] * size / freedom[last]) if 2 * kept[last] > count else None


class UnitsCheck:
    """Five small checks of the stated units. The first fault among them is the one named."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._users_heard = settings, False
        self._pool: deque[Sums] = deque(maxlen=limit.POOLED)

    def forget(self) -> None:
        self._pool.clear()

    def check(self, snapshot: Snapshot) -> list[Answer]:
        self._pool.append(snapshot.sums)
        checks = _held_constant, self._other_noise, self._too_weak, self._too_strong, self._noisy
        return [check(snapshot) for check in checks]

    def _other_noise(self, snapshot: Snapshot) -> Answer:
        """Whether the noise is not as stated. A measured floor is for `check_noise` to judge."""
        noise, noise_var, most = snapshot.noise, snapshot.noise_var, snapshot.unrepeated
        if noise is None or not noise.all() or snapshot.tone is not None:
            return CLEAR
        matters = noise_var - most.mean > limit.MATTERS or snapshot.users < limit.MATTERS
        if matters and most.below(noise_var / limit.UNDER_NOISE, limit.HINT):
            return _not_as_stated(most.mean / noise_var, "at least")
        # A gain that moves the noise moves a stated user power too, however slight the noise.
        can_tell = self._settings.known_user_power and snapshot.columns >= 2 * limit.RANK_SYMBOLS
        white = _white_noise(snapshot, noise) if can_tell else None
        if not white or white * noise_var > limit.UNDER_USERS * snapshot.power:
            return CLEAR
        moved = _has_moved(snapshot, noise, white, limit.STATED_STEP)
        return _not_as_stated(white, "about") if moved else CLEAR

    def _too_weak(self, snapshot: Snapshot) -> Answer:
        sums, power, loudest = snapshot.sums, snapshot.power, snapshot.sums.power.max()
        self._users_heard |= bool(loudest > 2 * limit.WEAK)
        least = limit.WEAK
        if snapshot.overlap >= limit.ONE_DIRECTION:  # it may be one user in a long fade
            least = limit.FADED_ONCE_HEARD if self._users_heard else limit.FADED
        if power > least or loudest > 2 * least or snapshot.users < 2 * snapshot.noise_var:
            return CLEAR
        if not (
            Measure.of(sums.turned.real).above(limit.REPEATS * power) or sums.repetition.above(0)
        ):
            return CLEAR
        weaker = decibels(snapshot.users)
        return f"the pilots are {weaker} weaker than one user should be; {_USER_POWER}"

    def _too_strong(self, snapshot: Snapshot) -> Answer:
        sums, power, most = snapshot.sums, snapshot.power, self._settings.max_users
        alpha, stated = abs(sums.cross.mean()) / power, self._settings.known_user_power
        users = alpha * power if snapshot.noise is None else snapshot.users
        if most and users - snapshot.noise_var > limit.PAST_MAX_USERS * (most + 1):
            return f"the power is that of {users:.3g} users, far past --max-users; {_USER_POWER}"
        strongest = limit.STRONG_STATED_USER if stated else limit.STRONG_USER
        strongest *= 10 ** (limit.LEANS * self._settings.power_error_db / 10)
        # K users' offsets scatter R̃ by √K times the power of one, in any units.
        scatter = strongest * power * max(1 - alpha**2, limit.UNREPEATED)
        turning = np.abs(sums.cross).mean() / power > alpha + limit.REPEATS
        crowded = power > limit.CROWD and not (most or stated)
        scattered = not turning and sums.scatter.above(scatter, limit.LEANS)
        if power < strongest or not (crowded or scattered):
            return CLEAR
        return f"each user is far stronger than one should be; {_USER_POWER}"

    def _noisy(self, snapshot: Snapshot) -> Answer:
        """Power that does not repeat, and does not scatter R̃ as wider offsets would."""
        settings, noise_var, alpha = self._settings, snapshot.noise_var, self._settings.alpha or 0
        if snapshot.noise is None or not settings.cfo_max or alpha < limit.NARROW_ALPHA:
            return CLEAR
        sums = Sums.joined(self._pool)
        in_phase, power = sums.turned.real, float(sums.power.mean()) - noise_var
        users = float(in_phase.mean()) / alpha
        excess = Measure.of(sums.power - limit.NOISE_ERROR * noise_var - in_phase / alpha)
        least = (1 - limit.UNREPEATED) * power * math.cos(2 * math.pi * settings.cfo_max)
        few = users < (limit.FEW_USERS if in_phase.mean() > least else limit.MATTERS)
        slight = excess.mean < max(limit.UNREPEATED * users, limit.MATTERS)
        if few or slight or snapshot.persistence > limit.KEPT_PHASE:
            return CLEAR
        scatter, own = sums.scatter, (1 + 1 / snapshot.antennas) / 2
        if_noise = own * users * (1 - cfo.characteristic(settings.cfo_max, settings.cfo_model, 2))
        if_offsets = own * power * (1 - (alpha * users / power) ** 4)  # Gaussian ones: the least
        low, high = (if_noise * fit for fit in limit.SCATTER_FIT)
        if (
            excess.above(limit.UNREPEATED * users, limit.LEANS)
            and scatter.below(if_offsets, limit.HINT)
            and scatter.above(0, limit.LEANS)
            and not (scatter.below(low, limit.LEANS) or scatter.above(high, limit.LEANS))
        ):
            return (
                f"the power of about {power - users:.2g} users does not repeat, so the noise floor "
                "has risen, or other signals overlap the pilots; give --silence to follow the "
                "noise, or calibrate again"
            )
        if scatter.above(high, limit.HINT):
            return CLEAR
        return PENDING if len(self._pool) < limit.POOLED else UNKNOWN


def _not_as_stated(step: float, how: str) -> str:
    side, moved = ("above", "risen") if step > 1 else ("below", "fallen")
    return (
        f"the noise is {how} {decibels(step)} {side} the stated variance; if the gain has {moved}, "
        f"restore it; or give --noise-var and --user-power {_UNITS} again"
    )


def _held_constant(snapshot: Snapshot) -> Answer:
    """Fading and noise move R1 + R2 at least as much as R1 − R2, unless offsets cancel."""
    sums = Sums(*(each @ snapshot.gain / snapshot.gain.sum() for each in snapshot.by_antenna))
    power, noise = sums.power.mean(), 0.0 if snapshot.noise is None else snapshot.noise.min()
    least = min(noise * power / snapshot.samples[0].size, float(sums.cross.var()))
    if abs(sums.cross.mean()) > power / 2:
        least = max(least, float(sums.imbalance.var()))
    if not sums.power.var() < limit.HELD * least > limit.ROUNDING * power**2:
        return CLEAR
    return "every frame has the same power, as behind an AGC; turn it off and set a fixed gain"
