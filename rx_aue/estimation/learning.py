"""Learns a stream's CFO spread, common offset and antenna correlation from the three sums.

The model changes only between blocks of frames counted from the stream's start, so results do
not depend on batching. Each block is weighted by the number of frames that really contribute to
it, so one spike cannot outvote the frames around it.
"""

import math
from dataclasses import dataclass

import numpy as np

from rx_aue.arrays import Floats
from rx_aue.estimation import cfo
from rx_aue.estimation.fused import StreamModel

MOMENTS = 9
_MOMENT_ORDERS = np.array([1, 1, 2, 1, 1, 2, 2, 2, 2])  # in the unit of power
MEMORY_FRAMES = 2048
FIRST_BLOCK_FRAMES, BLOCK_FRAMES = 32, 256
MIN_BLOCK_WEIGHT = 4.0
CHANGE_SIGMAS = 5.0
NOISE_ERROR = 1.6
"""A stated noise variance may be wrong by this factor, 2 dB, with no fault."""


def accumulate(
    sums: Floats, noise_var: float, columns: float, model: StreamModel, moments: Floats
) -> None:
    """Add valid frames, given as the four rows (R1, R2, Re R̃, Im R̃), to a block's moments."""
    r1, r2, real, imag = sums
    alpha = model.alpha
    power = (r1 + r2) / 2
    in_phase = real * model.cos + imag * model.sin
    quadrature = imag * model.cos - real * model.sin
    residual = in_phase - alpha * (power - noise_var)
    # The part of D² that fading and noise explain, from the two eigen-directions' powers.
    strong, weak = (1 - alpha) * (power + in_phase), (1 + alpha) * (power - in_phase)
    sampling = strong * strong + weak * weak - 2 * (1 - alpha * alpha) * quadrature * quadrature
    # R1 − R2 ignores K's changes, and its variance is inverse to the independent columns.
    imbalance = (r1 - r2) ** 2 / 2
    determinant = r1 * r2 - real * real - imag * imag
    terms = np.empty((MOMENTS, len(power) + 1))
    terms[:, 0] = moments
    terms[:, 1:] = (
        power - noise_var,
        power,
        power * power,
        real,
        imag,
        residual * residual,
        sampling / (4 * (columns + 1)),
        imbalance,
        (determinant + imbalance) / columns,
    )
    moments[:] = np.add.accumulate(terms, axis=1)[:, -1]  # in order, unlike sum()


@dataclass(frozen=True)
class Learned:
    """What `fused` has learned from a stream.

    Attributes:
        frames: The effective number of recent frames behind these values.
        alpha: |E[exp(jω)]| of the users' offsets.
        cfo_max: The bound that would give this α under the settings' CFO model.
        common_cfo: The offset that all users share, in cycles per pilot spacing.
        effective_antennas: How many antennas act independently.
        contradicts_cfo_max: α is not what the settings say, so Eig-diff is biased.
    """

    frames: float
    alpha: float
    cfo_max: float
    common_cfo: float
    effective_antennas: float
    contradicts_cfo_max: bool

    @property
    def warning(self) -> str:
        return (
            f"the offsets look like --cfo-max {self.cfo_max:.3f} (alpha {self.alpha:.3f}), "
            "which contradicts the value given, so eig_diff is biased"
        )


