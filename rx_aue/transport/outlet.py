"""A publishing socket that knows who listens, and either drops or pushes back."""

import logging
import time
from collections.abc import Callable, Sequence

import zmq

from rx_aue.errors import RxAueError
from rx_aue.transport.delivery import Delivery
from rx_aue.transport.events import source_of
from rx_aue.transport.network import TICK_S, Endpoint, Network

log = logging.getLogger(__name__)

QUEUE_MESSAGES = 1000
PARTING_S = 0.5
"""What a subscriber still gets to take the end, when the sender has no time to wait."""
_PATIENCE_S = 2.0
_MAX_SUBSCRIPTION_BYTES = 4096
_MORE, _NOBLOCK = int(zmq.SNDMORE), int(zmq.NOBLOCK)
_send = zmq.backend.Socket.send  # skips a Python wrapper that costs twice the send itself


class Outlet:
    """An XPUB socket.

    Live, a subscriber whose queue is full misses messages and the others carry on. Lossless,
    `send` waits for a subscriber and for room, for as long as `keep_waiting` returns true;
    before the first message, it waits for `first_subscribers` of them. Only `finish` tells
    whether they took it all.

    Args:
        twins: Kinds of topic, such as k/ and active/. A subscriber to a stream under one of them
            is enough for it under all.

    Attributes:
        stalls: How often a subscriber's queue filled, and it began to miss messages.
    """

    def __init__(
        self,
        network: Network,
        endpoint: Endpoint,
        *,
        lossless: bool = False,
        queue_messages: int = QUEUE_MESSAGES,
        first_subscribers: int = 1,
        twins: tuple[bytes, ...] = (),
    ) -> None:
        self._socket = socket = network.socket(zmq.XPUB)
        socket.sndhwm, socket.maxmsgsize = queue_messages, _MAX_SUBSCRIPTION_BYTES
        socket.sndtimeo = round(TICK_S * 1000)
        socket.xpub_verbose = socket.xpub_nodrop = 1
        socket.immediate = lossless  # or a connecting socket would queue for a peer that has gone
        self._delivery = Delivery(network, socket) if lossless else None
        self.address = network.attach(socket, endpoint)
        self._lossless = lossless
        self._prefixes: tuple[bytes, ...] = ()
        self._joined: set[bytes] = set()
        self._first_subscribers, self._twins = first_subscribers, twins
        self.stalls = 0

    def _read_subscriptions(self, wait_s: float = 0.0) -> None:
        for _ in range(QUEUE_MESSAGES):
            if not self._socket.poll(round(wait_s * 1000)):
                break
            wait_s, event = 0.0, self._socket.recv(copy=False)
            prefixes, prefix = set(self._prefixes), event.bytes[1:]
            if event.bytes.startswith(b"\1"):
                prefixes.add(prefix)
                self._joined.add(prefix)
                if self._delivery:
                    self._delivery.follow(source_of(event), prefix)
            elif event.bytes.startswith(b"\0"):  # from the last subscriber to it
                prefixes.discard(prefix)
                self._joined.discard(prefix)
            self._prefixes = tuple(prefixes)
        if self._delivery:
            self._delivery.update()

    def take_joined(self) -> set[bytes]:
        """The topics subscribed to since the last call. Call it every tick."""
        self._read_subscriptions()
        joined, self._joined = self._joined, set()
        return joined

    def _has_subscribers(self, topic: bytes) -> bool:
        if self._first_subscribers == 1 and topic.startswith(self._prefixes):
            return True
        topics = [kind + topic.partition(b"/")[2] for kind in self._twins] or [topic]
        if self._first_subscribers > 1 and self._delivery:
            if self._delivery.subscribers(*topics) < self._first_subscribers:
                return False
            self._first_subscribers = 1
        return any(each.startswith(self._prefixes) for each in topics)

    def wait_for_subscriber(self, topic: bytes, keep_waiting: Callable[[], bool]) -> bool:
        self._read_subscriptions()
        waited = 0.0
        while not self._has_subscribers(topic):
            if not keep_waiting():
                return False
            if waited < _PATIENCE_S <= waited + TICK_S:
                log.info("waiting for a subscriber at %s", self.address)
            waited += TICK_S
            self._read_subscriptions(TICK_S)
        return True

    def send(self, parts: Sequence[bytes], keep_waiting: Callable[[], bool]) -> bool:
        """Returns false if it gave up waiting."""
        if not self._lossless:
            self.offer(parts)
            return True
        topic = parts[0]
        while self._has_subscribers(topic) or self.wait_for_subscriber(topic, keep_waiting):
            if self._send(parts, 0):
                return True
            if not keep_waiting():
                break
        return False

    def finish(self, timeout_s: float, keep_waiting: Callable[[], bool] = lambda: True) -> None:
        """Lossless, close, and return only if the subscribers took all that was sent.

        Raises:
            TimeoutError: One was still behind when the wait ended.
            RxAueError: One went away with messages unread, now or earlier.
        """
        if not self._delivery or self._socket.closed:
            return
        self._read_subscriptions()
        started, told = time.monotonic(), False

        def patient() -> bool:
            nonlocal told
            waited = time.monotonic() - started
            if waited > _PATIENCE_S and not told:
                told = True
                log.info("waiting for a subscriber at %s to take the end", self.address)
            return waited < PARTING_S or keep_waiting()

        if not self._delivery.finish(max(timeout_s, PARTING_S), patient):
            raise TimeoutError(f"frames were still queued at {self.address}, and may be lost")
        if self._delivery.deserters:
            raise RxAueError(f"frames were lost: a subscriber left {self.address} with some unread")

    def offer(self, parts: Sequence[bytes]) -> None:
        """Send without ever waiting. Lossless, a full queue means that it is not sent."""
        if not self._send(parts, _NOBLOCK) and not self._lossless:
            self._send_past_stall(parts)

    def _send(self, parts: Sequence[bytes], flags: int) -> bool:
        socket = self._socket
        try:
            for part in parts[:-1]:
                _send(socket, part, flags | _MORE)
            _send(socket, parts[-1], flags)
        except zmq.Again:  # only ever at the first part
            return False
        return True

    def _send_past_stall(self, parts: Sequence[bytes]) -> None:
        # A lossy send sets the full subscriber aside until it reads again, so each stall is
        # seen once. How much it then misses, only its own end can count.
        self.stalls += 1
        log.warning("a subscriber at %s has stalled, and is missing messages", self.address)
        self._socket.xpub_nodrop = 0
        self._send(parts, _NOBLOCK)
        self._socket.xpub_nodrop = 1
