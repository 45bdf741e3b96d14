"""Decides when waiting frames are too old to be worth processing."""

import logging

from rx_aue.transport.network import TICK_S

log = logging.getLogger(__name__)

DEFAULT_MAX_LATENCY_S = 0.5
UPSTREAM_MESSAGES = 2000
"""Twice what a sender queues by default. Whoever clears that many in time is not behind."""
CAUGHT_UP_IDLE_S = 0.05
"""On a busy machine, ZeroMQ's own thread can leave the queue empty for 20 ms amid a backlog."""


class Shedder:
    """Messages carry no arrival time, so their age is judged from the queue.

    The receiver is overloaded when its queue has been full for the whole latency bound, and it
    has not worked through an upstream queue's worth in that time. It then drops each full
    queue that it drains. Dropping is quicker than ZeroMQ refills, so a short queue may be just as
    old, and only its newest message is kept. Real idleness ends the overload, or working fast
    enough again.
    """

    def __init__(self, max_latency_s: float, now: float) -> None:
        self._bound = max_latency_s
        self._last_pass = now
        self._caught_up(now)

    def _caught_up(self, now: float) -> None:
        self._since, self._processed, self._overloaded, self._idle_s = now, 0, False, 0.0
        self._shedding_since: float | None = None

    def too_old(self, now: float, waited_s: float, messages: int, *, backlogged: bool) -> int:
        """How many of a pass's messages to drop, from the oldest.

        Call on every pass, empty ones too, with the time that it spent waiting for input.
        """
        last_pass, self._last_pass = self._last_pass, now
        # A full queue only offsets the idle time, or a sender of brief bursts would never be idle.
        self._idle_s = max(self._idle_s + (last_pass - now if backlogged else waited_s), 0.0)
        if not backlogged and (not self._overloaded or self._idle_s >= CAUGHT_UP_IDLE_S):
            self._caught_up(now)
            return 0
        if not self._overloaded and not self._processed:
            self._since = min(now, last_pass + TICK_S)  # up to a tick of that time was idle
        if now - self._since > self._bound:
            if not self._overloaded:
                log.warning("over %g s behind the input: shedding the oldest frames", self._bound)
            self._since, self._processed, self._overloaded = now, 0, True

        if self._overloaded and backlogged:
            if self._shedding_since is None:
                self._shedding_since = now
            # A flood that cannot even be dropped fast enough still gets some answers.
            if now - self._shedding_since <= self._bound / 2:
                return messages
        old = 0 if backlogged else max(messages - 1, 0)
        self._shedding_since = None
        self._processed += messages - old
        if self._processed >= UPSTREAM_MESSAGES:
            self._caught_up(now)
        return old
