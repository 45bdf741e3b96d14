"""Where a capture's pilots and quiet part are, by running the real front end over it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats
from rx_aue.datatypes import CF32
from rx_aue.frontend.batch import Lock
from rx_aue.frontend.blind_estimation.guessing import candidates
from rx_aue.frontend.chunks import Chunk
from rx_aue.frontend.correlator import TimingMetric
from rx_aue.frontend.framer import Framer
from rx_aue.frontend.framing import Framing

_FOLDED_SAMPLES, _MOST_FOLDED = 2**22, 256
_CLEAR = 12.0  # more evidence than a sequence's chance likeness to itself gives
_MOST_UNFOLDED = 2**16
_MOST_SILENCE = 1024  # more costs time, and measures nothing better


class Profile(NamedTuple):
    """The power at each position, and how much repeats in the window that starts there."""

    power: Floats
    repetition: Floats
    is_period: bool = True  # and not the capture's start


class Pilots(NamedTuple):
    """Attributes:
    framing: What would count them.
    offset: The best one, as of the stream's first period; None where any will do.
    plateau: How many positions serve as well.
    quiet: The sample times, from a frame's start, in which nobody sends.
    evidence: The log-likelihood ratio that one antenna of one frame gives for the repetition.
    """

    framing: Framing
    profile: Profile
    offset: int | None = None
    plateau: int = 0
    drift_ppm: float | None = None
    quiet: tuple[int, int] | None = None
    noise_var: float | None = None
    evidence: float = 0.0


def find_pilots(capture: Chunk, told: Framing) -> Pilots | None:
    """The clearest pilots that fit what was told; failing that, the clearest of any kind."""
    untold = Framing(sample_rate=told.sample_rate)
    for given in dict.fromkeys([dataclasses.replace(told, pilot_tag=None), untold]):
        found = _try_all(capture, given)
        bursts = [pilots for pilots in found if pilots.offset is not None]
        gapless = [pilots for pilots in found if pilots.offset is None]
        best = max(bursts, key=lambda pilots: pilots.evidence, default=None)
        # Bursts played in a loop also repeat without a gap, and a gapless pilot here and there.
        if gapless and not (best and best.evidence > _CLEAR):
            return gapless[0]
        if best:
            return best
    return None


def _try_all(capture: Chunk, told: Framing) -> list[Pilots]:
    found: list[Pilots] = []
    for framing in candidates(capture.samples, told):
        # Signature symbols make a burst repeat at every multiple of its true spacing.
        clear = (each.framing.spacing for each in found if each.evidence > _CLEAR)
        if all(framing.spacing % spacing for spacing in clear):
            found += filter(None, [_try(capture, framing)])
    return found


def plain_profile(capture: Chunk, told: Framing) -> Profile | None:
    """Where no pilots were found: over the period that was told, or the capture's start."""
    length = min(capture.times - told.spacing, _MOST_UNFOLDED)
    is_period = bool(told.period and told.period <= length)
    if length < told.extent:
        return None
    whole = (
        told
        if is_period
        else dataclasses.replace(told, period=length, pilot_tag=None, offset=0, silence=None)
    )
    folded = _fold(
        capture if is_period else Chunk(0, capture.samples[: length + told.spacing]),
        whole,
        whole.pace,
    )
    return Profile(folded[1], folded[0].repetition, is_period) if folded else None