class Learner:
    """Turns each block's moments into the model for the next block."""

    def __init__(self) -> None:
        self.model = StreamModel()
        self.common_cfo: float | None = None
        self.noise_per_user = 0.0  # σ² over the users' power, in the frames that gave α
        self._long_pilots, self._first_inflation = False, 1.0
        self.moments: Floats = np.zeros(MOMENTS)
        self.frames_left = self._block_frames = FIRST_BLOCK_FRAMES
        self._ratio_weight = self._ratio_sum = 0.0
        self._forget_offsets()

    def _forget_offsets(self) -> None:
        self._age = 0
        self._phasor_weight, self._phasor_sum = 0.0, 0j
        self._excess_weight = self._excess_sum = 0.0

    def expect(self, pilot_length: int, effective_samples: float | None) -> None:
        """Until they are measured, a symbol's samples may all be alike, as common sequences are."""
        self._long_pilots = pilot_length > 1
        self._first_inflation = 1.0 if effective_samples else float(pilot_length)
        if self.model.frames == 0 and self._ratio_weight < MIN_BLOCK_WEIGHT:
            self.model = self.model._replace(inflation=self._first_inflation)

    def rescale(self, factor: float) -> None:
        """The unit of power has changed within a block, so that powers read `factor` times more."""
        if factor != 1:
            self.moments *= factor**_MOMENT_ORDERS

    def advance(self, frames: int) -> None:
        """Note that `frames` more, at most `frames_left`, have gone into `moments`."""
        self.frames_left -= frames
        if not self.frames_left:
            self._learn(*self.moments.tolist())
            self.moments.fill(0)
            self._block_frames = min(max(self._age, FIRST_BLOCK_FRAMES), BLOCK_FRAMES)
            self.frames_left = self._block_frames

    def _learn(
        self,
        users: float,
        power: float,
        power_squared: float,
        real: float,
        imag: float,
        residual_squared: float,
        sampling: float,
        imbalance: float,
        expected_imbalance: float,
    ) -> None:
        self._decay()
        if expected_imbalance > 1e-9 * power_squared > 0:
            weight = power * power / power_squared
            self._ratio_weight += weight
            self._ratio_sum += weight * imbalance / expected_imbalance
        inflation = self._inflation()

        weight = users * users / power_squared if users > 0 < power_squared else 0.0
        if weight >= MIN_BLOCK_WEIGHT:
            model, self.noise_per_user = self.model, power / users - 1
            drift = real * model.cos + imag * model.sin - model.alpha * users
            if self._phasor_weight < MIN_BLOCK_WEIGHT:
                self._add_phasor(weight, complex(real, imag) / users)
            elif drift * drift > (
                CHANGE_SIGMAS**2 * residual_squared * (1 + weight / self._phasor_weight)
            ):
                self._forget_offsets()
            else:
                self._add_phasor(weight, complex(real, imag) / users)
                # D was scored against earlier blocks' α, so this includes α's own error.
                excess = (residual_squared - inflation * sampling) / users
                self._excess_weight += weight
                self._excess_sum += weight * min(max(excess, -1.0), 1.0)
        self.model = model = self._fit(inflation)
        heard = self._phasor_weight >= MIN_BLOCK_WEIGHT
        self.common_cfo = _common_cfo(model) if heard else None

    def _decay(self) -> None:
        self._age += self._block_frames
        keep = math.exp(-self._block_frames / MEMORY_FRAMES)
        self._ratio_weight *= keep
        self._ratio_sum *= keep
        self._phasor_weight *= keep
        self._phasor_sum *= keep
        self._excess_weight *= keep
        self._excess_sum *= keep

    def _add_phasor(self, weight: float, phasor: complex) -> None:
        self._phasor_weight += weight
        self._phasor_sum += weight * phasor

    def _inflation(self) -> float:
        if self._ratio_weight < MIN_BLOCK_WEIGHT:
            return self._first_inflation
        # Less two standard errors, so that chance does not widen an ideal array's intervals.
        # A long pilot's samples are never quite independent, so there it would only narrow them.
        margin = 1.0 if self._long_pilots else 1 + 2 * math.sqrt(2 / self._ratio_weight)
        return max(self._ratio_sum / self._ratio_weight / margin, 1.0)

    def _fit(self, inflation: float) -> StreamModel:
        if self._phasor_weight < MIN_BLOCK_WEIGHT:
            return StreamModel(inflation=inflation)
        length = abs(self._phasor_sum)
        direction = self._phasor_sum / length if length else 1 + 0j
        excess = self._excess_sum / self._excess_weight if self._excess_weight else 0.0
        return StreamModel(
            direction.real,
            direction.imag,
            min(length / self._phasor_weight, 1.0),
            max(excess, 0.0),
            inflation,
            self._excess_weight,
        )


def _common_cfo(model: StreamModel) -> float:
    return -math.atan2(model.sin, model.cos) / (2 * math.pi)  # R̃ turns as exp(−jω)


def describe(
    learner: Learner,
    columns: float,
    antennas: float,
    stated_alpha: float | None,
    cfo_model: cfo.CfoModel,
) -> Learned | None:
    """Put a model in users' terms, or None while it rests on too few frames."""
    if (model := learner.model).frames < FIRST_BLOCK_FRAMES:
        return None
    effective = max(min(columns / model.inflation, antennas), 1.0)
    contradicts = False
    if stated_alpha is not None and model.frames >= BLOCK_FRAMES:
        tolerance = 0.04 * abs(stated_alpha) + 3 / math.sqrt(effective * model.frames)
        tolerance += (NOISE_ERROR - 1) * learner.noise_per_user * model.alpha
        contradicts = abs(model.alpha - abs(stated_alpha)) > tolerance
    return Learned(
        frames=model.frames,
        alpha=model.alpha,
        cfo_max=cfo.cfo_max_for(model.alpha, cfo_model),
        common_cfo=_common_cfo(model),
        effective_antennas=effective,
        contradicts_cfo_max=contradicts,
    )
