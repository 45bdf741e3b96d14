"""Opens sockets the same careful way everywhere, and closes them without hanging."""

import contextlib
import errno
import ipaddress
import logging
import socket as sockets
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeAlias

import zmq

from rx_aue.errors import RxAueError, SettingsError
from rx_aue.stop import Stop
from rx_aue.transport.keys import Keys

log = logging.getLogger(__name__)

Socket: TypeAlias = zmq.Socket[bytes]

TICK_S = 0.05
"""No loop blocks for longer than this, so a stop or a status is never late."""


@dataclass(frozen=True)
class Endpoint:
    """Attributes:
    server: Which of the server keys belongs to it.
    plain: Never use CURVE here; stock GNU Radio blocks cannot.
    """

    address: str
    bind: bool = False
    server: int = 0
    plain: bool = False


class _AllowList:
    def __init__(self, allowed: set[bytes]) -> None:
        self._allowed = allowed

    def callback(self, _domain: str, key: bytes) -> bool:
        if key not in self._allowed:
            log.warning("refused a client whose key is not listed: %r", key.decode())
        return key in self._allowed


class Network:
    """A ZeroMQ context, its sockets, and the authenticator that CURVE needs to refuse anyone."""

    def __init__(self, keys: Keys | None = None) -> None:
        self._keys = keys
        self._context: zmq.Context[Socket] = zmq.Context()
        self._sockets: list[Socket] = []
        self._closed = False
        self._cleanup = contextlib.ExitStack()
        if keys and keys.ring.allowed:
            from zmq.auth.thread import ThreadAuthenticator  # slow to import: it brings asyncio

            authenticator = ThreadAuthenticator(self._context)
            authenticator.start()
            self._cleanup.callback(authenticator.stop)
            authenticator.configure_curve_callback("*", _AllowList(keys.ring.allowed))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    @contextlib.contextmanager
    def closed_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    def on_close(self, callback: Callable[[], None]) -> None:
        self._cleanup.callback(callback)

    def socket(self, kind: int) -> Socket:
        socket = self._context.socket(kind)
        socket.linger = 0
        # Keepalive finds a peer that lost power. ZMTP heartbeats would too, but they abort
        # the process when a subscriber's queue is full (libzmq issue 4767).
        socket.tcp_keepalive, socket.tcp_keepalive_idle = 1, 5
        socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 1, 5
        self._sockets = [*(s for s in self._sockets if not s.closed), socket]
        return socket

    def attach(self, socket: Socket, endpoint: Endpoint) -> str:
        """Bind or connect, and return the address, with any wildcard port filled in."""
        keys, address = None if endpoint.plain else self._keys, endpoint.address
        if keys:
            keys.ring.secure(socket, bind=endpoint.bind, server=endpoint.server)
        socket.ipv6 = "[" in address
        try:
            _check_port(address)
            if endpoint.bind and address.startswith("ipc://") and address != "ipc://*":
                _check_vacant(Path(address.removeprefix("ipc://")))
            (socket.bind if endpoint.bind else socket.connect)(address)
        except zmq.ZMQError as error:
            if error.errno == errno.EADDRINUSE:
                raise RxAueError(
                    f"{address} is already in use; stop what has bound it, or choose another"
                ) from None
            if error.errno in (errno.EINVAL, zmq.EPROTONOSUPPORT):
                raise SettingsError(
                    f"{address!r} is not a ZeroMQ endpoint; write it like tcp://127.0.0.1:5555"
                ) from None
            action = "bind" if endpoint.bind else "connect to"
            raise RxAueError(f"cannot {action} {address}: {error.strerror}") from None
        if not endpoint.bind:
            return address
        address = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        if not keys and (warning := exposure_warning(address)):
            log.warning("%s", warning)
        return address

    def close(self, flush_s: float = 0.0, stop: Stop | None = None) -> None:
        """Give unsent messages up to `flush_s` to leave. It is not known who reads them."""
        if self._closed:
            return
        self._closed = True
        for socket in self._sockets:
            if not socket.closed:
                socket.monitor(None, 0)  # an event with no one to read it blocks the I/O thread
                sends = flush_s and socket.type == zmq.XPUB
                socket.close(linger=-1 if sends else 0)
        self._cleanup.close()  # only now: with no authenticator, CURVE admits any key
        # term() cannot be interrupted, so it runs where it can be abandoned.
        closing = threading.Thread(target=self._context.term, daemon=True)
        closing.start()
        deadline = time.monotonic() + (flush_s or 0.5)
        while closing.is_alive() and time.monotonic() < deadline and not (stop and stop.requested):
            closing.join(TICK_S)


def _check_port(address: str) -> None:
    """libzmq wraps a port past 65535 round, and reads 55x5 as 55."""
    port = address.rpartition(":")[2]
    if (
        address.startswith("tcp://")
        and port != "*"
        and not (port.isdecimal() and int(port) < 2**16)
    ):
        raise zmq.ZMQError(errno.EINVAL)


def _check_vacant(path: Path) -> None:
    """libzmq unlinks whatever is at an ipc path. Only a socket that nobody answers may go."""
    if not path.name or not (path.exists() or path.is_symlink()):
        return
    if not path.is_socket():
        raise RxAueError(f"cannot bind ipc://{path}: it exists and is not a socket; choose another")
    with sockets.socket(sockets.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(str(path)) != errno.ECONNREFUSED:
            raise zmq.ZMQError(errno.EADDRINUSE)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


def exposure_warning(bound_address: str) -> str | None:
    """What to say about a socket that is bound here with no keys."""
    transport, _, rest = bound_address.partition("://")
    if transport != "tcp" or is_loopback(rest.rpartition(":")[0]):
        return None
    return (
        f"{bound_address} is open beyond this machine without keys, so anyone who can reach it "
        "can use it; see rx-aue keygen"
    )
