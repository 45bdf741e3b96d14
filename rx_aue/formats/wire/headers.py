"""Reads and checks the msgpack maps that every native message carries."""

import array
from typing import Any, TypeAlias

import msgpack

from rx_aue.datatypes import Bytes
from rx_aue.errors import InputError, brief
from rx_aue.estimation.settings import MAX_POWER
from rx_aue.limits import MAX_NAME_BYTES, MAX_PILOT_LENGTH, MAX_SEQ

VERSION = 1
Header: TypeAlias = dict[str, Any]


def unpack_map(data: Bytes, limit_bytes: int) -> Header:
    if len(data) > limit_bytes:
        raise InputError(f"a header of {len(data):,} bytes is past the limit of {limit_bytes:,}")
    try:
        header = msgpack.unpackb(data, strict_map_key=False)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise InputError(f"the header is not valid msgpack ({type(error).__name__})") from None
    if type(header) is not dict:
        raise InputError(f"the header must be a msgpack map, not {type(header).__name__}")
    return header


def check_version(header: Header) -> None:
    version = header.get("v")
    if version != VERSION or type(version) is not int:
        raise InputError(f"key v must be {VERSION}, not {brief(version)}")


def integer(header: Header, key: str, low: int, high: int) -> int:
    value = header.get(key)
    if type(value) is not int or not low <= value <= high:
        raise InputError(
            f"key {key} must be an integer from {low:,} to the limit of {high:,}, "
            f"not {brief(value)}"
        )
    return value


def optional_number(header: Header, key: str, low: float = 0.0) -> float | None:
    value = header.get(key)
    if value is None:
        return None
    if type(value) not in (float, int) or not low <= value <= MAX_POWER:
        raise InputError(
            f"key {key} must be a finite number of at least {low:g}, not {brief(value)}"
        )
    return float(value)


def pilot_length(header: Header) -> int:
    if header.get("pilot_length") is None:
        return 1
    return integer(header, "pilot_length", 1, MAX_PILOT_LENGTH)


def optional_time(header: Header) -> int | None:
    return None if header.get("time_ns") is None else integer(header, "time_ns", -(2**63), MAX_SEQ)


def optional_counts(header: Header, count: int) -> list[int] | None:
    """`k_true`: one whole number for each frame."""
    values = header.get("k_true")
    if values is None:
        return None
    try:
        if type(values) is list and len(array.array("Q", values)) == count:
            return values
    except (TypeError, OverflowError):
        pass
    raise InputError(f"key k_true must list {count} whole numbers, not {brief(values)}")


def stream_name(data: Bytes) -> str:
    if len(data) > MAX_NAME_BYTES:
        raise InputError(
            f"a stream name of {len(data):,} bytes is past the limit of {MAX_NAME_BYTES}"
        )
    try:
        return str(data, "utf-8")
    except UnicodeDecodeError:
        raise InputError(f"the stream name {brief(bytes(data))} is not UTF-8") from None
