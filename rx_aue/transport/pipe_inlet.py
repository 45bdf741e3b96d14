"""An inlet for standard input or a FIFO."""

import logging
import math
import socket
import threading
import time
from collections.abc import Callable
from io import FileIO

from rx_aue.datatypes import Message
from rx_aue.transport.inlet import SILENCE_S, AnyInlet
from rx_aue.transport.network import TICK_S, Network

log = logging.getLogger(__name__)

QUEUE_BYTES = 16 * 2**20  # three seconds of a dongle, and a tenth of one of 20 MS/s in floats
_READ_BYTES, _DRAIN_BYTES = 2**20, 2**18
_QUIET_S = 1.0
_WARN_EVERY_S = 10.0


class PipeInlet(AnyInlet):
    """A thread keeps the pipe empty while the service works, since a radio cannot wait.

    Nothing is ever shed, because only the count of bytes says where a frame starts. When the
    queue is full, the writer waits. A message of no parts marks the end.

    Args:
        open_pipe: Called on that thread, since a FIFO opens only when it has a writer.
        bytes_per_s: The stream's pace in real time, once it is known.
        may_wait: The user has asked for the writer to be held back.
    """

    may_shed = False

    def __init__(
        self,
        network: Network,
        name: str,
        open_pipe: Callable[[], FileIO],
        bytes_per_s: Callable[[], float | None],
        *,
        may_wait: bool = False,
    ) -> None:
        super().__init__()
        self.address, self._bytes_per_s, self._may_wait = name, bytes_per_s, may_wait
        self._queue, self._changed = bytearray(), threading.Condition()
        # For a poll over several inlets: it holds one byte whenever there is something to drain.
        self._bell, self._bell_push = socket.socketpair()
        self._ringing = self._opened = self._closed = self._reported_silence = False
        self._error: Exception | None = None
        self._first_heard = self._warned_at = -math.inf
        self._received = 0
        network.on_close(self._close)
        threading.Thread(target=self._pump, args=[open_pipe], name="pipe", daemon=True).start()

    @property
    def poll_target(self) -> int:
        return self._bell.fileno()

    @property
    def connected(self) -> bool:
        return self._opened and not self._closed

    def drain(self, *, wait: bool) -> list[Message]:
        with self._changed:
            self._changed.wait_for(lambda: self._ringing, TICK_S if wait else 0)
            if not self._ringing:
                return []
            if self._error and not self._queue:
                raise self._error
            messages: list[Message] = [[self._queue[:_DRAIN_BYTES]]] if self._queue else []
            del self._queue[:_DRAIN_BYTES]
            self._changed.notify_all()
            if self._queue or self._error:
                return messages
            self._bell.recv(1)
            self._ringing, self.ended = False, self._closed
            return [*messages, []] if self.ended else messages

    def maintain(self, now: float) -> tuple[bool, bool]:
        silence = 0.0 if self._ringing or self.ended else now - self._last_heard
        if silence > SILENCE_S and not self._reported_silence:
            log.warning("nothing from %s for %.0f s", self.address, silence)
        self._reported_silence = silence > SILENCE_S
        return self.ended or silence > _QUIET_S, self.ended

    def _close(self) -> None:
        with self._changed:
            self._closed = True
            self._bell.close()
            self._bell_push.close()
            self._changed.notify_all()

    def _pump(self, open_pipe: Callable[[], FileIO]) -> None:
        try:
            with open_pipe() as pipe:
                self._opened, is_file = True, pipe.seekable()
                while not self._closed and (data := pipe.read(_READ_BYTES)):
                    self._enqueue(data, is_file)
        except Exception as error:  # for `drain` to raise
            self._error = error
        with self._changed:
            self._ring()
            self._closed = True

    def _enqueue(self, data: bytes, is_file: bool) -> None:
        if not self._received:
            self._first_heard = time.monotonic()
        self._received += len(data)
        with self._changed:
            while len(self._queue) >= QUEUE_BYTES and not self._closed:
                if not is_file:
                    self._note_full()
                self._changed.wait(_QUIET_S)
            self._queue += data
            self._last_heard = time.monotonic()
            self._ring()

    def _ring(self) -> None:
        if not self._ringing and not self._closed:
            self._bell_push.send(b"\0")
            self._ringing = True
            self._changed.notify_all()

    def _note_full(self) -> None:
        now, pace = time.monotonic(), self._bytes_per_s()
        if pace and self._received > pace * (now - self._first_heard):
            return  # ahead of real time, which no radio that loses samples can be
        self.stalls += 1
        if now - self._warned_at >= _WARN_EVERY_S:
            self._warned_at = now
            log.log(
                logging.INFO if self._may_wait and not pace else logging.WARNING,
                "%s brings samples faster than they are counted, so its writer must wait. A file "
                "loses nothing by that, but a radio overflows: lower its sample rate",
                self.address,
            )
