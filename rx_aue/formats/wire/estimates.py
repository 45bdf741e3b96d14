"""The native two-part message of estimates: `k/` and the stream's name, then a msgpack map."""

import struct
from collections.abc import Collection
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from rx_aue.arrays import Floats, Integers
from rx_aue.datatypes import Message
from rx_aue.errors import InputError, brief
from rx_aue.estimation.estimates import Estimates
from rx_aue.estimation.fused import PowerVariance
from rx_aue.estimation.schemes import COUNT_ROWS, HIGH, INVALID, LOW, SCHEMES
from rx_aue.estimation.settings import MAX_POWER
from rx_aue.faults import ANTENNA, Finding
from rx_aue.formats.wire import headers
from rx_aue.limits import (
    MAX_ANTENNAS,
    MAX_MESSAGE_FRAMES,
    MAX_PART_BYTES,
    MAX_SEQ,
)

ESTIMATES_TOPIC = b"k/"
STATUS_TOPIC = b"status"
_ROWS = {name: row for row, name in enumerate(SCHEMES)}
_FEW_FRAMES = 24  # up to here, plain Python is quicker than a call into numpy
_FLOAT32_PACKERS = [struct.Struct(f"<{size}f").pack for size in range(_FEW_FRAMES + 1)]


def estimate_topics(streams: Collection[str]) -> list[bytes]:
    """What to subscribe to. A prefix matches, so check the names that then arrive."""
    return [ESTIMATES_TOPIC + name.encode() for name in streams] or [ESTIMATES_TOPIC]


class EstimateEncoder:
    """Packs estimates. It keeps a buffer, so use one for each thread."""

    def __init__(self) -> None:
        self._packer = msgpack.Packer()

    def encode(self, estimates: Estimates) -> tuple[bytes, bytes]:
        count, soft = len(estimates.cov), estimates.soft_table
        fields: headers.Header = {
            "v": headers.VERSION,
            "stream": estimates.stream,
            "seq": estimates.seq,
            "count": count,
            "antennas": estimates.antennas,
            "cov": _float32_bytes(estimates.cov),
        }
        if soft is not None:
            both = _float32_bytes(soft)
            fields["k_soft"], fields["k_std"] = both[: 4 * count], both[4 * count :]
            fields["noise_var"] = estimates.noise_var
        if estimates.user_power is not None:
            fields["user_power"] = float(estimates.user_power)
        if estimates.effective_antennas is not None:
            fields["effective_antennas"] = estimates.effective_antennas
        if estimates.averaged:
            fields["averaged"] = True
        if estimates.pilot_length != 1:
            fields["pilot_length"] = estimates.pilot_length
        if estimates.power_variance:
            fields["power_variance"] = estimates.power_variance.fresh
            fields["steady_power_variance"] = estimates.power_variance.steady
        if estimates.common_cfo is not None:
            fields["common_cfo"] = estimates.common_cfo
        if estimates.cfo_steps:
            fields["common_cfo_steps"] = estimates.cfo_steps
        if estimates.findings:
            fields["health"] = estimates.health
            if left_out := estimates.antennas_left_out:
                fields["antennas_left_out"] = left_out
        if estimates.clipped is not None:
            fields["clipped"] = np.flatnonzero(estimates.clipped).tolist()
        if estimates.time_ns is not None:
            fields["time_ns"] = estimates.time_ns
        if estimates.k_true is not None:
            fields["k_true"] = estimates.k_true

        topic, counts = ESTIMATES_TOPIC + estimates.stream.encode(), estimates.count_table
        if count > _FEW_FRAMES and counts[0].min() >= 0 and (largest := counts.max()) < 2**16:
            return topic, self._pack_with_arrays(fields, estimates, largest < 128)
        lists = counts.tolist()
        if INVALID in lists[0]:
            lists = [[None if k == INVALID else k for k in row] for row in lists]
        fields["k"] = by_scheme = {}
        for name in estimates.schemes:
            by_scheme[name] = lists[_ROWS[name]]
        if soft is not None:
            fields["k_low"], fields["k_high"] = lists[LOW], lists[HIGH]
        return topic, self._packer.pack(fields)

    def _pack_with_arrays(self, fields: headers.Header, estimates: Estimates, tiny: bool) -> bytes:
        """The same map, with the lists of counts written by numpy and not one by one."""
        table: NDArray[Any]
        if tiny:
            table = estimates.count_table.astype(np.uint8)  # msgpack's one-byte integers
        else:
            table = np.empty(estimates.count_table.shape, [("marker", "u1"), ("value", ">u2")])
            table["marker"], table["value"] = 0xCD, estimates.count_table
        packer, pack = self._packer, self._packer.pack
        start = packer.pack_array_header(len(estimates))
        interval = {} if estimates.soft_table is None else {"k_low": LOW, "k_high": HIGH}
        pieces = [packer.pack_map_header(len(fields) + len(interval) + 1)]
        for key, value in fields.items():
            pieces += pack(key), pack(value)
        for key, row in interval.items():
            pieces += pack(key), start, table[row].tobytes()
        pieces += pack("k"), packer.pack_map_header(len(estimates.schemes))
        for name in estimates.schemes:
            pieces += pack(name), start, table[_ROWS[name]].tobytes()
        return b"".join(pieces)


