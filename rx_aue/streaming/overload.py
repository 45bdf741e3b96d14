"""Decides when waiting frames are too old to be worth processing."""

import logging

from rx_aue.streaming.network import TICK_S

log = logging.getLogger(__name__)

DEFAULT_MAX_LATENCY_S = 0.5
UPSTREAM_MESSAGES = 2000
"""Twice what a sender queues by default. Whoever clears that many in time is not behind."""


class Shedder:
    """Messages carry no arrival time, so their age is judged from the queue.

    The receiver is overloaded when its queue has been full for the whole latency bound, and it
    has not worked through an upstream queue's worth in that time. It then drops what it drains
    until it reaches the newest messages. Only a short queue just after real work ends the
    overload: after a drop, ZeroMQ has merely had no time to refill it.
    """

    def __init__(self, max_latency_s: float, now: float) -> None:
        self._bound = max_latency_s
        self._fresh_at = self._last_pass = now
        self._handled = 0
        self._overloaded = False
        self._shedding_since: float | None = None

    def should_shed(self, now: float, messages: int, *, backlogged: bool) -> bool:
        """Call on every pass, empty ones too."""
        last_pass, self._last_pass = self._last_pass, now
        if not backlogged:
            if self._shedding_since is None:
                self._fresh_at, self._handled, self._overloaded = now, 0, False
            self._shedding_since = None
            return False
        if not self._overloaded:
            if not self._handled:  # up to a tick of the time since the last pass was idle
                self._fresh_at = min(now, last_pass + TICK_S)
            self._handled += messages
            if now - self._fresh_at <= self._bound:
                self._handled *= self._handled < UPSTREAM_MESSAGES
                return False
            self._overloaded = True
            log.warning("more than %g s behind the input: shedding the oldest frames", self._bound)
        if self._shedding_since is None:
            self._shedding_since = now
        elif now - self._shedding_since > self._bound / 2:
            self._shedding_since = None  # a flood that cannot even be dropped still gets answers
        return self._shedding_since is not None
