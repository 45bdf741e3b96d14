"""Typed clients for both ends of a receiver."""

import logging
import math
import operator
import time
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.datatypes import CF32, CF64, Message, find_datatype
from rx_aue.errors import InputError, RxAueError, check_integer, check_number
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.settings import MAX_POWER
from rx_aue.estimation.sums import as_frames
from rx_aue.formats.wire import headers
from rx_aue.formats.wire.estimates import (
    STATUS_TOPIC,
    decode_body,
    decode_estimates,
    estimate_topics,
)
from rx_aue.formats.wire.frames import encode_frames
from rx_aue.frontend.batch import DEFAULT_STREAM, Batch
from rx_aue.frontend.gaps import GapFinder
from rx_aue.limits import MAX_SEQ
from rx_aue.transport.inlet import ESTIMATES_QUEUE_MESSAGES, Inlet, readable_inlets
from rx_aue.transport.keys import Keys
from rx_aue.transport.network import TICK_S, Endpoint, Network
from rx_aue.transport.outlet import Outlet

log = logging.getLogger(__name__)

DEFAULT_FRAMES_ENDPOINT = "tcp://127.0.0.1:5555"
DEFAULT_ESTIMATES_ENDPOINT = "tcp://127.0.0.1:5556"


class FramePublisher:
    """Sends frames to a receiver, and numbers them.

        with FramePublisher() as publisher:
            publisher.publish(frames)

    Args:
        endpoint: Where to publish. It is bound, unless `bind` is false.
        stream: The stream's name.
        lossless: Wait for a receiver to subscribe and to make room. Otherwise never wait, and
            let a receiver that is absent or behind miss frames.
        timeout: Seconds to wait in `publish` or `close` before raising; by default, no limit.
        datatype: A complex SigMF datatype; by default the frames' own precision.
        keys: CURVE keys.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_FRAMES_ENDPOINT,
        stream: str = DEFAULT_STREAM,
        *,
        bind: bool = True,
        lossless: bool = True,
        timeout: float | None = None,
        datatype: str | None = None,
        keys: Keys | None = None,
    ) -> None:
        self._stream = headers.stream_name(stream.encode())
        self._datatype = None if datatype is None else find_datatype(datatype)
        self._lossless, self._timeout = lossless, math.inf if timeout is None else timeout
        self._next_seq = 0
        self._network = Network(keys)
        with self._network.closed_on_error():
            self._outlet = Outlet(
                self._network, Endpoint(endpoint, bind), lossless=lossless, queue_messages=256
            )

    @property
    def endpoint(self) -> str:
        """The address, with a wildcard port such as tcp://127.0.0.1:* filled in."""
        return self._outlet.address

    def publish(
        self,
        frames: ArrayLike,
        *,
        seq: int | None = None,
        time_ns: int | None = None,
        noise_var: float | None = None,
        k_true: ArrayLike | None = None,
    ) -> None:
        """Send one frame of shape (2, M), or any number of shape (frames, 2, M).

        Pilots of P samples have shape (frames, 2, P, M).
        `seq` and `time_ns` belong to the first frame; `k_true` has one count for each.
        """
        samples = as_frames(frames)
        seq = self._next_seq if seq is None else seq
        check_integer("seq", seq, 0, MAX_SEQ + 1 - len(samples))
        batch = Batch(
            self._stream,
            operator.index(seq),
            samples,
            self._datatype or (CF32 if samples.dtype == np.complex64 else CF64),
        )
        if time_ns is not None:
            check_integer("time_ns", time_ns, -(2**63), MAX_SEQ)
            batch.time_ns = operator.index(time_ns)
        if noise_var is not None:
            check_number("noise_var", noise_var, 0, MAX_POWER)
            batch.noise_var = float(noise_var)
        if k_true is not None:
            batch.k_true = headers.optional_counts(
                {"k_true": np.ravel(k_true).tolist()}, len(samples)
            )
        deadline = time.monotonic() + self._timeout
        self._outlet.take_joined()
        for message in encode_frames(batch):
            if not self._outlet.send(message, lambda: time.monotonic() < deadline):
                raise TimeoutError(f"no receiver took the frames at {self.endpoint} in time")
        self._next_seq = batch.seq + len(samples)

    def close(self) -> None:
        """Close. If lossless, first wait until the receivers have taken every frame.

        Raises:
            TimeoutError: Some were still queued after `timeout`.
            RxAueError: A receiver went away with frames unread, now or earlier.
        """
        try:
            self._outlet.finish(self._timeout)
        finally:
            self._network.close(0.0 if self._lossless else 1.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *_error: object) -> None:
        if error_type:
            self._network.close()
        else:
            self.close()


