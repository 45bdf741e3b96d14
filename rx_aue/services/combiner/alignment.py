"""Lines up several radio heads' estimates of one stream by frame number. No sockets."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rx_aue.estimation.estimates import Estimates

MAX_SKEW_FRAMES = 2**16
"""Frame numbers further apart than this are taken to count different things."""
MAX_HELD_FRAMES, MAX_HELD_MESSAGES = 2**18, 2**13
_ALIVE_S = 2.0


class Run(NamedTuple):
    """One message from a head, holding the frames numbered seq to end − 1."""

    seq: int
    end: int
    arrived_at: float
    estimates: Estimates


class Aligned(NamedTuple):
    """Frames that the same heads have. Each run covers them all, and perhaps more."""

    seq: int
    frames: int
    runs: list[Run]
    restart: bool


@dataclass(eq=False)
class _Head:
    index: int
    held: deque[Run] = field(default_factory=deque)
    strays: list[Run] = field(default_factory=list)  # far from the cursor, or after a restart
    end: int | None = None
    antennas: int = 0
    heard_at: float = -float("inf")
    in_step: bool = False
    awaited: bool = True  # false from a missed deadline until it is heard in step again


class Aligner:
    """Releases each frame when every awaited head has passed it, or at its deadline.

    The cursor is the next frame to release. A head whose numbers leave the cursor is set aside;
    the cursor follows it only if such heads hold more antennas than the live ones still in step,
    as when all of them restart.

    Args:
        report: Gets a head's index, what is wrong with it, and how many frames that cost.
    """

    def __init__(
        self, heads: int, deadline_s: float, report: Callable[[int, str, int], None]
    ) -> None:
        self._heads = [_Head(index) for index in range(heads)]
        self._deadline_s, self._report = deadline_s, report
        self._cursor: int | None = None
        self._restarted = False

    @property
    def missing(self) -> list[int]:
        """The heads that frames are released without, until they are heard in step again."""
        return [head.index for head in self._heads if not head.awaited]

    def antennas_before(self, index: int) -> int:
        return _antennas(self._heads[:index])

    def add(self, index: int, estimates: Estimates, now: float) -> None:
        head, cursor = self._heads[index], self._cursor
        run = Run(estimates.seq, estimates.seq + len(estimates), now, estimates)
        went_back = head.end is not None and run.seq < head.end
        continues = head.in_step and run.seq == head.end
        head.end, head.antennas, head.heard_at = run.end, estimates.antennas, now
        if went_back and head.strays:
            self._drop_strays(head)
        if cursor is None or went_back or head.strays:
            head.in_step = False
        elif run.end <= cursor:
            head.in_step = cursor - run.end <= MAX_SKEW_FRAMES
        else:
            head.in_step = continues or run.seq - cursor <= MAX_SKEW_FRAMES
        if cursor is None or not head.in_step:
            head.strays.append(run)
            return
        head.awaited = True
        if (late := min(run.end, cursor) - run.seq) > 0:
            problem = f"is late: its frame {run.seq} came when the others were at {cursor}"
            self._report(index, problem, late)
        if run.end > cursor:
            head.held.append(run)

    def release(self, now: float) -> Iterator[Aligned]:
        """Call after `add`, and every tick."""
        yield from self._release_held(now)
        astray = [head for head in self._heads if head.strays]
        if any(self._overdue(head.strays, now) for head in astray) or self._unanimous(astray, now):
            yield from self._settle(astray, now)

    def _unanimous(self, astray: list[_Head], now: float) -> bool:
        """Every awaited head has moved to one place, so there is nothing to wait for."""
        return (
            bool(astray)
            and all(head.strays or not head.awaited for head in self._heads)
            and self._near(astray[0], astray) == astray
            and self._outvote(astray, now)
        )

    def _overdue(self, runs: Sequence[Run], now: float) -> bool:
        return bool(runs) and (
            now - runs[0].arrived_at >= self._deadline_s
            or len(runs) > MAX_HELD_MESSAGES
            or runs[-1].end - runs[0].end > MAX_HELD_FRAMES
        )

    @staticmethod
    def _near(head: _Head, astray: list[_Head]) -> list[_Head]:
        return [h for h in astray if abs(h.strays[0].seq - head.strays[0].seq) <= MAX_SKEW_FRAMES]

    def _outvote(self, group: list[_Head], now: float) -> bool:
        alive_since = now - self._deadline_s - _ALIVE_S
        return _antennas(group) > _antennas(
            [head for head in self._heads if head.in_step and head.heard_at > alive_since]
        )

    def _settle(self, astray: list[_Head], now: float) -> Iterator[Aligned]:
        group = max((self._near(head, astray) for head in astray), key=_antennas)
        if self._outvote(group, now):
            yield from self._release_held(float("inf"))
            start = min(head.strays[0].seq for head in group)
            self._restarted = self._cursor is not None and start < self._cursor
            self._cursor = start
            for head in self._heads:
                head.in_step = head.awaited = head in group
                if head.in_step:
                    head.held.extend(head.strays)
                    head.strays.clear()
                elif not head.strays:
                    self._report(head.index, "has sent nothing in step with the others", 0)
        for head in astray:
            if head.strays:
                self._drop_strays(head)
        yield from self._release_held(now)

    def _drop_strays(self, head: _Head) -> None:
        problem = (
            f"has frame numbers far from the others': {head.strays[0].seq}, against {self._cursor}"
        )
        self._report(head.index, problem, sum(run.end - run.seq for run in head.strays))
        head.strays.clear()
        head.awaited = False

    def _release_held(self, now: float) -> Iterator[Aligned]:
        while self._cursor is not None and (holding := [h for h in self._heads if h.held]):
            start = max(self._cursor, min(head.held[0].seq for head in holding))
            runs = [head.held[0] for head in holding if head.held[0].seq <= start]
            if missing := [h for h in self._heads if h.awaited and not h.held]:
                if not any(self._overdue(head.held, now) for head in holding):
                    return
                for head in missing:
                    head.awaited = False
                    self._report(head.index, "missed the deadline", 0)
            end = min(h.held[0].end if h.held[0].seq <= start else h.held[0].seq for h in holding)
            self._cursor, restart, self._restarted = end, self._restarted, False
            for head in holding:
                if head.held[0].end <= end:
                    head.held.popleft()
            yield Aligned(start, end - start, runs, restart)


def _antennas(heads: list[_Head]) -> int:
    return sum(head.antennas for head in heads)
