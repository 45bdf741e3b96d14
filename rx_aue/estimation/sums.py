"""The three inner products that every scheme starts from, in O(M) a frame."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.arrays import Flags, Floats, Samples
from rx_aue.errors import InputError
from rx_aue.limits import MAX_ANTENNAS, MAX_PILOT_LENGTH

MAX_FRAME_POWER = 1e90
"""Past this a frame counts as not finite. No complex64 frame reaches it."""


class ColumnCorrection(NamedTuple):
    """What to take off, and then multiply by: one value for each I and Q of a symbol."""

    offset: Floats
    scale: Floats

    @classmethod
    def of(cls, dc_offset: Samples, scale: Floats, pilot_length: int) -> "ColumnCorrection":
        rows = np.array([dc_offset, scale * (1 + 1j)], np.complex128)[:, np.newaxis]
        return cls(*rows.repeat(pilot_length, axis=1).view(np.float64).reshape(2, -1))


class PilotCorrection(NamedTuple):
    """Factors for R1, R2 and R̃ that give the sums of the same frame under the pilot [1, 1]."""

    r1: float
    r2: float
    cross: complex


def as_frames(samples: ArrayLike) -> Samples:
    """Return one frame or a batch as a C-ordered complex array of shape (frames, 2, P, M)."""
    frames = np.asarray(samples)
    shape = frames.shape
    if frames.ndim == 2:
        frames = frames[np.newaxis]
    if frames.ndim == 3:
        frames = frames[:, :, np.newaxis]
    if frames.ndim != 4 or frames.shape[1] != 2 or not all(frames.shape[2:]):
        raise InputError(
            f"frames must have shape (2, M), (frames, 2, M) or (frames, 2, P, M), not {shape}"
        )
    if frames.shape[2] > MAX_PILOT_LENGTH:
        raise InputError(
            f"pilots of {shape[2]:,} samples are past the limit of {MAX_PILOT_LENGTH:,}"
        )
    check_antennas(shape[-1])
    check_complex(frames.dtype)
    return np.ascontiguousarray(frames, np.complex64 if frames.itemsize == 8 else np.complex128)


def check_antennas(antennas: int) -> None:
    if antennas > MAX_ANTENNAS:
        raise InputError(f"{antennas:,} antennas is past the limit of {MAX_ANTENNAS:,}")


def check_complex(dtype: np.dtype[np.generic]) -> None:
    if dtype.kind != "c":
        raise InputError(
            f"the samples are real-valued ({dtype}), not complex; the schemes need I and Q"
        )


def frame_sums(frames: Samples, correction: ColumnCorrection | None = None) -> Floats:
    """R1 = ‖y1‖²/N, R2 = ‖y2‖²/N and R̃ = Σ y1·conj(y2)/N, as rows (R1, R2, Re R̃, Im R̃).

    A symbol has N = P·M columns. Sums are taken in double precision, so no complex64 frame
    overflows or underflows.
    """
    sums, columns = np.empty((len(frames), 4)), math.prod(frames.shape[2:])
    with np.errstate(invalid="ignore", over="ignore"):
        rows = frames.astype(np.complex128, copy=False).reshape(-1, 2, columns)
        if correction:
            parts = (rows.view(np.float64) - correction.offset) * correction.scale
            rows = parts.view(np.complex128)
        sums[:, :2] = _inner(rows, rows).real
        sums.view(np.complex128)[:, 1] = _inner(rows[:, 1], rows[:, 0])
        sums /= columns
    return sums


def frame_peaks(frames: Samples) -> Floats:
    """The largest magnitude of any I or Q in each frame."""
    parts = frames.view(frames.real.dtype)
    return np.asarray(np.abs(parts).max(axis=tuple(range(1, frames.ndim))), np.float64)


def _inner(conjugated: Samples, plain: Samples) -> Samples:
    if hasattr(np, "vecdot"):  # numpy 2, and more than twice as fast
        return np.asarray(np.vecdot(conjugated, plain))
    return np.asarray(np.einsum("...m,...m->...", conjugated.conj(), plain))


def valid_sums(sums: Floats) -> Flags:
    """Which frames were finite and not all zeros. Zeros mean a dead radio, not "no users"."""
    with np.errstate(invalid="ignore", over="ignore"):
        power = sums[:, 0] + sums[:, 1]
    return (power > 0) & (power < MAX_FRAME_POWER)


def pilot_correction(pilot: tuple[complex, complex]) -> PilotCorrection:
    first, second = map(complex, pilot)
    return PilotCorrection(abs(first) ** -2, abs(second) ** -2, 1 / (first * second.conjugate()))
