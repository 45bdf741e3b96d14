"""`--silence`: each antenna's DC offset and noise variance, from a quiet part of each period.

The floor changes only at frames that are fixed by count, so batching changes nothing. It is
replaced only when it has moved, since every change starts a new batch.
"""

import math
from typing import TypeAlias

import numpy as np

from rx_aue.arrays import Floats, Samples
from rx_aue.faults import INTERFERENCE, LEVEL, Finding
from rx_aue.frontend.batch import NoiseFloor
from rx_aue.frontend.correlator import CALM, LONG_PILOT
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.sample_buffer import SampleBuffer
from rx_aue.frontend.schedule import Run
from rx_aue.frontend.windows import moments, products

FIRST_READINGS = 3  # the first floor waits for so many silences, in case traffic hits some
READINGS, UPDATE_TIMES = 8, 512  # an update has at least so many, of so many sample times in all
UPDATE_FRAMES = 64  # twice as many, where each frame's own check shows a step sooner
MEMORY_TIMES = 8192  # which know a variance to 1%
CHANGE_SIGMAS, PUBLISH_SIGMAS = 6.0, 3.0  # to forget the past; and, costing little, to update
LASTING_FRAMES = 8  # traffic in a fifth of the frames hits so many in a row once in 400,000
RESTLESS_STEPS, REST_FRAMES = 3, 128  # two may be a gain turned and back; a rest forgets them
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
_RESTLESS = Finding(
    LEVEL,
    "--silence is loud and quiet by turns, so somebody sends there at times and is taken for "
    "noise: other traffic, or a transmitter with another sample rate or period",
)
_BY_SIGN = (), (_LOUDER,), (_QUIETER,)
Label: TypeAlias = tuple[NoiseFloor | None, tuple[Finding, ...]]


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
        self._steps = 0  # large ones of the floor, with no rest between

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

    def label(self, run: Run, watched: Samples | None, buffer: SampleBuffer) -> dict[int, Label]:
        """Split a run where its floor or findings change, and give those by each part's end.

        `watched` has a window for each frame, which ends where its silence does.
        """
        labels: dict[int, Label] = {}
        done = end = 0
        while done < len(run.starts):
            count = min(len(run.starts) - done, self._next_update - self._frames)
            signs = [0] * count
            if watched is not None and self.floor:
                signs = self._compare(watched[done : done + count])
            restless = (_RESTLESS,) if self._steps >= RESTLESS_STEPS else ()
            for frame, sign in enumerate(signs) if any(signs) else [(count - 1, 0)]:
                self._unusual = self._unusual + 1 if sign else 0
                label = self.floor, self._findings or _BY_SIGN[sign] or restless
                if labels.get(end) == label:
                    del labels[end]
                labels[end := done + frame + 1] = label
                if self._unusual == LASTING_FRAMES:
                    count = frame + 1
                    break
            self._read(run._replace(starts=run.starts[done : done + count]), buffer)
            done += count
        return labels

    def _compare(self, windows: Samples) -> list[int]:
        """For each frame, 1 if its silence is far louder than the floor, or −1 if far quieter."""
        first = windows.shape[1] - self.watched
        energies = products(windows, np.array([[first, first]]), self._watched_dc).real[:, 0]
        low, high = self._usual
        if low <= energies.min() and energies.max() <= high:
            return [0] * len(windows)
        # Zeros are a dropout, and say nothing of the noise.
        signs = np.subtract(energies > high, energies < low, dtype=int)
        return list((signs * windows[:, first:].any(axis=(1, 2))).tolist())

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
            self._steps = self._steps if self._frames < REST_FRAMES else 0
            self._next_update += min(max(self._frames, READINGS), self._update_frames)
            if self._readings:
                self._learn(np.concatenate(self._readings))
            self._readings = []

    def _learn(self, readings: Samples) -> None:
        """From silences of shape (readings, times, M)."""
        length, antennas = readings.shape[1:]
        means, variances, by_part = moments(readings, min(PARTS, length))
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
        if not usable.all():
            readings, means, variances, by_part = (
                each[usable] for each in (readings, means, variances, by_part)
            )
        times, dc = len(readings) * length, means.sum(axis=0) / len(readings)
        variance = (variances + np.square(means - dc)).sum(axis=0) * (length / (times - 1))
        noise_var, dc_offset = variance[::2] + variance[1::2], dc.view(np.complex128)
        tone = _tone(readings[-2 * READINGS :], dc_offset, self._spacing, noise_var)
        self._adopt(NoiseFloor(dc_offset, noise_var, tone), times)

        uneven = times > LONG_PILOT * by_part.shape[1] and _is_uneven(by_part, times)
        if uneven:  # a carrier near DC looks so too, unless each part has its own mean taken off
            parts = np.array_split(readings, by_part.shape[1], axis=1)
            by_part = np.stack([part.var(axis=1).sum(axis=1) for part in parts], axis=1)
            uneven = _is_uneven(by_part, times)
        self._findings = (_NOT_QUIET,) if uneven else ()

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
            self._publish(self._recent)

    def _publish(self, floor: NoiseFloor) -> None:
        if self.floor:
            low, high = sorted(each.noise_var.sum() for each in (self.floor, floor))
            self._steps += bool(high > CALM * low)
        self.floor, self._published_times = floor, self._times
        if self.watched:
            usual, ratio = self.watched * float(floor.noise_var.sum()), _far(self.watched)
            self._usual = usual / ratio**2, usual * ratio
            self._watched_dc = np.tile(floor.dc_offset, (self.watched, 1))


def _far(times: float) -> float:
    """A ratio of powers that so many samples of noise never reach, even 8 times oversampled."""
    return 1.5 + 12 / math.sqrt(times)


def _is_uneven(by_part: Floats, times: int) -> bool:
    """From the power in each part of each reading, over so many sample times in all."""
    powers = np.sort(by_part.sum(axis=0))
    return bool(powers[-1] > _far(times / len(powers)) * powers[1] > 0)


def _tone(readings: Samples, dc: Samples, spacing: int, noise_var: Floats) -> Samples | None:
    """What repeats after one spacing on each antenna, if over all of them 4σ of it does."""
    if (times := min(readings.shape[1] - spacing, TONE_TIMES)) <= 0:
        return None
    pairs = len(readings) * times
    repeated = products(readings, np.array([[0, spacing]]), np.tile(dc, (times, 1))).sum() / pairs
    if not abs(repeated) > max(LEAST_TONE, 4 / math.sqrt(pairs)) * noise_var.sum():
        return None
    early, late = readings[:, :times] - dc, readings[:, spacing : spacing + times] - dc
    return np.asarray(np.einsum("ntm,ntm->m", early, late.conj()) / pairs)


def _differ(one: NoiseFloor, other: NoiseFloor, sigmas: float, variance: float) -> bool:
    """Whether any antenna's differ. `variance` is that of a mean of samples of unit power."""
    noise_var = np.maximum(one.noise_var, other.noise_var)
    limit, change = sigmas * math.sqrt(variance), one.noise_var - other.noise_var
    moved = np.abs(one.dc_offset - other.dc_offset) > limit * np.sqrt(noise_var)
    moved |= np.abs(change) > limit * noise_var
    if one.tone is not None or other.tone is not None:
        was, now = (0 if floor.tone is None else floor.tone for floor in (one, other))
        moved |= np.abs(now - was) > (LEAST_TONE + 2 * limit) * noise_var
    together = abs(change.sum()) > limit * noise_var.sum() / math.sqrt(len(change))
    return bool(together or moved.any())
