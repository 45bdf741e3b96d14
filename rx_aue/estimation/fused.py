"""`fused`: Eig-sum corrected by a control variate. This project's scheme, not the paper's.

With S = Eig-sum and C = Re R̃ turned back by the common offset, D = C − αS has mean zero and is
correlated with S's error, so S − βD is a better count. docs/maths.md has the derivation.
All powers here are in units of one user's power.
"""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats

OUTLIER_SIGMAS = 4.0
"""A residual beyond this says that the model does not fit the frame, so its pull fades."""
WARM_UP_FRAMES = 32.0
LEARNED_PER_AVERAGED_FRAME = 4.0
"""α must be known from more frames than the window averages, or its error swamps D."""
_Z_95 = 1.959964


class StreamModel(NamedTuple):
    """What has been learned about a stream. The default knows nothing, and gives Eig-sum."""

    cos: float = 1.0  # direction of the mean R̃
    sin: float = 0.0
    alpha: float = 1.0
    cosine_variance: float = 0.0  # of one user's cos ω, with any other excess in D
    inflation: float = 1.0  # columns stated, over those that act independently
    frames: float = 0.0  # how many frames stand behind it


class PowerVariance(NamedTuple):
    """The relative variance of one user's received power, which long pilots do not average out.

    Attributes:
        fresh: The part that is drawn anew each frame, so that a window averages it.
        steady: The part that holds from frame to frame.
    """

    fresh: float = 0.0
    steady: float = 0.0

    @classmethod
    def of_fading(cls, antennas: float, pilot_length: int) -> "PowerVariance":
        """Flat fading. With one sample a symbol, the columns' own variance already holds it."""
        return cls(1 / antennas if pilot_length > 1 else 0.0)

    def with_power_error(self, error_db: float, antennas: float) -> "PowerVariance":
        """With a log-normal error of power control, as far as it was not already measured."""
        error = math.expm1((error_db * math.log(10) / 10) ** 2) * (1 + 1 / antennas)
        measured = self.steady + max(self.fresh - 1 / antennas, 0.0)
        return self._replace(steady=self.steady + max(error - measured, 0.0))

    def beyond_columns(self, looks: Floats, frames: Floats) -> Floats:
        """For a mean over `frames`, less what `looks` independent columns already account for."""
        return self.steady + np.maximum(self.fresh / frames - 1 / looks, 0.0)


def error_terms(
    users: Floats, noise_var: float, model: StreamModel, looks: Floats, frames: Floats
) -> tuple[Floats, Floats, Floats]:
    """var S, cov(S, D) and var D, for `frames` frames that hold `looks` independent columns."""
    alpha, cosine_variance = model.alpha, model.cosine_variance
    power = users + noise_var
    in_phase = users * (users * alpha * alpha + cosine_variance)
    quadrature = users * max(1 - alpha * alpha - cosine_variance, 0.0)
    var_s = (power * power + in_phase + quadrature) / (2 * looks)
    var_c = (power * power + in_phase - quadrature) / (2 * looks) + users * cosine_variance / frames
    cov_sc = power * users * alpha / looks
    var_d = var_c - 2 * alpha * cov_sc + alpha * alpha * var_s
    return var_s, cov_sc - alpha * var_s, np.maximum(var_d, 1e-12 * var_s)


def trust(model: StreamModel, frames: Floats) -> Floats:
    """How much of the correction to apply to a mean over `frames`: from 0, Eig-sum, towards 1."""
    needed = LEARNED_PER_AVERAGED_FRAME * frames + WARM_UP_FRAMES
    return 1 - needed / np.maximum(needed, model.frames)


def fuse(
    eig_sum: Floats,
    in_phase: Floats,
    noise_var: float,
    model: StreamModel,
    looks: Floats,
    columns: float,
    power_variance: PowerVariance,
) -> tuple[Floats, Floats]:
    """Return the unrounded count, and the variance of (count + σ²) relative to its square."""
    frames = looks / columns
    looks = looks / min(model.inflation, columns)
    share = trust(model, frames)
    residual = in_phase - model.alpha * eig_sum
    outlier_variance = (residual / OUTLIER_SIGMAS) ** 2
    count = eig_sum
    for _ in range(2):  # the gain depends on K: start from Eig-sum, and repeat once
        users = np.maximum(count, 1.0)
        var_s, cov_sd, var_d = error_terms(users, noise_var, model, looks, frames)
        gain = share * cov_sd / np.maximum(var_d, outlier_variance)
        count = eig_sum - gain * residual
    power = users + noise_var
    # No estimator beats 2·looks independent samples.
    sampling = np.maximum((var_s - gain * cov_sd) / power**2, 0.5 / looks)
    return count, sampling + users * power_variance.beyond_columns(looks, frames) / power**2


def interval(
    count: Floats, relative_variance: Floats, noise_var: float
) -> tuple[Floats, Floats, Floats]:
    """The standard deviation, and the real-valued ends of a 95% interval for K.

    The measured power is close to gamma-distributed about K + σ², so the ends come from the
    Wilson-Hilferty quantiles, and lie further above the count than below it.
    """
    power = np.maximum(count + noise_var, 0.0)
    spread = np.sqrt(relative_variance)
    centre, reach = 1 - relative_variance / 9, spread * (_Z_95 / 3)
    upper, lower = centre + reach, np.maximum(centre - reach, 0.1)
    return (
        power * spread,
        power / (upper * upper * upper) - noise_var,
        power / (lower * lower * lower) - noise_var,
    )
