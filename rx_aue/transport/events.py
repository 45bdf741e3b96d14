"""What happens to a socket's connections, which ZeroMQ tells only to a monitor."""

import itertools
from collections.abc import Iterator

import zmq
from zmq.utils.monitor import recv_monitor_message

from rx_aue.transport.network import Network, Socket

OPENED = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
_numbers = itertools.count()


class Events:
    """Make it before the socket binds or connects."""

    def __init__(self, network: Network, socket: Socket, wanted: int) -> None:
        address = f"inproc://monitor-{next(_numbers)}"
        socket.monitor(address, wanted)
        self._monitor = network.socket(zmq.PAIR)
        self._monitor.rcvhwm = 0  # a full monitor would block ZeroMQ's I/O thread
        self._monitor.connect(address)
        self._poll_items = [(self._monitor, int(zmq.POLLIN))]

    def read(self, wait_s: float = 0.0) -> Iterator[tuple[int, int]]:
        """Each event and its value, which for a connection is its file descriptor."""
        while zmq.zmq_poll(self._poll_items, round(wait_s * 1000)):
            wait_s, message = 0.0, recv_monitor_message(self._monitor)
            yield message["event"], int(message["value"])

    def close(self) -> None:
        self._monitor.close()


def source_of(frame: zmq.Frame) -> int | None:
    """The descriptor of the connection that brought this frame."""
    try:
        return int(frame.get(zmq.SRCFD))
    except zmq.ZMQError:  # inproc, or a peer that skipped the handshake
        return None
