"""`--silence`: each antenna's DC offset and noise variance, from a quiet part of each period.

The floor changes only between rounds of frames, counted from the first, so batching changes
nothing. It is replaced only when it has moved, since every change starts a new batch.
"""

import bisect
import itertools
import math
import operator
from typing import NamedTuple

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.faults import LEVEL, Finding
from rx_aue.frontend.batch import NoiseFloor
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.sample_buffer import SampleBuffer
from rx_aue.frontend.schedule import Run

ROUND_FRAMES = 64
ROUND_TIMES = 512  # longer silences are not read in every period
MEMORY_TIMES = 16 * ROUND_TIMES
QUIET_ROUNDS = 8
CHANGE_SIGMAS = 6.0
PARTS, TONE_TIMES, LEAST_TONE = 8, 256, 0.1
_POSITION = operator.attrgetter("position")
_NOT_QUIET = Finding(
    LEVEL,
    "part of --silence is much louder than the rest, so somebody sends there and is taken for "
    "noise; rx-aue inspect shows the quiet part",
)


class _Quiet(NamedTuple):
    """One period's quiet part, on each antenna."""

    position: int
    mean: Samples
    variance: Floats
    by_part: Floats  # the variance of each part of it in turn, over all antennas
    start: Samples  # its first sample times, in which to look for a tone


