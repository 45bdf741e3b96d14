"""The run of frames that the checks work on, and the measures that they share."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rx_aue.arrays import Flags, Floats, Samples, squared
from rx_aue.estimation.health import thresholds as limit


class Measure(NamedTuple):
    """A mean over frames, and its standard error."""

    mean: float
    error: float

    @classmethod
    def of(cls, values: Floats) -> "Measure":
        return cls(values.mean(), values.std() / math.sqrt(len(values)))

    def above(self, bound: float, sigmas: float = limit.STRONG) -> bool:
        return self.mean - sigmas * self.error > bound

    def below(self, bound: float, sigmas: float = limit.STRONG) -> bool:
        return self.mean + sigmas * self.error < bound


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
class Snapshot:
    """Valid frames, equalised but not whitened, in units of one user's power.

    Attributes:
        samples: Shape (frames, 2, columns, antennas). The columns are some or all of the P.
        gain: What each antenna's power was divided by.
        noise, calibrated_noise: Each antenna's variance now and in the calibration, if known.
        tone: With a measured floor only: what a tone in it adds to each antenna's R̃, or zeros.
    """

    samples: Samples
    gain: Floats
    noise: Floats | None
    calibrated_noise: Floats | None
    tone: Samples | None

    def only(self, antennas: Flags) -> "Snapshot":
        fields = self.samples, self.gain, self.noise, self.calibrated_noise, self.tone
        kept: list[Any] = [each if each is None else each.compress(antennas, -1) for each in fields]
        return self if antennas.all() else Snapshot(*kept)

    def then(self, later: "Snapshot") -> "Snapshot":
        return replace(later, samples=np.concatenate([self.samples, later.samples]))

    @property
    def columns(self) -> int:
        return int(self.samples.shape[2])

    @property
    def antennas(self) -> int:
        return int(self.samples.shape[3])

    @property
    def rows(self) -> Samples:
        """One sample time of each frame."""
        return self.samples[:, 0, self.columns // 3]

    @cached_property
    def by_antenna(self) -> Sums:
        """Each of shape (frames, antennas)."""
        samples, parts = self.samples, self.samples.view(np.float64)
        halves = np.einsum("nspm,nspm->snm", parts, parts) / (2 * self.columns)
        first, second = halves[..., ::2] + halves[..., 1::2]
        cross = np.einsum("npm,npm->nm", samples[:, 0], samples[:, 1].conj()) / self.columns
        return Sums(first + second, first - second, cross - (0 if self.tone is None else self.tone))

    @cached_property
    def sums(self) -> Sums:
        return Sums(*(each.sum(axis=1) / self.antennas for each in self.by_antenna))

    @cached_property
    def power(self) -> float:
        return float(self.sums.power.mean())

    @cached_property
    def noise_var(self) -> float:
        return 0.0 if self.noise is None else float(self.noise.mean())

    @property
    def tone_power(self) -> float:
        return 0.0 if self.tone is None else float(np.abs(self.tone).mean())

    @property
    def users(self) -> float:
        return self.power - self.noise_var

    @property
    def unrepeated(self) -> Measure:
        """The power that does not repeat, which the noise cannot exceed."""
        return Measure.of(self.sums.power - self.sums.turned.real)

    @cached_property
    def per_frame(self) -> float:
        """One over the number of frames that count, since loud ones outweigh the others."""
        return float(np.sum((self.sums.power / self.sums.power.sum()) ** 2))

    @cached_property
    def overlap(self) -> float:
        return overlap(self.rows[:, np.newaxis])

    @cached_property
    def persistence(self) -> float:
        """The squared correlation of one frame with the next, which only a kept phase gives."""
        rows = self.rows / np.sqrt(squared(self.rows).sum(axis=0) + limit.TINY)
        return float(abs(np.vdot(rows[1:], rows[:-1]) / self.antennas) ** 2)

    def keeps_direction(self, overlap: float, share: float = limit.KEPT_DIRECTION) -> bool:
        """Whether an overlap is this far on the way from fresh channels' to K fixed ones'."""
        others = self.antennas - 1
        return others > 0 and self.antennas * overlap > 1 + share * others / max(self.users, 2)


def overlap(rows: Samples) -> float:
    """How alike successive frames' directions are, from 1/M up to 1. Shape (frames, times, M)."""
    power, alike = squared(rows).sum(axis=(1, 2)), rows[1:] @ rows[:-1].conj().swapaxes(1, 2)
    return float(squared(alike).sum() / (power[1:] @ power[:-1] + limit.TINY))


def eigenvalues(symbols: Samples) -> Floats:
    """Of the symbols' Gram matrix, rising. Each fixed user lifts one or two, and noise all."""
    rows = symbols.reshape(len(symbols), -1)
    return np.asarray(np.linalg.eigvalsh(rows @ rows.conj().T / rows.shape[1]))


def some(values: NDArray[Any], most: int = limit.MOST_ANTENNAS) -> NDArray[Any]:
    """At most so many antennas, evenly spaced along the last axis."""
    return values[..., :: math.ceil(values.shape[-1] / most)]


def decibels(ratio: float) -> str:
    return f"{abs(10 * math.log10(max(ratio, limit.TINY))):.0f} dB"
