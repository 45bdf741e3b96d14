"""Receiving sockets that drain in bulk and mend their own connection."""

import itertools
import logging
import time
from collections.abc import Sequence

import zmq
from zmq.utils.monitor import recv_monitor_message

from rx_aue.datatypes import Bytes, Message
from rx_aue.limits import MAX_PART_BYTES, MAX_PARTS
from rx_aue.transport.network import TICK_S, Endpoint, Network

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
_EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
_monitor_numbers = itertools.count()


class Inlet:
    """One SUB or PULL socket. Call `maintain` every tick.

    Attributes:
        backlogged: The last `drain` found the queue full, so more is waiting upstream.
        disconnects: How often a working connection ended.
        refusals: How many of those ZeroMQ ended itself, over an oversize or garbled part.
    """

    def __init__(
        self,
        network: Network,
        endpoint: Endpoint,
        topics: Sequence[bytes],
        *,
        pull: bool = False,
        queue_messages: int = QUEUE_MESSAGES,
        redial_on_silence: bool = True,
    ) -> None:
        self._network, self._endpoint, self._topics, self._pull = network, endpoint, topics, pull
        self._queue_messages = queue_messages
        self._may_redial = redial_on_silence and not endpoint.bind and not pull
        self._redial_after_s = _REDIAL_SILENCE_S
        self.backlogged = False
        self.disconnects = self.refusals = 0
        self._heard = self._reported_silence = self._disconnect_unseen = False
        self._reported_handshake = False
        self._last_heard = time.monotonic()
        self._open()

    def _open(self) -> None:
        self.socket = socket = self._network.socket(zmq.PULL if self._pull else zmq.SUB)
        socket.rcvhwm, socket.maxmsgsize = self._queue_messages, MAX_PART_BYTES
        socket.rcvtimeo = round(TICK_S * 1000)
        for topic in () if self._pull else self._topics:
            socket.subscribe(topic)
        monitor_address = f"inproc://monitor-{next(_monitor_numbers)}"
        socket.monitor(monitor_address, _EVENTS)
        self._monitor = self._network.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0  # a full monitor would block ZeroMQ's I/O thread
        self._monitor.connect(monitor_address)
        self._poll_items = [(socket, _POLLIN)]
        self._peers = 0
        self._dropped_at: float | None = None
        self._was_working = False
        self.address = self._network.attach(socket, self._endpoint)

    @property
    def connected(self) -> bool:
        return self._peers > 0

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._last_heard

    def drain(self, *, wait: bool) -> list[Message]:
        """Take what is waiting, up to a budget. With `wait`, allow one tick for the first."""
        receive, flags = self.socket.recv, 0 if wait else _NOBLOCK
        messages: list[Message] = []
        size = 0
        try:
            while size < DRAIN_BYTES and len(messages) < DRAIN_MESSAGES:
                parts: list[Bytes] = []
                more = True
                while more:
                    frame = receive(flags, False)
                    length, more = len(frame), frame.more
                    size += length
                    if len(parts) <= MAX_PARTS:  # one too many is enough to be refused
                        parts.append(frame.bytes if length < _COPY_BELOW_BYTES else frame.buffer)
                messages.append(parts)
                flags = _NOBLOCK
                # For a lone message, asking is quicker than failing to receive.
                if len(messages) == 1 and not self._readable():
                    break
        except zmq.Again:
            pass
        self._heard = self._heard or bool(messages)
        self.backlogged = len(messages) * 2 > self._queue_messages or (
            size >= DRAIN_BYTES and self._readable()
        )
        return messages

    def _readable(self) -> bool:
        return bool(zmq.zmq_poll(self._poll_items, 0))

    def maintain(self, now: float) -> tuple[bool, bool]:
        """Follow the connection. Returns whether it is quiet, and newly so after a disconnect."""
        self._read_events(now)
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

    def _read_events(self, now: float) -> None:
        while self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._peers += 1
                self._reported_handshake = False
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._dropped_at = None
            else:
                self._note_disconnect(now)

    def _note_disconnect(self, now: float) -> None:
        self._was_working = self.connected
        self._dropped_at = None if self._endpoint.bind else now
        if not self._was_working:
            if self._reported_handshake:
                return
            self._reported_handshake = True
            log.warning(
                "the handshake at %s failed: the keys do not match or are not allowed, or the "
                "peer is not a %s socket",
                self.address,
                "PUSH (drop --pull)" if self._pull else "PUB (for PUSH, use --pull)",
            )
            return
        self._peers -= 1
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
        self._monitor.close()
        self.socket.close()
        self._open()


def readable_inlets(inlets: Sequence[Inlet], timeout_s: float = TICK_S) -> list[Inlet]:
    """Wait until any has a message, and return those that do."""
    ready = dict(zmq.zmq_poll([(inlet.socket, _POLLIN) for inlet in inlets], int(timeout_s * 1000)))
    return [inlet for inlet in inlets if inlet.socket in ready]