class NoiseEstimator:
    """Attributes:
    floor: For the next frames; None until a quiet part has been seen.
    findings: What holds for them.
    frames_left: How many more frames it holds for.
    """

    def __init__(self, framing: Framing) -> None:
        assert framing.silence
        self._start, stop = framing.silence
        self._length, self._extent = stop - self._start, framing.extent
        self._spacing = framing.spacing
        self._period = 0 if framing.pilot_tag else round(framing.pace)
        self._stride = min(max(ROUND_FRAMES * self._length // ROUND_TIMES, 1), ROUND_FRAMES // 4)
        part_of = np.arange(self._length) * min(PARTS, self._length) // self._length
        self._parts = np.equal.outer(np.unique(part_of), part_of) / np.bincount(part_of)[:, None]
        self._shares = np.bincount(part_of) / self._length
        self.reset()

    def reset(self) -> None:
        self.floor: NoiseFloor | None = None
        self.findings: tuple[Finding, ...] = ()
        self.frames_left = self._frames = self._next_read = self._steady_rounds = 0
        self._backlog: list[list[_Quiet]] = []
        self._awaited: list[int] = []  # the positions of quiet parts that are not yet read
        self._seen: list[_Quiet] = []
        self._times = self._published_times = 0.0
        self._recent: NoiseFloor | None = None

    def needs_from(self, next_frame: int) -> int:
        return min(next_frame + self._start, *self._awaited[:1], next_frame)

    def resume(self) -> None:
        """Samples were lost."""
        self._awaited.clear()

    def prepare(self, start: int, tape: SampleBuffer, *, last: bool) -> bool:
        """Bring the floor up to date for the frame at `start`. False: it must wait for samples."""
        if self.frames_left:
            return True
        own = start + self._start
        first = own + self._period if own < tape.start else own
        if self.floor is None and first + self._length > tape.end and not last:
            return False
        # Earlier frames' quiet parts that end before this frame does have come, in any batching.
        latest = min(own - 1, start + self._extent - self._length)
        if self._awaited and self._awaited[0] <= latest:
            self.read(tape)
        count = bisect.bisect_right(self._seen, latest, key=_POSITION)
        seen, self._seen = self._seen[:count], self._seen[count:]
        if self.floor is None and first + self._length <= tape.end:
            seen = self._measure([first], tape)
        if seen and not self._as_before(seen):
            self._learn(seen)
        elif seen:
            self._backlog.append(seen)
            if len(self._backlog) == QUIET_ROUNDS:
                self._learn([quiet for each in self._backlog for quiet in each])
        self.frames_left = min(max(self._frames, 1), ROUND_FRAMES)
        return True

    def _as_before(self, seen: list[_Quiet]) -> bool:
        """A quick look, so that a steady floor is worked out only once in several rounds."""
        if self.floor is None or self._steady_rounds < QUIET_ROUNDS:
            return False
        count, noise_var = len(seen), self.floor.noise_var
        moved = np.abs(sum(quiet.mean for quiet in seen) / count - self.floor.dc_offset) ** 2
        change = sum(quiet.variance for quiet in seen) / (count - count / self._length) - noise_var
        limit = (CHANGE_SIGMAS - 2) ** 2 / (count * self._length) * noise_var**2
        return bool((np.maximum(moved * noise_var, change * change) <= limit).all())

    def advance(self, run: Run) -> Run:
        """The part of a run that the floor holds for. The rest's quiet parts are read ahead."""
        stop = self._frames + len(run.starts)
        while self._next_read < stop:
            start = run.base + int(run.starts[self._next_read - self._frames])
            self._awaited.append(start + self._start)
            self._next_read += self._stride if self._next_read >= 16 else 1
        run = run._replace(starts=run.starts[: self.frames_left])
        self._frames += len(run.starts)
        self.frames_left -= len(run.starts)
        return run

    def read(self, tape: SampleBuffer) -> None:
        """Measure the quiet parts that have come."""
        due = [at for at in self._awaited if at + self._length <= tape.end]
        self._awaited = self._awaited[len(due) :]
        self._seen += self._measure(due, tape)

    def _measure(self, positions: list[int], tape: SampleBuffer) -> list[_Quiet]:
        if not (positions := [at for at in positions if at >= tape.start]):
            return []
        starts = np.array([at - positions[0] for at in positions])
        quiet = tape.windows(positions[0], starts, self._length)
        values = quiet.astype(np.complex128).view(np.float64)
        with np.errstate(invalid="ignore", over="ignore"):
            means, squares = self._parts @ values, self._parts @ np.square(values)
            mean = self._shares @ means
            # About the whole's mean, since a part may be a single sample time.
            spread = squares - mean[:, np.newaxis] * (2 * means - mean[:, np.newaxis])
            variance = np.maximum(self._shares @ spread, 0)  # rounding can take it below
            by_antenna = variance[:, ::2] + variance[:, 1::2]
        heads = np.ascontiguousarray(quiet[:, : self._spacing + TONE_TIMES])
        return [*map(_Quiet, positions, mean.view(np.complex128), by_antenna, spread.sum(2), heads)]

    def _learn(self, seen: list[_Quiet]) -> None:
        self._backlog = []
        means = np.array([quiet.mean for quiet in seen])
        variances = np.array([quiet.variance for quiet in seen])
        power = variances.sum(axis=1)
        usable = np.isfinite(power)
        if (power > 0).any():  # zeros among live samples are a dropout
            usable &= power > 0
        if not usable.any():
            return
        typical = np.sort(power[usable])[usable.sum() // 2]
        usable &= power <= typical * (2 + 30 / (variances.shape[1] * self._length))  # a stray burst
        means, times = means[usable], int(usable.sum()) * self._length
        dc_offset = means.mean(axis=0)
        noise_var = np.maximum(variances[usable] + np.abs(means - dc_offset) ** 2, 0).mean(axis=0)
        heads = [quiet.start for quiet in itertools.compress(seen, usable)][-16:]
        tone = _tone(np.array(heads) - dc_offset, self._spacing, noise_var)
        latest = NoiseFloor(dc_offset, noise_var * times / (times - 1), tone)

        by_part = np.array([quiet.by_part for quiet in seen])[usable].sum(axis=0)
        # As if the antennas were one, and the noise oversampled, so that chance never does this.
        chance = 12 * math.sqrt(len(by_part) / times)
        uneven = by_part.max() > (1.5 + chance) * np.partition(by_part, 1)[1] > 0
        self.findings = (_NOT_QUIET,) if uneven and chance < 3 else ()

        recent = self._recent
        if recent is None or _differ(latest, recent, CHANGE_SIGMAS, 1 / times + 1 / self._times):
            self._recent, self._times, self._published_times = latest, times, 0.0
            self._steady_rounds = 0
        else:
            self._steady_rounds += 1
            self._times = min(self._times + times, max(MEMORY_TIMES, 2 * times))
            share = times / self._times
            self._recent = NoiseFloor(
                recent.dc_offset + share * (latest.dc_offset - recent.dc_offset),
                recent.noise_var + share * (latest.noise_var - recent.noise_var),
                _blend(recent.tone, tone, max(share, 0.25)),
            )
        if (
            self.floor is None
            or self._times >= 2 * self._published_times
            or _differ(self._recent, self.floor, 3, 2 / self._times)
        ):
            self.floor, self._published_times = self._recent, self._times


def _tone(quiet: Samples, spacing: int, noise_var: Floats) -> Samples | None:
    """What repeats after one spacing in samples of shape (periods, times, M), if enough does."""
    if (pairs := len(quiet) * (quiet.shape[1] - spacing)) <= 0:
        return None
    products = np.einsum("ntm,ntm->m", quiet[:, :-spacing], quiet[:, spacing:].conj()) / pairs
    least = max(LEAST_TONE, 4 / math.sqrt(pairs)) * noise_var.sum()
    return products if abs(products.sum()) > least else None


def _blend(old: Samples | None, new: Samples | None, share: float) -> Samples | None:
    return new if old is None or new is None else old + share * (new - old)


def _differ(one: NoiseFloor, other: NoiseFloor, sigmas: float, variance: float) -> bool:
    """Whether any antenna's differ. `variance` is that of a mean of samples of unit power."""
    noise_var = np.maximum(one.noise_var, other.noise_var)
    limit = sigmas * math.sqrt(variance)
    moved = np.abs(one.dc_offset - other.dc_offset) > limit * np.sqrt(noise_var)
    was, now = (0 * floor.dc_offset if floor.tone is None else floor.tone for floor in (one, other))
    moved |= np.abs(now - was) > (LEAST_TONE + 2 * limit) * noise_var
    change = one.noise_var - other.noise_var
    together = abs(change.mean()) > limit * noise_var.mean() / math.sqrt(len(change))
    return bool(together or moved.any() or (np.abs(change) > limit * noise_var).any())