def _try(capture: Chunk, framing: Framing) -> Pilots | None:
    lock = _lock(capture, framing) if framing.extent <= framing.pace else None
    if lock is None or (lock.position is None) != (framing.period is None):
        return None
    step = framing.pace * (1 + (lock.drift_ppm or 0) * 1e-6)
    if not (folded := _fold(capture, framing, step)):
        return None
    fold, power = folded
    if lock.position is None:
        repetition = np.full(len(fold.power), abs(fold.floor))
        return Pilots(dataclasses.replace(framing, offset=0), Profile(power, repetition))
    if (window := fold.anywhere()) is None:
        return None
    repeats = fold.repeats(fold.first_of_burst(window))
    plateau = framing.plateau(repeats.length)
    offset = round(repeats.first + plateau / 2) % len(fold.power)
    coherence = float(fold.repetition[offset] / max(fold.mean_power[offset], 1e-300))
    quiet, noise_var = _quiet_part(fold, power, offset, framing)
    if quiet:
        margin = min((quiet[1] - quiet[0]) // 4, framing.spacing // 2 + 1)
        stop = quiet[1] - margin  # the far end, as a burst's data may vary in length
        silence = max(quiet[0] + margin, stop - _MOST_SILENCE), stop
        framing = dataclasses.replace(framing, silence=silence)
    return Pilots(
        framing,
        Profile(power, fold.repetition),
        offset,
        max(round(plateau), 0) + 1,
        lock.drift_ppm,
        quiet,
        noise_var,
        -framing.pilot_length * math.log(1 - min(coherence, 0.95) ** 2),
    )


def _lock(capture: Chunk, framing: Framing) -> Lock | None:
    """The last lock that `--offset auto` had."""
    framer = Framer(framing, "", capture.samples.shape[1], CF32, warn=lambda text: None)
    step, last = max(round(64 * framing.pace), 2**12), None
    for start in range(0, min(capture.times, 64 * step), step):
        batches = framer.push(Chunk(start, capture.samples[start : start + step]))
        batches += framer.flush() if start + step >= capture.times else []
        last = next((b.lock for b in batches[::-1] if b.lock and b.lock.state == "locked"), last)
    return last


def _fold(capture: Chunk, framing: Framing, step: float) -> tuple[TimingMetric, Floats] | None:
    """Periods `step` apart from the stream's start, and each position's own power."""
    length = round(framing.pace) + framing.spacing
    first = -capture.index % step
    periods = min(int((capture.times - first - length) // step) + 1, 4096)
    if periods < 1:
        return None
    most = min(_MOST_FOLDED, max(_FOLDED_SAMPLES // (length * capture.samples.shape[1]), 4))
    chosen = np.linspace(0, periods - 1, min(periods, most)).round()
    starts = np.minimum(np.rint(first + chosen * step).astype(np.int64), capture.times - length)
    samples = capture.windows(starts, length)
    samples = samples[np.isfinite(samples).all(axis=(1, 2))]
    if not len(samples) or not (
        fold := TimingMetric.of(samples, framing.pilot_length, framing.spacing)
    ):
        return None
    samples = samples[:, : len(fold.power)] - samples.mean(axis=(0, 1), dtype=np.complex128)
    power, smoothing = np.mean(np.abs(samples) ** 2, axis=(0, 2)), framing.pilot_length // 16
    around = np.pad(power, smoothing, mode="wrap")
    return fold, np.convolve(around, np.full(2 * smoothing + 1, 1 / (2 * smoothing + 1)), "valid")


def _quiet_part(
    fold: TimingMetric, power: Floats, offset: int, framing: Framing
) -> tuple[tuple[int, int] | None, float | None]:
    """The longest run at the least power, between one frame and the next."""
    between = power.take(range(offset + framing.extent, offset + int(framing.pace)), mode="wrap")
    if not len(between):
        return None, None
    start, stop = _longest_run(between <= between.min() * (1.2 + 12 / np.sqrt(fold.periods)))
    noise_var = float(between[start:stop].mean())
    if stop - start < 4 or fold.mean_power[offset] - noise_var < 0.7 * fold.repetition[offset]:
        return None, None  # as loud as the pilots, so not quiet
    return (framing.extent + start, framing.extent + stop), noise_var


def _longest_run(flags: Flags) -> tuple[int, int]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    start, stop = edges[np.diff(edges).argmax()].tolist()
    return start, stop
