"""`--silence`: each antenna's DC offset and noise variance, from a quiet part of each period.

The floor changes only at frames that are fixed by count, so batching changes nothing. It is
replaced only when it has moved, since every change starts a new batch.
"""

import math
from collections.abc import Iterator

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.faults import INTERFERENCE, LEVEL, Finding
from rx_aue.frontend.batch import NoiseFloor
from rx_aue.frontend.correlator import LONG_PILOT
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.sample_buffer import SampleBuffer
from rx_aue.frontend.schedule import Run

FIRST_READINGS = 3  # the first floor waits for so many silences, in case traffic hits some
READINGS, UPDATE_TIMES = 8, 512  # an update has at least so many, of so many sample times in all
UPDATE_FRAMES = 64  # twice as many, where each frame's own check shows a step sooner
MEMORY_TIMES = 8192  # which know a variance to 1%
CHANGE_SIGMAS, PUBLISH_SIGMAS = 6.0, 3.0  # to forget the past; and, costing little, to update
LASTING_FRAMES = 8  # traffic in a fifth of the frames hits so many in a row once in 400,000
PARTS = 8  # of the silence, whose powers are compared
TONE_TIMES, LEAST_TONE = 256, 0.1  # pairs to look at in a reading; the share of noise that matters
_NEAR = 2**14  # sample times, so few that they are cheap to keep

_NOT_QUIET = Finding(
    LEVEL,
    "part of --silence is much louder than the rest, so somebody sends there and is taken for "
    "noise; rx-aue inspect shows the quiet part",
)
_LOUDER = Finding(
    INTERFERENCE,
    "--silence is far louder than it was, beside this frame: other traffic, or if it lasts, a "
    "step in the noise or the gain",
)
_QUIETER = Finding(LEVEL, "--silence is far quieter than it was; the noise is measured afresh")
_BY_SIGN = (), (_LOUDER,), (_QUIETER,)


