"""Estimates as rows of CSV or JSON Lines."""

import csv
import json
from collections.abc import Sequence
from typing import Any, TextIO

import numpy as np

from rx_aue.estimation.estimates import UNCERTAINTY_COLUMNS, Estimates
from rx_aue.estimation.schemes import SCHEMES

_COLUMNS = ("seq", *SCHEMES, *UNCERTAINTY_COLUMNS, "clipped", "health", "identified", "active")


def table_columns(estimates: Estimates, first: int = 0) -> dict[str, list[Any]]:
    """Plain lists by column name, from frame `first` on, with None for an invalid frame."""
    arrays: dict[str, Any] = dict(estimates.k)
    if estimates.k_soft is not None and estimates.k_std is not None:
        arrays.update(k_low=estimates.k_low, k_high=estimates.k_high)
        arrays.update(k_soft=estimates.k_soft.round(3), k_std=estimates.k_std.round(3))
    if estimates.clipped is not None:
        arrays["clipped"] = estimates.clipped.astype(np.uint8)
    columns = {name: values[first:].tolist() for name, values in arrays.items()}
    for frame in np.flatnonzero(~estimates.valid[first:]):
        for values in columns.values():
            values[frame] = None
    columns["health"] = ["+".join(estimates.health)] * (len(estimates) - first)
    if estimates.detections is not None:
        found = estimates.detections[first:]
        columns["identified"] = [each and len(each.active) for each in found]
        columns["active"] = [each and " ".join(map(str, each.active)) for each in found]
    return {"seq": list(range(estimates.seq + first, estimates.seq + len(estimates))), **columns}


def latest_row(estimates: Estimates) -> dict[str, Any]:
    return {name: value for name, (value,) in table_columns(estimates, len(estimates) - 1).items()}


class TableWriter:
    """Writes one row a frame. CSV's columns are the first estimates', and those `expected`."""

    def __init__(self, file: TextIO, table_format: str, expected: Sequence[str] = ()) -> None:
        self._file, self._expected = file, expected
        self._csv = csv.writer(file, lineterminator="\n") if table_format == "csv" else None
        self._names: list[str] = []

    def write(self, estimates: Estimates) -> None:
        columns = table_columns(estimates)
        if self._csv is None:
            rows = (
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            )
            self._file.writelines(f"{json.dumps(row)}\n" for row in rows)
            return
        if not self._names:
            self._names = [name for name in _COLUMNS if name in columns or name in self._expected]
            self._csv.writerow(self._names)
        blank = [None] * len(estimates)
        self._csv.writerows(zip(*(columns.get(name, blank) for name in self._names), strict=True))