def _float32_bytes(values: Floats) -> bytes:
    if values.size <= _FEW_FRAMES:
        try:
            return _FLOAT32_PACKERS[values.size](*values.ravel().tolist())
        except OverflowError:
            pass  # numpy gives infinity
    with np.errstate(over="ignore"):
        return values.astype("<f4").tobytes()


def encode_status(status: headers.Header) -> tuple[bytes, bytes]:
    return STATUS_TOPIC, msgpack.packb(status)


def status_totals(status: headers.Header) -> dict[str, int]:
    """The counters in a status, which are its whole numbers apart from the version."""
    return {
        key: n for key, n in status.items() if type(key) is str and type(n) is int and key != "v"
    }


def decode_body(message: Message) -> headers.Header:
    """The map of any two-part message: estimates, status or detections."""
    if len(message) != 2:
        raise InputError(
            f"expected 2 parts (topic, map), got {len(message)}; is this a receiver's output?"
        )
    return headers.unpack_map(message[1], MAX_PART_BYTES)


def decode_estimates(message: Message) -> Estimates:
    body = decode_body(message)
    headers.check_version(body)
    count = headers.integer(body, "count", 1, MAX_MESSAGE_FRAMES)
    cov = _floats(body, "cov", 4 * count).reshape(count, 4)
    by_scheme = body.get("k")
    schemes = tuple(name for name in SCHEMES if type(by_scheme) is dict and name in by_scheme)
    if not schemes:
        raise InputError(f"key k must map scheme names to counts, not {brief(by_scheme)}")
    counts = np.zeros((COUNT_ROWS, count), np.int64)
    for name in schemes:
        counts[_ROWS[name]] = _counts(body["k"], name, count)
    soft = None
    if "k_low" in body:
        counts[LOW], counts[HIGH] = _counts(body, "k_low", count), _counts(body, "k_high", count)
        soft = np.full((2, count), np.nan)
        if "k_soft" in body:
            soft[0], soft[1] = _floats(body, "k_soft", count), _floats(body, "k_std", count)
    clipped = None
    if (positions := body.get("clipped")) is not None:
        if type(positions) is not list or not all(
            type(i) is int and 0 <= i < count for i in positions
        ):
            raise InputError(f"key clipped must list positions of frames, not {brief(positions)}")
        clipped = np.zeros(count, np.bool_)
        clipped[positions] = True
    return Estimates(
        headers.integer(body, "seq", 0, MAX_SEQ + 1 - count),
        headers.integer(body, "antennas", 1, MAX_ANTENNAS**2),  # a combiner's array may be larger
        schemes,
        counts,
        soft,
        cov,
        noise_var=headers.optional_number(body, "noise_var"),
        user_power=headers.optional_number(body, "user_power", 1 / MAX_POWER),
        effective_antennas=headers.optional_number(body, "effective_antennas", 1),
        averaged=bool(body.get("averaged")),
        clipped=clipped,
        stream=headers.stream_name(message[0][len(ESTIMATES_TOPIC) :]),
        time_ns=headers.optional_time(body),
        k_true=headers.optional_counts(body, count),
        pilot_length=headers.pilot_length(body),
        common_cfo=headers.optional_number(body, "common_cfo", -0.5),
        power_variance=_power_variance(body),
        findings=_findings(body),
        cfo_steps=_cfo_steps(body, count),
    )


def _cfo_steps(body: headers.Header, count: int) -> tuple[tuple[int, float | None], ...]:
    steps = body.get("common_cfo_steps") or []
    for step in steps if type(steps) is list else [None]:
        match step:
            case [int(frame), float() | None] if 0 <= frame <= count:
                continue
        raise InputError(f"key common_cfo_steps must list frames and offsets, not {brief(steps)}")
    return tuple((frame, offset) for frame, offset in steps)


def _power_variance(body: headers.Header) -> PowerVariance | None:
    if (fresh := headers.optional_number(body, "power_variance")) is None:
        return None
    return PowerVariance(fresh, headers.optional_number(body, "steady_power_variance") or 0.0)


def _findings(body: headers.Header) -> tuple[Finding, ...]:
    codes = body.get("health") or []
    if type(codes) is not list or not all(type(code) is str for code in codes):
        raise InputError(f"key health must list codes, not {brief(codes)}")
    antennas = body.get("antennas_left_out") or []
    if type(antennas) is not list or not all(type(m) is int and m >= 0 for m in antennas):
        raise InputError(f"key antennas_left_out must list antennas, not {brief(antennas)}")
    return tuple(Finding(code, "", tuple(antennas) if code == ANTENNA else ()) for code in codes)


def _floats(body: headers.Header, key: str, count: int) -> Floats:
    data = body.get(key)
    if type(data) is not bytes or len(data) != 4 * count:
        raise InputError(f"key {key} must be {count} float32 values, not {brief(data)}")
    with np.errstate(invalid="ignore"):
        return np.frombuffer(data, "<f4").astype(np.float64)


def _counts(body: headers.Header, key: str, count: int) -> Integers:
    values: Any = body.get(key)
    if type(values) is list and len(values) == count:
        try:
            return np.frombuffer(bytes(values), np.uint8)  # far quicker than np.array
        except (TypeError, ValueError):
            if all(k is None or (type(k) is int and 0 <= k < 2**63) for k in values):
                return np.array([INVALID if k is None else k for k in values], np.int64)
    raise InputError(f"key {key} must list {count} counts, not {brief(values)}")