class NoiseEstimator:
    """Attributes:
    start, stop: Where a frame's silence is, from its start: before it, if it can be.
    watched: How many sample times before `stop` are checked for every frame; 0 for short pilots.
    """

    def __init__(self, framing: Framing) -> None:
        assert framing.silence
        start, stop = framing.silence
        self._period = 0 if framing.pilot_tag else round(framing.pace)
        earlier = self._period if start > 0 and self._period - start < max(start, _NEAR) else 0
        self.start, self.stop, self._length = start - earlier, stop - earlier, stop - start
        watched = min(framing.pilot_length, self._length)
        self.watched, self._spacing = watched if watched >= LONG_PILOT else 0, framing.spacing
        self.reach_back = max(-self.start, 2 * framing.spacing - self.stop, 0)
        self._update_frames = UPDATE_FRAMES * (2 if self.watched else 1)
        self._stride = self._update_frames // max(READINGS, UPDATE_TIMES // self._length) or 1
        part_of = np.arange(self._length) * min(PARTS, self._length) // self._length
        self._parts = np.equal.outer(np.unique(part_of), part_of) / np.bincount(part_of)[:, None]

    def begin(self, start: int, buffer: SampleBuffer, *, ended: bool) -> bool:
        """Start afresh, with a floor for the frame at `start`. False: it must wait for samples."""
        self.floor: NoiseFloor | None = None
        self._recent: NoiseFloor | None = None
        self._findings: tuple[Finding, ...] = ()
        self._readings: list[Samples] = []
        self._frames = self._unusual = 0
        self._next_update, self._times, self._published_times = READINGS, 0.0, 0.0
        first = start + self.start
        first += self._period if first < buffer.start else 0
        starts = self._period * np.arange(FIRST_READINGS if 0 < self._period < _NEAR else 1)
        come = starts[starts <= buffer.end - self._length - first]
        if len(come) < len(starts) and not ended:
            return False
        if len(come) and first >= buffer.start:
            self._learn(buffer.windows(first, come, self._length))
        return True

    def label(
        self, run: Run, watched: Samples | None, buffer: SampleBuffer
    ) -> Iterator[tuple[int, NoiseFloor | None, tuple[Finding, ...]]]:
        """Split a run where its floor or findings change: each part's end, and those."""
        done = 0
        while done < len(run.starts):
            count = min(len(run.starts) - done, self._next_update - self._frames)
            signs = [0] * count
            if watched is not None and self.floor:
                signs = self._compare(watched[done : done + count], self.floor)
            for frame, sign in enumerate(signs) if any(signs) else [(count - 1, 0)]:
                self._unusual = self._unusual + 1 if sign else 0
                yield done + frame + 1, self.floor, self._findings or _BY_SIGN[sign]
                if self._unusual == LASTING_FRAMES:
                    count = frame + 1
                    break
            self._read(run._replace(starts=run.starts[done : done + count]), buffer)
            done += count

    def _compare(self, watched: Samples, floor: NoiseFloor) -> list[int]:
        """For each frame, 1 if its silence is far louder than the floor, or −1 if far quieter."""
        less_dc = watched - floor.dc_offset.astype(watched.dtype)
        parts = less_dc.view(less_dc.real.dtype).reshape(len(watched), 1, -1)
        energies = (parts @ parts.swapaxes(1, 2)).ravel().tolist()
        usual, ratio = self.watched * float(floor.noise_var.sum()), _far(self.watched)
        signs = [(energy > ratio * usual) - (energy < usual / ratio**2) for energy in energies]
        # Zeros are a dropout, and say nothing of the noise.
        return [sign and sign * bool(watched[at].any()) for at, sign in enumerate(signs)]

    def _read(self, run: Run, buffer: SampleBuffer) -> None:
        """Keep some frames' silences, and learn from them when an update is due."""
        stride = min(self._stride, self._next_update // (2 * READINGS)) or 1
        starts, base = run.starts[-self._frames % stride :: stride], run.base + self.start
        self._frames += len(run.starts)
        if lasting := self._unusual == LASTING_FRAMES:
            starts, self._readings = run.starts[-1:], []
        if len(starts):
            starts = starts[
                (starts >= buffer.start - base) & (starts <= buffer.end - run.base - self.stop)
            ]
            self._readings += [buffer.windows(base, starts, self._length)] if len(starts) else []
        if lasting:
            self._frames, self._next_update, self._unusual, self._recent = 0, 0, 0, None
        if self._frames == self._next_update:
            self._next_update += min(max(self._frames, READINGS), self._update_frames)
            if self._readings:
                self._learn(np.concatenate(self._readings))
            self._readings = []

    def _learn(self, readings: Samples) -> None:
        """From silences of shape (readings, times, M)."""
        length, antennas = readings.shape[1:]
        values = readings.astype(np.complex128).view(np.float64)
        means = np.full(length, 1 / length) @ values
        spread = np.square(values - means[:, np.newaxis])
        by_part = (self._parts @ spread).sum(axis=2)
        power = by_part.mean(axis=1)
        usable = np.isfinite(power)
        live = readings[:, :PARTS].any(axis=(1, 2)) & readings[:, -PARTS:].any(axis=(1, 2))
        if live.any() or self.floor:  # zeros are a dropout, unless there never was any noise
            usable &= live
        if not usable.any():
            return
        # A stray burst is much louder than the lower quartile; short silences scatter widely.
        quartile = np.sort(power[usable])[usable.sum() // 4]
        usable &= power <= quartile * (1 + 8 / math.sqrt(length) + 60 / (antennas * length))
        times, dc = int(usable.sum()) * length, means[usable].mean(axis=0)
        variance = np.full(length, 1 / length) @ spread + np.square(means - dc)
        noise_var = variance[usable].mean(axis=0).reshape(-1, 2).sum(axis=1) * times / (times - 1)
        dc_offset, heads = dc.view(np.complex128), readings[usable, : self._spacing + TONE_TIMES]
        tone = _tone(heads[-2 * READINGS :] - dc_offset, self._spacing, noise_var)
        self._adopt(NoiseFloor(dc_offset, noise_var, tone), times)

        by_part = np.sort(by_part[usable].sum(axis=0))
        uneven = by_part[-1] > _far(times / len(by_part)) * by_part[1] > 0
        self._findings = (_NOT_QUIET,) if uneven and times > LONG_PILOT * len(by_part) else ()

    def _adopt(self, latest: NoiseFloor, times: float) -> None:
        recent = self._recent
        if recent is None or _differ(latest, recent, CHANGE_SIGMAS, 1 / times + 1 / self._times):
            self._recent, self._times, self._published_times = latest, times, 0.0
        else:
            self._times = min(self._times + times, max(MEMORY_TIMES, 2 * times))
            share, tone = times / self._times, latest.tone
            if tone is not None and recent.tone is not None:  # its phase wanders, so forget sooner
                tone = recent.tone + max(share, 0.25) * (tone - recent.tone)
            self._recent = NoiseFloor(
                recent.dc_offset + share * (latest.dc_offset - recent.dc_offset),
                recent.noise_var + share * (latest.noise_var - recent.noise_var),
                tone,
            )
        if (
            self.floor is None
            or self._times >= 2 * self._published_times
            or _differ(self._recent, self.floor, PUBLISH_SIGMAS, 2 / self._times)
        ):
            self.floor, self._published_times = self._recent, self._times


def _far(times: float) -> float:
    """A ratio of powers that so many samples of noise never reach, even 8 times oversampled."""
    return 1.5 + 12 / math.sqrt(times)


def _tone(quiet: Samples, spacing: int, noise_var: Floats) -> Samples | None:
    """What repeats after one spacing in samples of shape (periods, times, M), if 4σ of it does."""
    if (pairs := len(quiet) * (quiet.shape[1] - spacing)) <= 0:
        return None
    products = np.einsum("ntm,ntm->m", quiet[:, :-spacing], quiet[:, spacing:].conj()) / pairs
    least = max(LEAST_TONE, 4 / math.sqrt(pairs)) * noise_var.sum()
    return products if abs(products.sum()) > least else None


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
