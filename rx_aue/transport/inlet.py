"""Receiving sockets that drain in bulk and mend their own connection."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TypeVar

import zmq

from rx_aue.datatypes import Bytes, Message
from rx_aue.limits import MAX_PART_BYTES, MAX_PARTS
from rx_aue.transport.events import OPENED, Events
from rx_aue.transport.network import TICK_S, Endpoint, Network, Socket

log = logging.getLogger(__name__)

QUEUE_MESSAGES = 32
"""ZeroMQ counts messages, not bytes, so a short queue is what bounds memory."""
ESTIMATES_QUEUE_MESSAGES = 256  # estimates are small
DRAIN_BYTES, DRAIN_MESSAGES = 4 * 2**20, 1024
SILENCE_S = 5.0
_REDIAL_SILENCE_S = 30.0
_RETRY_GRACE_S = 0.2
_COPY_BELOW_BYTES = 16 * 1024
_NOBLOCK, _POLLIN = int(zmq.NOBLOCK), int(zmq.POLLIN)  # plain ints: enum arithmetic is slow
_EVENTS = (
    OPENED
    | zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_DISCONNECTED
    | zmq.EVENT_CONNECT_RETRIED
)


class AnyInlet(ABC):
    """Where a service's messages come from. Call `maintain` every tick.

    Attributes:
        backlogged: The last `drain` found the queue full, so more is waiting upstream.
        disconnects: How often a working connection ended.
        refusals: How many of those ZeroMQ ended itself, over an oversize or garbled part.
        stalls: How often a pipe's writer was made to wait, and so may have lost samples.
        ended: All has been drained, and no more can come.
    """

    address: str
    may_shed = True

    def __init__(self) -> None:
        self.backlogged = self.ended = False
        self.disconnects = self.refusals = self.stalls = 0
        self._last_heard = time.monotonic()

    @property
    @abstractmethod
    def poll_target(self) -> Socket | int:
        """What is readable whenever `drain` has something."""

    @property
    @abstractmethod
    def connected(self) -> bool: ...

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._last_heard

    @abstractmethod
    def drain(self, *, wait: bool) -> list[Message]:
        """Take what is waiting, up to a budget. With `wait`, allow one tick for the first."""

    @abstractmethod
    def maintain(self, now: float) -> tuple[bool, bool]:
        """Follow the connection. Returns whether it is quiet, and whether its sender has left."""

    def follow_peers(self) -> None:
        """Bring `connected` up to date."""
        return


class Inlet(AnyInlet):
    """One SUB or PULL socket.

    Args:
        wrong_peer: What to suggest when a handshake fails, besides the keys.
    """

    _redial_ms = 100

    def __init__(
        self,
        network: Network,
        endpoint: Endpoint,
        topics: Sequence[bytes],
        *,
        pull: bool = False,
        queue_messages: int = QUEUE_MESSAGES,
        redial_on_silence: bool = True,
        wrong_peer: str = "",
    ) -> None:
        super().__init__()
        self._network, self._endpoint, self._topics, self._pull = network, endpoint, topics, pull
        self._queue_messages, self._wrong_peer = queue_messages, wrong_peer
        self._may_redial = redial_on_silence and not endpoint.bind and not pull
        self._redial_after_s = _REDIAL_SILENCE_S
        self._heard = self._reported_silence = self._disconnect_unseen = False
        self._reported_handshake = False
        self._open()

    def _open(self) -> None:
        self.socket = socket = self._network.socket(zmq.PULL if self._pull else zmq.SUB)
        socket.rcvhwm, socket.maxmsgsize = self._queue_messages, MAX_PART_BYTES
        socket.rcvtimeo, socket.reconnect_ivl = round(TICK_S * 1000), self._redial_ms
        for topic in () if self._pull else self._topics:
            socket.subscribe(topic)
        self._events = Events(self._network, socket, _EVENTS)
        self._poll_items = [(socket, _POLLIN)]
        self._peers: set[int] = set()
        self._strangers: list[int] = []  # connected, with no handshake yet
        self._handshake_failed = self._awaits_redial = False
        self._dropped_at: float | None = None
        self._was_working = False
        self.address = self._network.attach(socket, self._endpoint)

    @property
    def connected(self) -> bool:
        return bool(self._peers)

    @property
    def poll_target(self) -> Socket:
        return self.socket

    def drain(self, *, wait: bool) -> list[Message]:
        messages: list[Message] = []
        size = self._take(messages, 0, wait=wait, limit=1)
        # For a lone message, asking is quicker than failing to receive.
        if messages and self._readable():
            size = self._take(messages, size)
        self.backlogged = self._found_full(len(messages), size)
        return messages

    def _take(
        self, messages: list[Message], size: int, *, wait: bool = False, limit: int = DRAIN_MESSAGES
    ) -> int:
        """Add to messages of `size` bytes until the queue or the budget ends. Returns the size."""
        receive, add, frame = self.socket.recv, messages.append, None
        flags = 0 if wait else _NOBLOCK
        try:
            for _ in range(limit - len(messages)):
                if size >= DRAIN_BYTES:
                    break
                frame = receive(flags, False)
                size += (length := len(frame))
                parts: list[Bytes] = [frame.bytes if length < _COPY_BELOW_BYTES else frame.buffer]
                while frame.more:
                    frame = receive(flags, False)
                    size += (length := len(frame))
                    if len(parts) <= MAX_PARTS:  # one too many is enough to be refused
                        parts.append(frame.bytes if length < _COPY_BELOW_BYTES else frame.buffer)
                add(parts)
        except zmq.Again:
            pass
        if frame is not None:
            self._note_heard(frame)
        return size

    def _note_heard(self, _last: zmq.Frame) -> None:
        self._heard = True

    def _found_full(self, messages: int, size: int) -> bool:
        return messages * 2 > self._queue_messages or (size >= DRAIN_BYTES and self._readable())

    def _readable(self, wait_ms: int = 0) -> bool:
        return bool(zmq.zmq_poll(self._poll_items, wait_ms))

    def maintain(self, now: float) -> tuple[bool, bool]:
        self.follow_peers()
        if self.connected and (self._heard or self._readable()):
            self._disconnect_unseen = False  # too late: the next sender's data has begun
        if self._heard:
            if self._reported_silence:
                log.info("%s is sending again", self.address)
            self._last_heard, self._redial_after_s = now, _REDIAL_SILENCE_S
            self._heard = self._reported_silence = False
        if self._readable():
            return False, False
        silence = now - self._last_heard
        if silence > SILENCE_S and not self._reported_silence:
            self._reported_silence = True
            state = "connected" if self.connected else "no sender is connected"
            log.warning("nothing from %s for %.0f s (%s)", self.address, silence, state)
        if self._dropped_at is not None and now - self._dropped_at > _RETRY_GRACE_S:
            # After a protocol error ZeroMQ does not retry, and a second connect() does nothing.
            if self._was_working:
                self.refusals += 1
                log.warning(
                    "rejected a message from %s: a part was past the limit of %d MiB, or was "
                    "not ZeroMQ; reconnecting",
                    self.address,
                    MAX_PART_BYTES // 2**20,
                )
            self._reopen()
        elif self._may_redial and silence > self._redial_after_s:
            self._redial_after_s *= 2  # a sender that is only slow should seldom meet a redial
            self._reopen()
        disconnected, self._disconnect_unseen = self._disconnect_unseen, False
        return disconnected or silence > 4 * TICK_S, disconnected

    def follow_peers(self) -> None:
        for event, descriptor in self._events.read():
            if event & OPENED:
                self._strangers.append(descriptor)
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._greet()
                self._reported_handshake = False
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._dropped_at, self._awaits_redial = None, True
            elif event == zmq.EVENT_DISCONNECTED:
                self._note_disconnect(descriptor)
            self._handshake_failed = event == zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL

    def _greet(self) -> None:
        # A handshake's event names no connection. It is the newest, unless that then fails.
        if self._strangers:
            self._peers.add(self._strangers.pop())

    def _note_disconnect(self, descriptor: int) -> None:
        self._dropped_at = None if self._endpoint.bind else time.monotonic()
        self._was_working = descriptor in self._peers and not self._handshake_failed
        if descriptor in self._strangers:
            self._strangers.remove(descriptor)
        elif descriptor in self._peers:
            self._peers.remove(descriptor)
            if not self._was_working:
                self._greet()
        if self._was_working:
            self._note_sender_left(descriptor)
        elif not self._reported_handshake:
            self._reported_handshake = True
            log.warning(
                "the handshake at %s failed: the keys do not match or are not allowed, or the "
                "peer is not a %s socket%s",
                self.address,
                "PUSH" if self._pull else "PUB",
                self._wrong_peer and f" ({self._wrong_peer})",
            )

    def _note_sender_left(self, descriptor: int) -> None:
        self.disconnects += 1
        self._disconnect_unseen = True
        if self._endpoint.bind:
            log.info(
                "a sender left %s: it stopped, or sent a part past the limit of %d MiB",
                self.address,
                MAX_PART_BYTES // 2**20,
            )

    def _reopen(self) -> None:
        self.socket.monitor(None, 0)
        self._events.close()
        self.socket.close()
        self._open()


InletT = TypeVar("InletT", bound=AnyInlet)


def readable_inlets(inlets: Sequence[InletT], timeout_s: float = TICK_S) -> list[InletT]:
    """Wait until any has a message, and return those that do."""
    targets = [(inlet.poll_target, _POLLIN) for inlet in inlets]
    ready = dict(zmq.zmq_poll(targets, int(timeout_s * 1000)))
    return [inlet for inlet in inlets if inlet.poll_target in ready]
