"""Whether an excerpt's powers can be what the noise variance and the user power say."""

import math
from collections import deque

import numpy as np

from rx_aue.estimation import cfo
from rx_aue.estimation.health.excerpt import POOLED_EXCERPTS, Excerpt, Measure, Sums, decibels
from rx_aue.estimation.learning import NOISE_ERROR
from rx_aue.estimation.settings import Settings
from rx_aue.frontend.batch import NoiseFloor

_UNITS = "give --user-power in the samples' units squared (integers are scaled to ±1), or calibrate"


class LevelWatch:
    """Attributes:
    unsure: More frames would tell a risen noise floor from wide offsets.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self.unsure = settings, False
        self._pool: deque[Sums] = deque(maxlen=POOLED_EXCERPTS)
        self._users_heard = False

    def forget(self) -> None:
        self._pool.clear()

    def contradiction(self, excerpt: Excerpt) -> str | bool | None:
        """Its description, False if there is none, or None if this excerpt cannot tell."""
        self._pool.append(excerpt.sums)
        self.unsure = False
        return (
            _held_constant(excerpt)
            or _under_the_noise(excerpt)
            or self._too_weak(excerpt)
            or self._too_strong(excerpt)
            or self._noise_among_users(excerpt)
        )

    def moved_floor(self, floor: NoiseFloor | None) -> str | None:
        """A measured floor shows even a change of gain that all antennas share."""
        calibration = self._settings.calibration
        if not (floor and calibration):
            return None
        then = calibration.antenna_noise_var[calibration.live]
        ratios = np.sort(floor.noise_var[calibration.live][then > 0] / then[then > 0])
        ratios = ratios[ratios > 0]
        if not len(ratios):
            return None
        # Half of the antennas may have a fault of their own.
        ratio = min(max(1.0, ratios[(len(ratios) - 1) // 2]), ratios[len(ratios) // 2])
        if 1 / NOISE_ERROR < ratio < NOISE_ERROR:
            return None
        return (
            f"the noise in --silence is {decibels(ratio)} {'above' if ratio > 1 else 'below'} the "
            "calibration's, so the gain may have changed, and each user's power with it; turn off "
            "any AGC and restore the gain, or calibrate again"
        )

    def _too_weak(self, excerpt: Excerpt) -> str | None:
        sums, loudest = excerpt.sums, excerpt.sums.power.max()
        self._users_heard |= bool(loudest > 0.5)
        # A signal that keeps its direction may be one user in a long fade.
        limit = 0.25 if excerpt.overlap < 0.5 else 0.003 if self._users_heard else 0.03
        if excerpt.power > limit or loudest > 2 * limit or excerpt.power < 3 * excerpt.noise_var:
            return None
        if not (
            Measure.of(sums.turned.real).above(0.2 * excerpt.power) or sums.repetition.above(0)
        ):
            return None
        return f"the pilots are {decibels(excerpt.users)} weaker than one user should be; {_UNITS}"

    def _too_strong(self, excerpt: Excerpt) -> str | None:
        settings, users = self._settings, excerpt.users
        if excerpt.noise is None:
            users = float(abs(excerpt.sums.cross.mean()))
        most = settings.max_users
        if most and users - excerpt.noise_var > 3 * most + 3:
            return f"the power is that of {users:.3g} users, far past --max-users; {_UNITS}"
        stated = settings.known_user_power
        tolerance = (25 if stated else 8) * 10 ** (settings.power_error_db / 5)
        if excerpt.power < tolerance:
            return None
        # K users' offsets scatter R̃ by √K times the power of one, in any units.
        sums = excerpt.sums
        alpha = abs(sums.cross.mean()) / excerpt.power
        turning = np.abs(sums.cross).mean() / excerpt.power > alpha + 0.25
        if (excerpt.power > 3000 and not (most or stated)) or (
            not turning
            and sums.scatter.above(tolerance * excerpt.power * max(1 - alpha**2, 0.1), 2)
        ):
            return f"each user is far stronger than one should be; {_UNITS}"
        return None

    def _noise_among_users(self, excerpt: Excerpt) -> str | bool | None:
        """Power that does not repeat, and does not scatter R̃ as wider offsets would."""
        settings, noise_var = self._settings, excerpt.noise_var
        if excerpt.noise is None or not settings.cfo_max or (alpha := settings.alpha or 0) < 0.5:
            return False
        if excerpt.persistence > 0.15:  # too few independent frames
            return False
        sums = Sums.joined(self._pool)
        in_phase, power = sums.turned.real, float(sums.power.mean()) - noise_var
        users = float(in_phase.mean()) / alpha
        excess = Measure.of(sums.power - NOISE_ERROR * noise_var - in_phase / alpha)
        # A few users' fixed offsets may all lie at the bound.
        at_bound = in_phase.mean() > 0.9 * power * math.cos(2 * math.pi * settings.cfo_max)
        if users < (4 if at_bound else 0.5) or excess.mean < max(0.07 * users, 0.3):
            return False
        scatter, own = sums.scatter, 1 + 1 / excerpt.samples.shape[3]
        if_noise = own * users * (1 - cfo.characteristic(settings.cfo_max, settings.cfo_model, 2))
        if_offsets = own * power * (1 - (alpha * users / power) ** 4)  # Gaussian ones: the least
        if_noise, if_offsets = if_noise / 2, if_offsets / 2
        if (
            excess.above(0.1 * users, 2)
            and scatter.below(if_offsets, 3)
            and scatter.above(0, 2)
            and not scatter.below(0.7 * if_noise, 2)
            and not scatter.above(1.2 * if_noise, 2)
        ):
            return (
                f"the power of about {power - users:.2g} users does not repeat, so the noise floor "
                "has risen, or other signals overlap the pilots; give --silence to follow the "
                "noise, or calibrate again"
            )
        self.unsure = len(self._pool) < POOLED_EXCERPTS
        return False if scatter.above(1.2 * if_noise, 3) else None


def _held_constant(excerpt: Excerpt) -> str | None:
    """Fading and noise move R1 + R2 at least as much as R1 − R2, unless offsets cancel."""
    sums = Sums(*(each @ excerpt.gain / excerpt.gain.sum() for each in excerpt.by_antenna))
    power = float(sums.power.mean())
    by_noise = (
        (0.0 if excerpt.noise is None else float(excerpt.noise.min()))
        * power
        / excerpt.samples[0].size
    )
    least = min(by_noise, float(sums.cross.var()))
    if abs(sums.cross.mean()) > power / 2:
        least = max(least, float(sums.imbalance.var()))
    if not sums.power.var() < 0.05 * least > 1e-9 * power * power:
        return None
    return "every frame has the same power, as behind an AGC; turn it off and set a fixed gain"


def _under_the_noise(excerpt: Excerpt) -> str | None:
    """The noise can be no more than the power that does not repeat."""
    noise_var, unrepeated = excerpt.noise_var, excerpt.sums.power - excerpt.sums.turned.real
    floor = Measure.of(unrepeated)
    matters = noise_var - floor.mean > 0.3 or excerpt.users < 0.4
    if not (matters and floor.below(noise_var / 2.5, 3)):
        return None
    return (
        f"the noise is at least {decibels(floor.mean / noise_var)} below the stated variance; give "
        "--noise-var and --user-power in the samples' units squared (integers are scaled to ±1), "
        "or if the gain has fallen, restore it or calibrate again"
    )
