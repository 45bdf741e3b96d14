"""One frame's detection as a map, for JSON Lines and for the wire."""

from typing import Any

import msgpack

from rx_aue.detection.detector import Detection
from rx_aue.formats.wire.headers import VERSION

ACTIVE_TOPIC = b"active/"


def detection_fields(seq: int, detection: Detection | None) -> dict[str, Any]:
    """An invalid preamble has nil for `active`, which is not the same as no users."""
    if detection is None:
        return {"seq": seq, "active": None, "power": None, "cfo": None, "overloaded": False}
    return {"seq": seq, **vars(detection)}


def encode_detection(stream: str, seq: int, detection: Detection | None) -> tuple[bytes, bytes]:
    body = {"v": VERSION, "stream": stream, **detection_fields(seq, detection)}
    return ACTIVE_TOPIC + stream.encode(), msgpack.packb(body)
