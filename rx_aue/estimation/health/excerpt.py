"""The run of frames that an examination works on."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rx_aue.arrays import Flags, Floats, Samples

POOLED_EXCERPTS = 8
"""At most this many are judged together, where one alone cannot tell."""


class Measure(NamedTuple):
    """A mean over frames, and its standard error."""

    mean: float
    error: float

    @classmethod
    def of(cls, values: Floats) -> "Measure":
        mean = values.sum() / len(values)
        deviations = values - mean
        return cls(mean, math.sqrt(deviations @ deviations) / len(values))

    def above(self, limit: float, sigmas: float = 4.0) -> bool:
        return self.mean - sigmas * self.error > limit

    def below(self, limit: float, sigmas: float = 4.0) -> bool:
        return self.mean + sigmas * self.error < limit


class Sums(NamedTuple):
    """(R1 + R2)/2, (R1 − R2)/2 and R̃, for each frame."""

    power: Floats
    imbalance: Floats
    cross: Samples

    @classmethod
    def joined(cls, runs: Iterable["Sums"]) -> "Sums":
        return cls._make(map(np.concatenate, zip(*runs, strict=True)))

    @property
    def repetition(self) -> Measure:
        """|R̃|², less what chance gives on any array: at least K whatever the offsets."""
        return Measure.of(squared(self.cross) - 2 * self.imbalance**2)

    @property
    def turned(self) -> Samples:
        """R̃, turned back by the common offset."""
        return np.asarray(self.cross * np.exp(-1j * np.angle(self.cross.sum())))

    @property
    def scatter(self) -> Measure:
        """K·E[sin²ω]: how far the offsets, and not chance, throw R̃ sideways."""
        return Measure.of(self.turned.imag**2 - self.imbalance**2)


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Valid frames, equalised but not whitened, in units of one user's power.

    Attributes:
        samples: Shape (frames, 2, columns, antennas). The columns are some or all of the P.
        by_antenna: Each of shape (frames, antennas).
        noise: Each antenna's variance, if known.
        gain: What each antenna's power was divided by.
        tone: What a tone that counts as noise had added to each antenna's R̃.
    """

    samples: Samples
    by_antenna: Sums
    noise: Floats | None
    gain: Floats
    tone: Samples | None = None

    @classmethod
    def of(
        cls, samples: Samples, noise: Floats | None, gain: Floats, tone: Samples | None = None
    ) -> "Excerpt":
        parts, columns = samples.view(np.float64), samples.shape[2]
        halves = np.einsum("nspm,nspm->snm", parts, parts) / (2 * columns)
        first, second = halves[..., ::2] + halves[..., 1::2]
        cross = np.einsum("npm,npm->nm", samples[:, 0], samples[:, 1].conj()) / columns
        cross -= 0 if tone is None else tone
        return cls(samples, Sums(first + second, first - second, cross), noise, gain, tone)

    def only(self, antennas: Flags) -> "Excerpt":
        if antennas.all():
            return self
        noise = None if self.noise is None else self.noise[antennas]
        tone = None if self.tone is None else self.tone[antennas]
        return Excerpt.of(
            self.samples.compress(antennas, axis=-1), noise, self.gain[antennas], tone
        )

    def then(self, later: "Excerpt") -> "Excerpt":
        sums = Sums.joined([self.by_antenna, later.by_antenna])
        return Excerpt(
            np.concatenate([self.samples, later.samples]), sums, later.noise, later.gain, later.tone
        )

    @property
    def columns(self) -> int:
        return int(self.samples.shape[2])

    @cached_property
    def sums(self) -> Sums:
        return Sums(*(each.sum(axis=1) / each.shape[1] for each in self.by_antenna))

    @cached_property
    def power(self) -> float:
        return float(self.sums.power.mean())

    @cached_property
    def noise_var(self) -> float:
        return 0.0 if self.noise is None else float(self.noise.mean())

    @property
    def users(self) -> float:
        return self.power - self.noise_var

    @cached_property
    def per_frame(self) -> float:
        """One over the number of frames that count, since loud ones outweigh the others."""
        shares = self.sums.power / self.sums.power.sum()
        return float(shares @ shares)

    @cached_property
    def overlap(self) -> float:
        return overlap(self.rows)

    @property
    def rows(self) -> Samples:
        """One sample time of each frame."""
        return self.samples[:, 0, self.columns // 3]

    @cached_property
    def persistence(self) -> float:
        """The squared correlation of one frame with the next, which only a kept phase gives."""
        rows = self.rows / np.sqrt(squared(self.rows).sum(axis=0) + 1e-300)
        return float(abs(np.vdot(rows[1:], rows[:-1]) / rows.shape[1]) ** 2)

    def keeps_direction(self, overlap: float) -> bool:
        """Whether an overlap is well on the way from that of fresh channels to K fixed ones'."""
        antennas = self.samples.shape[3]
        return bool(antennas * overlap > 1.01 + 0.4 * (antennas - 1) / max(self.users, 2.0))


def overlap(rows: Samples) -> float:
    """How alike one frame's direction is to the next one's: from 1/M up to 1."""
    norms = squared(rows).sum(axis=1)
    alike = squared(np.einsum("nm,nm->n", rows[1:], rows[:-1].conj()))
    return float(alike.sum() / (norms[1:] @ norms[:-1] + 1e-300))


def squared(values: NDArray[Any]) -> Floats:
    return np.asarray(values.real**2 + values.imag**2)


def some(values: NDArray[Any], most: int) -> NDArray[Any]:
    """At most so many antennas, evenly spaced along the last axis."""
    return values[..., :: math.ceil(values.shape[-1] / most)]


def decibels(ratio: float) -> str:
    return f"{abs(10 * math.log10(max(ratio, 1e-30))):.0f} dB"
