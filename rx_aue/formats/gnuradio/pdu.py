"""Estimates as a GNU Radio PDU, for ZeroMQ message sources and the estimator block alike."""

from typing import Any

import numpy as np

from rx_aue.arrays import Floats
from rx_aue.estimation.estimates import UNCERTAINTY_COLUMNS, Estimates
from rx_aue.formats.gnuradio import pmt


def float_columns(estimates: Estimates) -> dict[str, Floats]:
    """Every count as float32, which GNU Radio's streams carry. An invalid frame is NaN."""
    invalid = ~estimates.valid
    columns = {"best": estimates.best, **estimates.k}
    optional = {key: getattr(estimates, key) for key in UNCERTAINTY_COLUMNS}
    columns.update((key, values) for key, values in optional.items() if values is not None)
    with np.errstate(over="ignore"):
        return {key: np.where(invalid, np.nan, k).astype(np.float32) for key, k in columns.items()}


def encode_pdu(estimates: Estimates) -> bytes:
    """A pair of a dict, with every column, and an f32 vector of the best scheme's counts."""
    columns = float_columns(estimates)
    best = columns.pop("best")
    meta: dict[str, Any] = {
        "stream": estimates.stream,
        "seq": estimates.seq,
        "count": len(estimates),
        "antennas": estimates.antennas,
        **columns,
    }
    if estimates.pilot_length != 1:
        meta["pilot_length"] = estimates.pilot_length
    if estimates.findings:
        meta["health"] = "+".join(estimates.health)
        if left_out := estimates.antennas_left_out:
            meta["antennas_left_out"] = np.array(left_out, np.uint32)
    if estimates.time_ns is not None:
        meta["time_ns"] = estimates.time_ns
    if estimates.clipped is not None:
        meta["clipped"] = estimates.clipped.astype(np.uint8)
    if estimates.k_true is not None:
        meta["k_true"] = np.array(estimates.k_true, np.float32)
    return pmt.serialize(pmt.Pair(meta, best))


def encode_detection_pdu(stream: str, fields: dict[str, Any]) -> bytes:
    """A pair of a dict, with a detection's keys, and a u32 vector of the active users."""
    meta: dict[str, Any] = {"stream": stream, "valid": fields["active"] is not None}
    for key, value in fields.items():
        if key == "health":
            meta[key] = "+".join(value)
        elif isinstance(value, list):
            meta[key] = np.array(value, np.uint32 if key == "active" else np.float32)
        elif value is not None:
            meta[key] = value
    return pmt.serialize(pmt.Pair(meta, np.array(fields["active"] or (), np.uint32)))
