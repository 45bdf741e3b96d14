"""Identifies live frames on a thread of its own, in the time that counting leaves."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

from rx_aue.chain.description import Chain
from rx_aue.chain.detecting import Detected, IdentifyingStage, Report, identify_first
from rx_aue.detection.identifier import Identified, Identifier
from rx_aue.estimation.calibration.equaliser import Equaliser
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.frame_counter import FrameCounter
from rx_aue.frontend.batch import Batch

MIN_SHARE = 0.05
"""Of one core, for identifying, however busy the counting is."""
HEADROOM = 1.5
"""Counting is left this many times what it uses, since the two threads share Python's lock."""
LOAD_WINDOW_S = 0.1
PARTING_S = 0.25  # a stop does not wait for a long search
MAX_WAIT_S = 0.05
"""Frames that have waited this long give way to newer ones."""
MAX_WAITING_BATCHES, MAX_WAITING_FRAMES = 8, 256  # these bound the memory, and the lag at the end


class SpareTime:
    """One thread for all streams. It takes their steps in turn, and rests as the load demands."""

    def __init__(self) -> None:
        self._steps: dict[Callable[[], bool], None] = {}
        self._woken, self._closed = threading.Condition(), threading.Event()
        self._error: Exception | None = None
        self._share, self._window = 1.0, (0.0, 0.0)
        self._thread = threading.Thread(target=self._run, name="identify", daemon=True)

    def wake(self, step: Callable[[], bool]) -> None:
        """Call `step` for as long as it returns true."""
        if self._error:
            raise self._error
        with self._woken:
            self._steps[step] = None
            self._woken.notify()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_error: object) -> None:
        self._closed.set()
        with self._woken:
            self._woken.notify()
        self._thread.join(PARTING_S)

    def _run(self) -> None:
        try:
            while True:
                with self._woken:
                    self._woken.wait_for(lambda: self._steps or self._closed.is_set())
                    if self._closed.is_set():
                        return
                    del self._steps[step := next(iter(self._steps))]
                started = time.thread_time()
                if step():
                    self.wake(step)
                    self._closed.wait(self._rest_after(time.thread_time() - started))
        except Exception as error:  # the receiver must not go on counting in stale units
            self._error = error

    def _rest_after(self, spent_s: float) -> float:
        now, others_s = time.monotonic(), time.process_time() - time.thread_time()
        then, others_then_s = self._window
        if now - then >= LOAD_WINDOW_S:
            load = (others_s - others_then_s) / (now - then)
            self._share, self._window = max(1 - HEADROOM * load, MIN_SHARE), (now, others_s)
        return spent_s * (1 / self._share - 1)


class _Waiting(NamedTuple):
    frames: Iterator[Batch]
    correction: Equaliser
    health: tuple[str, ...]
    since: float


class _Backlog:
    """What one run of a stream hands to the thread, and gets back. Deques need no lock."""

    def __init__(self, identifier: Identifier, searching: threading.Lock) -> None:
        self._identifier, self._searching = identifier, searching
        self.waiting: deque[_Waiting] = deque(maxlen=MAX_WAITING_BATCHES)
        self.done: deque[tuple[Detected, Identified | None]] = deque()
        self._current: _Waiting | None = None

    def step(self) -> bool:
        """Identify one frame, if there is one."""
        while True:
            current = self._current
            if current and not (self.waiting and time.monotonic() - current.since > MAX_WAIT_S):
                if frame := next(current.frames, None):
                    break
                self._current = None
            if not self.waiting:
                return False
            self._current = self.waiting.popleft()
        with self._searching:
            identified = identify_first(self._identifier, current.correction, frame)
        self.done.append((Detected.of(frame.seq, identified, current.health), identified))
        return True


class SpareTimeStage(IdentifyingStage):
    """Counts at once, in the units of the latest identification, and hands the frames on."""

    def __init__(
        self, chain: Chain, counter: FrameCounter, report: Report, spare_time: SpareTime
    ) -> None:
        self._spare_time, self._searching = spare_time, threading.Lock()
        self._has_units = chain.knows_noise and chain.settings.known_user_power is not None
        super().__init__(chain, counter, report)

    def reset(self) -> None:
        super().reset()
        self._backlog: _Backlog | None = None

    def count(self, batch: Batch) -> list[Estimates]:
        self._follow_restart(batch)
        self.collect()
        first: list[Estimates] = []
        while self._latest is None and not self._has_units:  # there is nothing to count in yet
            with self._searching:
                first += self._identify_and_count(batch.part(0, 1))
            first[-1].detections = None
            if len(batch.frames) == 1:
                return first
            batch = batch.part(1, len(batch.frames))
        parts = self._counter.count(batch)
        self._backlog = backlog = self._backlog or _Backlog(self._identifier, self._searching)
        for estimates in parts:
            assert estimates.correction
            stop = estimates.seq - batch.seq + len(estimates)
            frames = _one_by_one(batch, stop - min(len(estimates), MAX_WAITING_FRAMES), stop)
            waiting = _Waiting(frames, estimates.correction, estimates.health, time.monotonic())
            backlog.waiting.append(waiting)
        self._spare_time.wake(backlog.step)
        return first + self._flagged(parts)

    def collect(self) -> None:
        """Report what the thread has finished."""
        newest = None
        while self._backlog and self._backlog.done:
            detected, identified = self._backlog.done.popleft()
            newest = identified or newest
            self._report(detected)
        self._adopt(newest)


def _one_by_one(batch: Batch, start: int, stop: int) -> Iterator[Batch]:
    return (batch.part(at, at + 1) for at in range(start, stop))
