"""Finds out whether subscribers took all that was sent, with no help from them.

ZeroMQ's linger ends when the kernel has the bytes, and a peer whose queue is full loses the rest
once the connection closes (libzmq issue 4660). So we hold a second handle on each connection,
and at the end close only its sending half. A peer meets that end after it has read everything
before it, and hangs up. One that goes with bytes unread resets the connection instead.
"""

import contextlib
import logging
import math
import select
import socket
import sys
import threading
import time
from collections.abc import Callable

import zmq

from rx_aue.transport.events import OPENED, Events
from rx_aue.transport.network import TICK_S, Network, Socket

log = logging.getLogger(__name__)

# A reader that has taken nothing for 25 ms has stalled: that is several of the scheduler's turns.
_LOOK_MS, _STALLED_LOOKS = 5, 5


class _Peer:
    """Our own handle on a subscriber's connection, which outlives ZeroMQ's."""

    def __init__(self, descriptor: int) -> None:
        self.handle = socket.socket(fileno=socket.dup(descriptor))
        self.handle.setblocking(False)
        self.prefixes: set[bytes] = set()
        self._behind = self._closed = False
        self._watcher = None
        if sys.platform == "linux" and self.handle.family == socket.AF_UNIX:
            self._watcher = threading.Thread(target=self._watch, daemon=True)
            self._watcher.start()

    def _watch(self) -> None:
        """An ipc reset shows only once, and ZeroMQ may see it first. So watch the queue too."""
        import fcntl
        import termios

        hangup = select.poll()
        hangup.register(self.handle, 0)
        unread = stalled_looks = 0
        while not (events := hangup.poll(_LOOK_MS)) and not self._closed:
            answer = fcntl.ioctl(self.handle, termios.TIOCOUTQ, bytes(4))
            if not hangup.poll(0):  # a hang-up just before the look would have emptied the queue
                before, unread = unread, int.from_bytes(answer, sys.byteorder)
                stalled_looks = stalled_looks + 1 if unread >= max(before, 1) else 0
        reset = any(flags & select.POLLERR for _, flags in events)
        self._behind = reset or stalled_looks >= _STALLED_LOOKS

    def left_unread(self) -> bool:
        """The verdict on a peer whose hang-up ZeroMQ saw."""
        try:
            self.handle.getpeername()  # fails once TCP has been reset
        except OSError:
            return True
        if self._watcher:
            self._watcher.join(1)
        return self._behind

    def await_hangup(self, keep_waiting: Callable[[], bool]) -> bool:
        """End our half. Returns false if it gave up, and raises OSError at a reset."""
        self.handle.shutdown(socket.SHUT_WR)
        self.handle.settimeout(TICK_S)
        while keep_waiting():
            try:
                if not self.handle.recv(4096):
                    return True
            except TimeoutError as error:
                if error.errno:  # keepalive's verdict, not our tick
                    raise
        return False

    def close(self) -> None:
        self._closed = True
        if self._watcher:
            self._watcher.join()
        self.handle.close()


class Delivery:
    """Follows the subscribers of one lossless socket. Make it before that binds or connects.

    Attributes:
        deserters: How many subscribers went with messages unread.
    """

    def __init__(self, network: Network, publisher: Socket) -> None:
        self._publisher = publisher
        wanted = OPENED | zmq.EVENT_DISCONNECTED | zmq.EVENT_MONITOR_STOPPED
        self._events = Events(network, publisher, wanted)
        self._peers: dict[int, _Peer] = {}
        self._handed_over = False
        self._connections: set[int] = set()
        self.deserters = 0
        network.on_close(self._let_go)

    def follow(self, descriptor: int | None, prefix: bytes) -> None:
        """A subscription came over this connection."""
        self.update()
        if descriptor in self._connections:
            with contextlib.suppress(OSError):  # it has just gone, and its event follows
                if descriptor not in self._peers:
                    self._peers[descriptor] = _Peer(descriptor)
                self._peers[descriptor].prefixes.add(prefix)

    def subscribers(self, *topics: bytes) -> int:
        """How many to any of these are connected now, however often each has subscribed."""
        prefixes = (tuple(peer.prefixes) for peer in self._peers.values())
        return sum(any(topic.startswith(each) for topic in topics) for each in prefixes)

    def update(self, wait_s: float = 0.0) -> None:
        for event, descriptor in self._events.read(wait_s):
            if event & OPENED:
                self._connections.add(descriptor)
            elif event == zmq.EVENT_MONITOR_STOPPED:
                self._handed_over = True
            else:
                self._connections.discard(descriptor)
                if peer := self._peers.pop(descriptor, None):
                    if peer.left_unread():
                        self._note_deserter()
                    peer.close()

    def finish(self, timeout_s: float, keep_waiting: Callable[[], bool]) -> bool:
        """Close the socket, and wait until every subscriber has read to the end or gone."""
        deadline = time.monotonic() + timeout_s

        def patient() -> bool:
            return keep_waiting() and time.monotonic() < deadline

        self.update()
        if self._peers:
            # ZeroMQ drops a write that meets a full kernel buffer just as the socket closes.
            time.sleep(TICK_S / 5)
        self._publisher.close(linger=-1 if timeout_s > 2**20 else math.ceil(timeout_s + 1) * 1000)
        while self._peers and not self._handed_over:
            if not patient():
                return False
            self.update(TICK_S)
        for peer in self._peers.values():
            try:
                if not peer.await_hangup(patient):
                    return False
            except OSError:
                self._note_deserter()
        return True

    def _note_deserter(self) -> None:
        self.deserters += 1
        log.warning("a subscriber went away with messages unread, and those are lost")

    def _let_go(self) -> None:
        while self._peers:
            self._peers.popitem()[1].close()
