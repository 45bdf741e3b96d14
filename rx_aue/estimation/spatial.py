"""What long pilots' interval needs and the three sums cannot show, from a few frames' samples.

Under flat fading, one user's power has the relative variance ‖C‖²/(tr C)², for the antennas'
covariance C. Two frames have independent channels, so E|y·conj(y')|² between them is ‖C‖².

R1 − R2 shows how far the users' cross terms average out, but only if their offsets differ. Where
they do not, as on a shared reference, that comes from how alike two antennas' symbols are.
"""

import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples, squared
from rx_aue.estimation.calibration.equaliser import Equaliser

SAMPLED_FRAMES, MOST_STRIDE, MEMORY_FRAMES = 32, 64, 32768
TOLERANCE = 1.15
"""Each change of a value cuts a batch in two, so smaller ones are let pass."""
SAME_OFFSETS = 0.97  # the share of the power that repeats, above which R1 − R2 is blind
_MOST_ROWS = 16


class Spread(NamedTuple):
    """Attributes:
    fading: The relative variance of one user's received power.
    samples: How many of a symbol's samples act independently, if R1 − R2 cannot tell.
    """

    fading: float
    samples: float | None = None


class Evidence(NamedTuple):
    """A mean, and the number of frames that really stand behind it."""

    value: float = 0.0
    weight: float = 0.0

    def then(self, later: "Evidence", keep: float) -> "Evidence":
        weight = keep * self.weight + later.weight
        total = keep * self.weight * self.value + later.weight * later.value
        return Evidence(total / weight if weight else 0.0, weight)


def fading(frames: Samples, noise_var: float) -> Evidence:
    """From corrected frames of shape (frames, 2, P, M), in units of one user's power."""
    rows = frames[:, 0, :: -(-frames.shape[2] // _MOST_ROWS)]
    noise = rows.shape[2] * noise_var
    power = _energy(rows, 2) - noise
    heard = power.mean(axis=1) > noise / 2
    rows, power = rows[heard], power[heard]
    overlap = np.abs(np.einsum("ntm,ntm->nt", rows[1:], rows[:-1].conj())) ** 2
    overlap -= noise_var * (power[1:] + power[:-1] + noise)
    return _ratio(overlap.sum(axis=1), (power[1:] * power[:-1]).sum(axis=1))


def hidden_overlap(frames: Samples, noise_var: float) -> Evidence:
    """The mean |correlation|² of two users' sequences, if R1 − R2 is blind to it."""
    length, antennas = frames.shape[2:]
    users = _energy(frames, (1, 2, 3)) / frames[0].size - noise_var
    repeated = np.abs(np.einsum("ntm,ntm->n", frames[:, 0], frames[:, 1].conj())) / (
        length * antennas
    )
    heard = users > max(1.5, noise_var)
    if antennas < 2 or repeated[heard].sum() <= SAME_OFFSETS * users[heard].sum():
        return Evidence()
    half, users = antennas // 2, users[heard]
    near, far = frames[heard, 0, :, :half], frames[heard, 0, :, -half:]
    overlap = np.mean(np.abs(np.einsum("ntm,ntm->nm", near, far.conj()) / length) ** 2, axis=1)
    # Less each user with itself, and the noise.
    overlap -= users + noise_var * (2 * users + noise_var) / length
    return _ratio(overlap, users * (users - 1))


def _energy(samples: Samples, axis: int | tuple[int, ...]) -> Floats:
    return np.asarray(squared(samples).sum(axis=axis))


def _ratio(parts: Floats, wholes: Floats) -> Evidence:
    if not len(wholes) or wholes.sum() <= 0:
        return Evidence()
    weight = wholes.sum() ** 2 / (wholes @ wholes)  # so that one spike counts as one frame
    return Evidence(float(parts.sum() / wholes.sum()), float(weight))


class SpatialLearner:
    """The spread changes only between blocks counted from the start, whatever the batching."""

    def __init__(self, antennas: int, user_power: float) -> None:
        self._antennas, self.user_power = antennas, user_power
        self.spread = Spread(1 / antennas)
        self._sampled: list[Samples] = []
        self._frames, self._stride, self._frames_left = 0, 1, SAMPLED_FRAMES
        self._fading = self._overlap = Evidence()

    def push(self, frames: Samples, equaliser: Equaliser, noise_var: float) -> dict[int, Spread]:
        """Returns the spread from frame 0 on, and from wherever it changes."""
        steps, start = {0: self.spread}, 0
        while start < len(frames):
            if not self._frames_left:
                before = self.spread
                self._learn(equaliser.apply(np.concatenate(self._sampled)), noise_var)
                if self.spread != before:
                    steps[start] = self.spread
            stop = min(start + self._frames_left, len(frames))
            first = start + self._frames_left % self._stride
            if first < stop:
                self._sampled.append(frames[first : stop : self._stride].copy())
            self._frames_left -= stop - start
            start = stop
        return steps

    def _learn(self, frames: Samples, noise_var: float) -> None:
        block = SAMPLED_FRAMES * self._stride
        self._frames += block
        self._stride = min(self._frames // SAMPLED_FRAMES, MOST_STRIDE)
        self._sampled, self._frames_left = [], SAMPLED_FRAMES * self._stride
        with np.errstate(invalid="ignore", over="ignore"):
            frames = frames.astype(np.complex128) / math.sqrt(self.user_power)
            frames = frames[_energy(frames, (1, 2, 3)) < 1e60]
        if not len(frames):
            return
        noise_var, keep = noise_var / self.user_power, math.exp(-block / MEMORY_FRAMES)
        self._fading = self._fading.then(fading(frames, noise_var), keep)
        blind = hidden_overlap(frames, noise_var)
        self._overlap = self._overlap.then(blind, keep if blind.weight else 0.5)

        faded, samples = self.spread
        if self._fading.weight >= 8:
            faded = _settled(faded, min(max(self._fading.value, 1 / self._antennas), 1.0))
        if self._overlap.weight < 8:
            samples = None
        else:
            overlap = min(max(self._overlap.value, 1 / frames.shape[2]), 1.0)
            samples = _settled(samples or math.inf, 1 / overlap / (faded * self._antennas))
        self.spread = Spread(faded, samples)


def _settled(old: float, new: float) -> float:
    return old if 1 / TOLERANCE < new / old < TOLERANCE else new
