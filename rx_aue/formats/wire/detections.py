"""One frame's detection as a map, for JSON Lines and for the wire."""

from typing import Any

import msgpack

from rx_aue.activity import Detection
from rx_aue.formats.wire.headers import VERSION

ACTIVE_TOPIC = b"active/"
_ONLY_IF_SET = ("unexplained", "delay", "snr_db", "user_power", "conjugated")


def detection_fields(
    seq: int, detection: Detection | None, health: tuple[str, ...] = ()
) -> dict[str, Any]:
    """An invalid preamble has nil for `active`, which is not the same as no users."""
    fields = {"seq": seq, **vars(detection or Detection([], [], []))}
    if detection is None:
        fields |= dict.fromkeys(("active", "power", "cfo", "evidence"))
    for key in _ONLY_IF_SET:
        if fields[key] is None or fields[key] is False:
            del fields[key]
    return fields | {"health": list(health)} if health else fields


def encode_detection(stream: str, fields: dict[str, Any]) -> tuple[bytes, bytes]:
    return ACTIVE_TOPIC + stream.encode(), msgpack.packb({"v": VERSION, "stream": stream, **fields})
