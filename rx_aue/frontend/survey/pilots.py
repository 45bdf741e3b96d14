"""Where a capture's pilots and quiet part are, by running the real front end over it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Flags, Floats
from rx_aue.datatypes import CF32
from rx_aue.frontend.batch import Lock
from rx_aue.frontend.chunks import Chunk
from rx_aue.frontend.fold import Fold
from rx_aue.frontend.framer import Framer
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.survey.guessing import candidates

_FOLDED_SAMPLES, _MOST_FOLDED = 2**22, 256
_MOST_UNFOLDED = 2**16
_MOST_SILENCE = 1024  # more costs time, and measures nothing better


class Profile(NamedTuple):
    """The power of a window at each position, and how much of it repeats."""

    power: Floats
    repetition: Floats
    is_period: bool = True  # and not the capture's start


class Pilots(NamedTuple):
    """Attributes:
    framing: What would count them.
    offset: The best one, as of the stream's first period; None where any will do.
    plateau: How many positions serve as well.
    quiet: The sample times, from a frame's start, in which nobody sends.
    """

    framing: Framing
    profile: Profile
    offset: int | None = None
    plateau: int = 0
    drift_ppm: float | None = None
    quiet: tuple[int, int] | None = None
    noise_var: float | None = None


def find_pilots(capture: Chunk, told: Framing) -> Pilots | None:
    """The clearest pilots that fit what was told; failing that, the clearest of any kind."""
    untold = Framing(sample_rate=told.sample_rate)
    for given in dict.fromkeys([dataclasses.replace(told, pilot_tag=None), untold]):
        found = []
        for framing in candidates(capture.samples, given):
            if framing.extent <= framing.pace and (pilots := _try(capture, framing)):
                if pilots.offset is None:
                    return pilots
                found.append(pilots)
        if found:
            return max(found, key=_clarity)
    return None


def plain_profile(capture: Chunk, told: Framing) -> Profile | None:
    """Where no pilots were found: over the period that was told, or the capture's start."""
    length = min(capture.times - told.spacing, _MOST_UNFOLDED)
    if told.period and told.period <= length:
        fold = _fold(capture, told, told.period)
        return Profile(fold.mean_power, fold.repetition) if fold else None
    if length < told.extent:
        return None
    start = capture.samples[np.newaxis, : length + told.spacing]
    fold = Fold.of(np.ascontiguousarray(start), told.pilot_length, told.spacing)
    return Profile(fold.mean_power, fold.repetition, is_period=False) if fold else None


def _clarity(pilots: Pilots) -> float:
    """Pilots repeat for a whole spacing, where the prefixes of data do so only for a part."""
    framing = pilots.framing
    share = min((pilots.plateau + framing.pilot_length) / framing.spacing, 1)
    window, profile = pilots.offset or 0, pilots.profile
    coherence = profile.repetition[window] / profile.power[window]
    return float(share * coherence * profile.repetition[window] * framing.pilot_length**0.5)


def _try(capture: Chunk, framing: Framing) -> Pilots | None:
    lock = _lock(capture, framing)
    if lock is None or (lock.position is None) != (framing.period is None):
        return None
    step = framing.pace * (1 + (lock.drift_ppm or 0) * 1e-6)
    fold = _fold(capture, framing, step)
    if fold is None:
        return None
    if lock.position is None:
        repetition = np.full(len(fold.power), abs(fold.floor))
        return Pilots(dataclasses.replace(framing, offset=0), Profile(fold.mean_power, repetition))
    if (window := fold.anywhere()) is None:
        return None
    repeats = fold.repeats(fold.first_of_burst(window))
    plateau = framing.plateau(repeats.length)
    offset = round(repeats.first + plateau / 2) % len(fold.power)
    quiet, noise_var = _quiet_part(fold, offset, framing)
    if quiet:
        margin = min((quiet[1] - quiet[0]) // 4, framing.spacing // 2 + 1)
        stop = quiet[1] - margin  # the far end, as a burst's data may vary in length
        silence = max(quiet[0] + margin, stop - _MOST_SILENCE), stop
        framing = dataclasses.replace(framing, silence=silence)
    return Pilots(
        framing,
        Profile(fold.mean_power, fold.repetition),
        offset,
        max(round(plateau), 0) + 1,
        lock.drift_ppm,
        quiet,
        noise_var,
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


def _fold(capture: Chunk, framing: Framing, step: float) -> Fold | None:
    """Periods `step` apart from the stream's start, spread over what `_lock` has seen."""
    length = round(framing.pace) + framing.spacing
    first = -capture.index % step
    periods = min(int((capture.times - first - length) // step) + 1, 4096)
    if periods < 1:
        return None
    most = min(_MOST_FOLDED, max(_FOLDED_SAMPLES // (length * capture.samples.shape[1]), 4))
    chosen = np.linspace(0, periods - 1, min(periods, most)).round()
    starts = np.minimum(np.rint(first + chosen * step).astype(np.int64), capture.times - length)
    return Fold.of(capture.windows(starts, length), framing.pilot_length, framing.spacing)


def _quiet_part(
    fold: Fold, offset: int, framing: Framing
) -> tuple[tuple[int, int] | None, float | None]:
    """The longest run of windows at the least power, between one frame and the next."""
    between = np.arange(framing.extent, int(framing.pace) - framing.extent + 1)
    if not len(between):
        return None, None
    power = fold.mean_power[(offset + between) % len(fold.power)]
    least = float(np.quantile(power, 0.1))
    start, stop = _longest_run(power <= least * (1.1 + 6 / np.sqrt(fold.periods)))
    noise_var = float(power[start:stop].mean())
    # Each power is of a window and of the one a spacing later.
    quiet = int(between[start]), int(between[stop - 1]) + framing.extent
    heard = fold.mean_power[offset] - noise_var > 0.7 * fold.repetition[offset]
    return (quiet, noise_var) if heard and quiet[1] - quiet[0] >= 4 else (None, None)


def _longest_run(flags: Flags) -> tuple[int, int]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    start, stop = edges[np.diff(edges).argmax()].tolist()
    return start, stop
