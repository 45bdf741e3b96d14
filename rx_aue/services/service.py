"""What the receiver, the combiner and the live detector share: a loop, a status and a stop."""

import gc
import logging
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from rx_aue.arrays import reuse_large_blocks
from rx_aue.errors import RxAueError
from rx_aue.formats.wire.estimates import STATUS_TOPIC, encode_status
from rx_aue.formats.wire.headers import VERSION
from rx_aue.stop import Stop
from rx_aue.transport.inlet import AnyInlet
from rx_aue.transport.network import TICK_S
from rx_aue.transport.outlet import Outlet

log = logging.getLogger(__name__)

STATUS_INTERVAL_S = 1.0
_FINISHING_S = 0.25


class Service(ABC):
    """Runs `step` until stopped or every input has ended.

    Between steps, it mends inputs and publishes the status.

    Attributes:
        status: The last status published. It is replaced whole, so any thread may read it.
        on_processed: Gets the seconds from taking messages in to publishing their results.
    """

    def __init__(self, inlets: Sequence[AnyInlet], outlet: Outlet, stop: Stop) -> None:
        self._inlets, self._outlet, self._stop = inlets, outlet, stop
        self._rejected = 0
        self._give_up_at: float | None = None
        self._started = self._tick_due = self._status_due = time.monotonic()
        self.status: dict[str, Any] = {}
        self.on_processed: Callable[[float], None] | None = None

    @abstractmethod
    def _step(self) -> None:
        """Wait up to a tick for input, and handle it."""

    @abstractmethod
    def _report(self, now: float) -> dict[str, Any]:
        """The frame counters, and whatever else this service has to tell."""

    def _tick(self, now: float) -> None:
        """Housekeeping between steps."""
        for inlet in self._inlets:
            inlet.maintain(now)

    def _finish(self) -> None:
        """After the last step: hand on, or count, whatever is still held."""
        return

    def _out_of_time(self) -> bool:
        """Whether to abandon the work in hand. A stop leaves a moment to finish it."""
        if not self._stop.requested:
            return False
        self._give_up_at = self._give_up_at or time.monotonic() + _FINISHING_S
        return time.monotonic() >= self._give_up_at

    @property
    def endpoints(self) -> dict[str, str]:
        inputs = " ".join(inlet.address for inlet in self._inlets)
        return {"input": inputs, "output": self._outlet.address}

    @property
    def ended(self) -> bool:
        return all(inlet.ended for inlet in self._inlets)

    def run(self) -> None:
        gc.freeze()  # what start-up made lives for ever, and need not be scanned again
        reuse_large_blocks()
        while not self._stop.requested:
            self._step()
            if (now := time.monotonic()) >= self._tick_due:
                if self.ended:
                    break
                self._tick_due = now + TICK_S / 2
                self._tick(now)
                self._keep_going()
        self._finish()
        self._publish_status(time.monotonic())
        try:
            self._outlet.finish(math.inf, lambda: not self._stop.requested)
        except TimeoutError as error:
            log.warning("stopped while a consumer was behind: %s", error)
        except RxAueError as error:
            log.warning("%s", error)

    def _keep_going(self) -> bool:
        """Keep the status flowing, also while a lossless send waits."""
        now = time.monotonic()
        due = now >= self._status_due
        for inlet in self._inlets if due else ():
            inlet.follow_peers()
        # An answer at once tells a new subscriber that it has joined, so it need not sleep.
        if STATUS_TOPIC in self._outlet.take_joined() or due:
            self._publish_status(now)
        if due:
            self._status_due = max(self._status_due + STATUS_INTERVAL_S, now + TICK_S)
        return not self._out_of_time()

    def _reject(self, error: RxAueError, messages: int = 1) -> None:
        self._rejected += messages
        log.warning("rejected a message: %s", error)

    def _publish_status(self, now: float) -> None:
        self.status = {
            "v": VERSION,
            **self._report(now),
            "messages_rejected": self._rejected + sum(inlet.refusals for inlet in self._inlets),
            "consumer_stalls": self._outlet.stalls,
            "uptime_s": round(now - self._started, 3),
            "inputs": [
                {
                    "endpoint": inlet.address,
                    "connected": inlet.connected,
                    "silent_s": round(inlet.silent_s, 3),
                    "disconnects": inlet.disconnects,
                    "stalls": inlet.stalls,
                }
                for inlet in self._inlets
            ],
        }
        self._outlet.offer(encode_status(self.status))
