"""Inlets for GNU Radio's continuous streams of samples."""

import logging
import math
import time

import zmq

from rx_aue.datatypes import Message
from rx_aue.transport.events import source_of
from rx_aue.transport.inlet import DRAIN_BYTES, DRAIN_MESSAGES, Inlet

log = logging.getLogger(__name__)

SAMPLE_QUEUE_MESSAGES = 80
"""GNU Radio's messages are small. So many come while one pass is counted, and need not wait."""
_GATHER_S, _NAP_S = 0.008, 0.0006


class SampleInlet(Inlet):
    """For a continuous stream, whose messages are many and mean little apart.

    It gathers them for a few milliseconds, since each pass over a stream has a fixed cost. A
    message of no parts marks where a sender left.
    """

    _redial_ms = 10  # gr-uhd sends its only rx_time 0.1 s after its sink binds
    _sender_left = False
    _last_source: int | None = None

    def drain(self, *, wait: bool) -> list[Message]:
        messages: list[Message] = []
        self.follow_peers()
        if self._sender_left:
            return self._take_the_end(messages)
        size = self._take(messages, 0, wait=wait, limit=1)
        size = self._take(messages, size) if messages else 0
        self.backlogged, idle_s = self._found_full(len(messages), size), 0.0
        while wait and 0 < len(messages) < DRAIN_MESSAGES and size < DRAIN_BYTES:
            started, before = time.monotonic(), len(messages)
            if idle_s >= _GATHER_S or not self._readable(math.ceil((_GATHER_S - idle_s) * 1000)):
                self.backlogged = False
                break
            time.sleep(_NAP_S)  # cheaper than being woken for each message
            waited_s = time.monotonic() - started
            size = self._take(messages, size)
            if not self._found_full(len(messages) - before, size):
                idle_s += waited_s
        self.follow_peers()
        return self._take_the_end(messages) if self._sender_left else messages

    def _note_heard(self, last: zmq.Frame) -> None:
        super()._note_heard(last)
        self._last_source = source_of(last)

    def _take_the_end(self, messages: list[Message]) -> list[Message]:
        """All that a sender sent is in the queue by the time that it is seen to leave."""
        if self.connected and (messages or self._readable()):
            self._sender_left = False
            return self._mark_unknown_change(messages)
        rest: list[Message] = []
        self._take(rest, 0)
        self._sender_left = bool(rest) and self._readable()
        return messages + rest + ([] if self._sender_left else [[]])

    def _mark_unknown_change(self, messages: list[Message]) -> list[Message]:
        """The next sender's messages may have begun. Their headers will show where."""
        return messages

    def _note_sender_left(self, descriptor: int) -> None:
        super()._note_sender_left(descriptor)
        self._disconnect_unseen = False
        if not self.connected or self._last_source == descriptor:
            self._sender_left = True


class BareSampleInlet(SampleInlet):
    """For samples with no headers, where only the mark shows that a new stream starts.

    So it does not let ZeroMQ redial, but does that itself once the old stream is out of the queue.
    """

    _redial_ms = 10**9

    def maintain(self, now: float) -> tuple[bool, bool]:
        state = super().maintain(now)
        if self._awaits_redial and not self._sender_left and not self._readable():
            self._reopen()
        return state

    def _mark_unknown_change(self, messages: list[Message]) -> list[Message]:
        log.warning(
            "the sender at %s changed while messages were waiting, so it is not known where the "
            "new stream starts, and the frames may be shifted; use --tags",
            self.address,
        )
        return [*messages, []]
