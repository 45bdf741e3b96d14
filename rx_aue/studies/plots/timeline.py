"""A recording's count over time."""

from pathlib import Path
from typing import Any

import numpy as np

from rx_aue.estimation.estimates import Estimates
from rx_aue.faults import CODES
from rx_aue.formats.gnuradio.pdu import float_columns
from rx_aue.studies.plots.canvas import BLUE, finish, new_figure

_MAX_POINTS = 500
_CODE_COLOURS = ("0.4", "#D55E00", "#E69F00", "#CC79A7", "#F0E442", "#009E73")


class Timeline:
    """The best count over time, in constant memory: means of n frames, with n doubling."""

    _SUMS = ("frames", "seq", "valid", "best", "bounded", "k_low", "k_high", *CODES)

    def __init__(self) -> None:
        self._points = np.zeros((len(self._SUMS), 2 * _MAX_POINTS))
        self._stride, self._seen, self._scheme = 1, 0, ""
        self._first_seq: int | None = None

    def add(self, estimates: Estimates) -> None:
        count, columns = len(estimates), float_columns(estimates)
        self._first_seq = estimates.seq if self._first_seq is None else self._first_seq
        self._scheme = estimates.best_scheme
        values = {
            **{code: code in estimates.health for code in CODES},
            **{name: columns.get(name, np.nan) for name in ("best", "k_low", "k_high")},
            "frames": 1,
            "seq": float(estimates.seq - self._first_seq) + np.arange(count),
            "valid": estimates.valid,
            "bounded": estimates.valid & ("k_low" in columns),
        }
        while self._seen + count > _MAX_POINTS * self._stride:
            self._points[:, :_MAX_POINTS] = self._points[:, ::2] + self._points[:, 1::2]
            self._stride *= 2
        points = (self._seen + np.arange(count)) // self._stride
        for row, name in zip(self._points, self._SUMS, strict=True):
            np.add.at(row, points, np.nan_to_num(np.asarray(values[name], np.float64)))
        self._seen += count

    def save(self, path: Path, title: str) -> None:
        sums = dict(zip(self._SUMS, self._points[:, self._points[0] > 0], strict=True))
        seq = sums["seq"] / sums["frames"] + float(self._first_seq or 0)
        # Each point is a flat step as wide as its frames, and nothing joins two across a gap.
        edges = np.stack([seq - sums["frames"] / 2, seq + sums["frames"] / 2], axis=1).ravel()
        gaps = 2 + 2 * np.flatnonzero(np.abs(edges[2::2] - edges[1:-1:2]) > self._stride)
        x = np.insert(edges, gaps, np.nan)

        def mean(name: str, over: str) -> Any:
            means = sums[name] / np.where(sums[over] > 0, sums[over], np.nan)
            return np.insert(means.repeat(2), gaps, np.nan)

        figure = new_figure(9)
        axes = figure.subplots()
        if sums["bounded"].any():
            low, high = mean("k_low", "bounded"), mean("k_high", "bounded")
            label = "95% interval of one frame"
            axes.fill_between(x, low, high, color=BLUE, alpha=0.2, lw=0, label=label)
        axes.plot(x, mean("best", "valid"), color=BLUE, lw=1.3, label=f"Count ({self._scheme})")
        for code, colour in zip(CODES, _CODE_COLOURS, strict=True):
            if sums[code].any():
                style = {"color": colour, "alpha": 0.25, "lw": 0, "label": f"Health: {code}"}
                where = mean(code, "frames") > 0
                axes.fill_between(x, 0, 1, where, transform=axes.get_xaxis_transform(), **style)
        each = f" (each step is the mean of {self._stride:,})" if self._stride > 1 else ""
        top = max(axes.get_ylim()[1], 1)
        axes.set(xlabel=f"Frame{each}", ylabel="Active users", ylim=(-0.02 * top, 1.05 * top))
        axes.margins(x=0)
        axes.locator_params(integer=True)
        finish(figure, axes, title, path)