class EstimateSubscriber:
    """Reads estimates from one receiver or combiner, or from several.

        with EstimateSubscriber() as subscriber:
            for estimates in subscriber:
                print(estimates.seq, estimates.k["eig_sum"])

    Args:
        endpoints: The receivers' outputs. They are connected to, unless `bind` is true.
        streams: Only these, by exact name; by default, all.
        keys: CURVE keys.

    Attributes:
        status: Each receiver's latest status, by endpoint.
    """

    def __init__(
        self,
        endpoints: str | Sequence[str] = DEFAULT_ESTIMATES_ENDPOINT,
        streams: str | Collection[str] = (),
        *,
        bind: bool = False,
        keys: Keys | None = None,
    ) -> None:
        addresses = [endpoints] if isinstance(endpoints, str) else list(dict.fromkeys(endpoints))
        self._wanted = {streams} if isinstance(streams, str) else set(streams)
        self.status: dict[str, dict[str, Any]] = {}
        self._gaps = GapFinder()
        self._received: deque[Estimates] = deque()
        self._tick_due = 0.0
        # Status comes last, so a status proves that the other subscriptions have arrived.
        topics = [*estimate_topics(self._wanted), STATUS_TOPIC]
        self._network = Network(keys)
        with self._network.closed_on_error():
            self._inlets = [
                Inlet(
                    self._network,
                    Endpoint(address, bind, index),
                    topics,
                    queue_messages=ESTIMATES_QUEUE_MESSAGES,
                )
                for index, address in enumerate(addresses)
            ]

    @property
    def endpoints(self) -> list[str]:
        return [inlet.address for inlet in self._inlets]

    @property
    def frames_missed(self) -> int:
        """The total of every `Estimates.gap`: frames lost, shed, or dropped on the way here."""
        return self._gaps.missed

    def wait_until_joined(self, timeout: float | None = 10.0) -> None:
        """Return once every receiver has this subscription, so that nothing later is missed."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while silent := [address for address in self.endpoints if address not in self.status]:
            if time.monotonic() >= deadline:
                raise TimeoutError(f"no status from {silent[0]}; is a receiver running there?")
            self._read(TICK_S)

    def receive(self, timeout: float | None = None) -> Estimates | None:
        """The next estimates, or None after `timeout` seconds."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while not self._received:
            self._read(min(max(deadline - time.monotonic(), 0), TICK_S))
            if not self._received and time.monotonic() >= deadline:
                return None
        return self._received.popleft()

    def __iter__(self) -> Iterator[Estimates]:
        while (estimates := self.receive()) is not None:
            yield estimates

    def _read(self, timeout_s: float) -> None:
        if self._inlets[0].socket.closed:
            raise RxAueError("the subscriber is closed")
        for inlet in readable_inlets(self._inlets, timeout_s):
            for message in inlet.drain(wait=False):
                try:
                    self._take(inlet.address, message)
                except InputError as error:
                    log.warning("skipped a message from %s: %s", inlet.address, error)
        if (now := time.monotonic()) >= self._tick_due:
            self._tick_due = now + TICK_S
            for inlet in self._inlets:
                inlet.maintain(now)

    def wants(self, stream: str) -> bool:
        """Whether this stream is among those subscribed to."""
        return not self._wanted or stream in self._wanted

    def _take(self, address: str, message: Message) -> None:
        if message[0][: len(STATUS_TOPIC)] == STATUS_TOPIC:
            self.status[address] = decode_body(message)
            return
        estimates = decode_estimates(message)
        if self.wants(estimates.stream):
            stream = address, estimates.stream
            estimates.gap = self._gaps.gap_before(stream, estimates.seq, len(estimates))
            self._received.append(estimates)

    def close(self) -> None:
        self._network.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()
