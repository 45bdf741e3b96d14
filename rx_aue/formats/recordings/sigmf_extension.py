"""The keys of the rx_aue extension to SigMF, which docs/recordings.md defines."""

from typing import Any

from rx_aue.errors import InputError, brief
from rx_aue.faults import CODES, Finding

NAME = "rx_aue"
FIRST_SEQ, STREAM, NOISE_VAR = _IN_FIRST_VERSION = (
    "rx_aue:first_seq",
    "rx_aue:stream",
    "rx_aue:noise_var",
)
PILOT_LENGTH, FIRST_INDEX = "rx_aue:pilot_length", "rx_aue:first_index"
FLOOR, HEALTH = "rx_aue:floor", "rx_aue:health"
SLIP, RADIO_TIME = "rx_aue:slip", "rx_aue:radio_time_ns"


def declaration(keys: set[str]) -> dict[str, Any]:
    """With the oldest version that has these keys."""
    newer = any(key.startswith(f"{NAME}:") and key not in _IN_FIRST_VERSION for key in keys)
    return {"name": NAME, "version": "1.1.0" if newer else "1.0.0", "optional": True}


def read_findings(capture: dict[str, Any]) -> tuple[Finding, ...]:
    stored = capture.get(HEALTH, {})
    if type(stored) is not dict or not all(type(text) is str for text in stored.values()):
        raise InputError(f"key {HEALTH} must map codes to their causes, not be {brief(stored)}")
    return tuple(Finding(code, text) for code, text in stored.items() if code in CODES)
