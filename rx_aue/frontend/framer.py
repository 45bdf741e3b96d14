"""Cuts a stream of samples into frames. No frame is built across a gap, and gaps show in `seq`."""

import itertools
from collections.abc import Callable

import numpy as np

from rx_aue.arrays import Integers, Samples
from rx_aue.datatypes import Datatype
from rx_aue.frontend.batch import Batch, Lock
from rx_aue.frontend.chunks import AnyChunk
from rx_aue.frontend.clock import Discontinuity, RadioClock
from rx_aue.frontend.framing import Framing
from rx_aue.frontend.noise_estimator import NoiseEstimator
from rx_aue.frontend.sample_buffer import SampleBuffer
from rx_aue.frontend.schedule import Periodic, Run, Schedule, Tagged
from rx_aue.frontend.synchroniser import Synchroniser
from rx_aue.limits import MAX_SEQ

MAX_CHECKED_SAMPLES = 2**20  # a given offset is checked, unless a period has more samples
_JOINED_SAMPLES = 2**15  # a smaller batch costs less to copy onto the last than to count alone


class Framer:
    """The schedule says where frames start, and the buffer holds their samples until then.

    Args:
        warn: Gets what a user should hear about the radio's tags.
        noise_var: What the noise is said to be, if anything.
        first_seq: The number of the stream's first frame.
    """

    def __init__(
        self,
        framing: Framing,
        stream: str,
        antennas: int,
        datatype: Datatype,
        *,
        warn: Callable[[str], None],
        noise_var: float | None = None,
        first_seq: int = 0,
    ) -> None:
        framing.check_fit(antennas)
        self._framing, self._stream, self._antennas = framing, stream, antennas
        self._datatype, self._warn, self._extent = datatype, warn, framing.extent
        self._stated_noise_var, self._first_seq = noise_var, first_seq
        self._noise_var: float | None = None
        self._no_samples = np.empty((0, antennas), datatype.sample)
        self._symbols = framing.spacing * np.arange(2 + framing.preamble_length)
        self._contiguous = not framing.pilot_tag and framing.pace == 2 * framing.pilot_length
        self._restart()

    def _restart(self) -> None:
        framing, antennas = self._framing, self._antennas
        checked = 2 * framing.spacing < framing.pace <= MAX_CHECKED_SAMPLES / antennas
        self._schedule: Schedule = Periodic(framing)
        if framing.pilot_tag is not None:
            self._schedule = Tagged(framing)
        elif checked or framing.offset == "auto":
            self._schedule = Synchroniser(framing, antennas, self._stated_noise_var)
        self._noise = NoiseEstimator(framing) if framing.silence else None
        self._clock = RadioClock(framing.sample_rate, self._warn, counted=framing.counts_samples)
        self._buffer = SampleBuffer(self._no_samples, 0)
        self._next_index, self._jumps = 0, -1  # the jumps that the noise estimator knows of

    @property
    def sample_rate(self) -> float | None:
        """As stated, or as the tags give it."""
        return self._clock.rate

    @property
    def lock(self) -> Lock | None:
        """Where `--offset auto` has the pilots now. None with any other framing."""
        return self._schedule.lock

    def push(self, chunk: AnyChunk) -> list[Batch]:
        """The frames that these samples complete. Nothing refers to the chunk afterwards."""
        batches = []
        if chunk.index < self._next_index:
            batches += self.flush()
            self._restart()
        self._next_index, schedule = chunk.end, self._schedule
        for start, end, discontinuity in self._clock.split(chunk):
            shift = self._clock.skipped
            if discontinuity is not Discontinuity.NONE or start + shift != self._buffer.end:
                batches += self.flush()
                self._buffer = SampleBuffer(self._no_samples, start + shift)
                schedule.resume(start + shift, slipped=discontinuity is Discontinuity.UNKNOWN_GAP)
            if self._framing.pilot_tag and isinstance(schedule, Tagged):
                marks = sorted(chunk.tagged(self._framing.pilot_tag))
                schedule.mark([mark + shift for mark in marks if start <= mark < end])
            self._buffer.borrow(chunk, start - chunk.index, end - chunk.index)
            self._noise_var = chunk.noise_var
            batches += self._cut(ended=False)
            before = self._noise.reach_back if self._noise else 0
            self._buffer.keep_from(schedule.needs_from(self._buffer) - before)
        return batches

    def flush(self) -> list[Batch]:
        """The stream has ended: give out every frame that is held."""
        return self._cut(ended=True)

    def pause(self) -> list[Batch]:
        """No samples for the moment. Frames go out if their place is given; a search goes on."""
        return self._cut(ended=self._framing.offset != "auto")

    def _cut(self, *, ended: bool) -> list[Batch]:
        schedule, buffer, noise = self._schedule, self._buffer, self._noise
        parts: list[Batch] = []
        reach = max(self._extent, noise.stop) if noise and not ended else self._extent
        with np.errstate(all="ignore"):  # samples that are not finite make invalid frames
            while True:
                run = schedule.due(buffer.start, buffer.end - reach, ended=ended)
                if run and noise and self._jumps != schedule.jumps:
                    if not noise.begin(run.base, buffer, ended=ended):
                        break
                    self._jumps = schedule.jumps
                if run and (batches := self._batches(run)):
                    parts += batches
                elif not schedule.study(buffer, ended=ended):
                    break
        return _joined(parts) if len(parts) > 1 else parts

    def _batches(self, run: Run) -> list[Batch]:
        """As many of a run's frames as the schedule accepts, split where the noise changes."""
        schedule, (frames, preambles, watched) = self._schedule, self._gather(run)
        findings, lock = schedule.findings, schedule.lock
        if not (count := schedule.accept(run, frames)):
            return []
        if run.margin:
            frames = frames[:, :, run.margin : -run.margin].copy()
            if preambles is not None:
                preambles = preambles[:, :, run.margin : -run.margin].copy()
        batches, start, run = [], 0, Run(run.seq, run.base, run.starts[:count])
        noise = self._noise
        labels = noise.label(run, watched, self._buffer) if noise else {count: (None, ())}
        for stop, (floor, in_silence) in labels.items():
            seq = (self._first_seq + run.seq + start) % (MAX_SEQ + 1)
            batch = Batch(
                self._stream,
                min(seq, MAX_SEQ + 1 - (stop - start)),
                frames[start:stop],
                self._datatype,
                noise_var=self._noise_var,
                time_ns=self._clock.time_ns(run.base + int(run.starts[start])),
                preambles=None if preambles is None else preambles[start:stop],
                floor=floor,
                lock=lock,
                findings=findings or in_silence,  # where frames are in question, so is the silence
            )
            batches.append(batch)
            start = stop
        return batches

    def _gather(self, run: Run) -> tuple[Samples, Samples | None, Samples | None]:
        """In one copy: the pilots and the symbols behind them, with margins; the silences' ends."""
        buffer, noise, starts = self._buffer, self._noise, run.starts[:, np.newaxis]
        count, symbols, margin = len(starts), len(self._symbols), run.margin or 0
        length = self._framing.pilot_length + 2 * margin
        shape = count, -1, length, self._antennas
        if self._contiguous and not margin:
            return buffer.read(run.base, run.base + 2 * length * count).reshape(shape), None, None
        offsets, watched = starts + (self._symbols - margin), None
        groups: list[Integers] = [offsets[:, :2], offsets[:, 2:]]
        if noise and noise.watched:
            wanted = starts + (noise.stop - length)
            groups.append(wanted)
            first, last = buffer.start - run.base, buffer.end - length - run.base
            if in_gap := wanted[0, 0] < first or wanted[-1, 0] > last:
                groups[2] = wanted.clip(first, last)
        windows = buffer.windows(run.base, np.concatenate(groups, axis=None), length)
        if noise and noise.watched:
            watched = windows[symbols * count :]
            watched = watched * (wanted == groups[2])[..., np.newaxis] if in_gap else watched
        preambles = windows[2 * count : symbols * count].reshape(shape) if symbols > 2 else None
        return windows[: 2 * count].reshape(shape), preambles, watched


def _joined(parts: list[Batch]) -> list[Batch]:
    """With each run of small batches that are alike made one."""

    def kind(each: tuple[int, Batch]) -> object:
        frames_before, batch = each
        alone = batch if batch.frames.size > _JOINED_SAMPLES else None
        state = batch.lock and batch.lock.state
        return batch.seq - frames_before, alone, batch.floor, batch.findings, state

    batches, counts = [], itertools.accumulate((len(part.frames) for part in parts), initial=0)
    for _, group in itertools.groupby(zip(counts, parts, strict=False), kind):
        first, *rest = alike = [batch for _, batch in group]
        if rest:
            first.frames, first.lock = np.concatenate([b.frames for b in alike]), rest[-1].lock
            behind = [batch.preambles for batch in alike if batch.preambles is not None]
            first.preambles = np.concatenate(behind) if behind else None
        batches.append(first)
    return batches
