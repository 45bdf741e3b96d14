"""Sends batches at a chosen pace, for the synthetic transmitter and for replay."""

import time
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

from rx_aue.formats.wire.frames import encode_frames
from rx_aue.frontend.batch import Batch
from rx_aue.stop import Stop
from rx_aue.transport.network import TICK_S
from rx_aue.transport.outlet import Outlet

_QUEUE_BYTES = 32 * 2**20
_MAX_CATCH_UP_S = 1.0


class Encoded(NamedTuple):
    """Messages of one part that are ready to go, and the frames that they take of the pace."""

    frames: int
    messages: Sequence[bytes]


Step: TypeAlias = Sequence[Batch] | Encoded


def frames_per_message(rate: float, antennas: int) -> int:
    """A hundred messages a second, and at most half a megabyte in each."""
    largest = max(1, min(1024, 2**15 // antennas))
    return max(1, min(int(rate / 100), largest)) if rate else largest


def queue_messages(message_samples: int) -> int:
    return max(4, min(10_000, _QUEUE_BYTES // (8 * message_samples)))


def send_paced(
    steps: Iterable[Step],
    outlets: Sequence[Outlet],
    rate: float,
    stop: Stop,
    *,
    timestamps: bool = False,
) -> int:
    """Send each step's batches, one to each outlet, at `rate` frames a second (0: unpaced).

    Nothing goes before the first outlet has a subscriber. Returns the frames sent.
    """

    def keep_waiting() -> bool:
        return not stop.requested

    sent, due = 0, None
    for step in steps:
        if due is None:
            topic = b"" if isinstance(step, Encoded) else step[0].stream.encode()
            outlets[0].wait_for_subscriber(topic, keep_waiting)
            due = time.monotonic()
        # After a hold-up, carry on at the pace and do not burst.
        due = max(due, time.monotonic() - _MAX_CATCH_UP_S)
        while (early := due - time.monotonic()) > 0 and not stop.requested:
            time.sleep(min(early, TICK_S))
        if isinstance(step, Encoded):
            frames, encoded = step.frames, [[[message] for message in step.messages]]
        else:
            if timestamps:
                step[0].time_ns = time.time_ns()
            frames, encoded = len(step[0].frames), [list(encode_frames(each)) for each in step]
        for messages, outlet in zip(encoded, outlets, strict=True):
            outlet.take_joined()
            for message in messages:
                if stop.requested or not outlet.send(message, keep_waiting):
                    return sent
        sent += frames
        due += frames / rate if rate else 0
    return sent
