"""A recording's count over time, and who was on when."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rx_aue.activity import Detection
from rx_aue.arrays import Floats, Integers
from rx_aue.estimation.estimates import Estimates
from rx_aue.studies.plots.canvas import BLUE, ORANGE, finish, new_figure

MAX_COLUMNS = 2048
"""About two to a pixel. Past this, a column holds 2, 4, 8 and so on frames."""
MAX_USERS = 128
"""Later ones are counted, but get no row."""
_LABELLED_USERS = 24


class _Series:
    """One quantity's first, least and greatest value in each column, and its sum. NaN is none."""

    def __init__(self) -> None:
        self.first: Floats = np.full(MAX_COLUMNS, np.nan)
        self.least: Floats = self.first.copy()
        self.most: Floats = self.first.copy()
        self.total: Floats = np.zeros(MAX_COLUMNS)
        self.count: Floats = np.zeros(MAX_COLUMNS)

    def add(self, columns: Integers, values: ArrayLike) -> None:
        numbers = np.broadcast_to(np.asarray(values, np.float64), columns.shape)
        np.fmin.at(self.least, columns, numbers)
        np.fmax.at(self.most, columns, numbers)
        np.add.at(self.total, columns, numbers)
        filled, starts, counts = np.unique(columns, return_index=True, return_counts=True)
        self.first[filled] = np.where(self.count[filled], self.first[filled], numbers[starts])
        self.count[filled] += counts

    def merge_pairs(self) -> None:
        def merged(values: Floats, combine: Any, empty: float) -> Floats:
            return np.append(combine(values[::2], values[1::2]), np.full(MAX_COLUMNS // 2, empty))

        self.first = merged(self.first, lambda a, b: np.where(np.isnan(a), b, a), np.nan)
        self.least = merged(self.least, np.fmin, np.nan)
        self.most = merged(self.most, np.fmax, np.nan)
        self.total, self.count = merged(self.total, np.add, 0), merged(self.count, np.add, 0)


class Timeline:
    """Whole counts by frame number, in constant memory. Lost and invalid frames leave a gap."""

    def __init__(self) -> None:
        self._counts: defaultdict[str, _Series] = defaultdict(_Series)
        self._troubles: defaultdict[str, _Series] = defaultdict(_Series)
        self._powers_db: defaultdict[int, _Series] = defaultdict(_Series)
        self._first_seq: int | None = None
        self._frames, self._stride = 0, 1
        self._scheme, self._unit_given, self._users_left_out = "", True, False

    def add(self, estimates: Estimates) -> None:
        if self._first_seq is None:
            self._first_seq = estimates.seq
        start = max(estimates.seq - self._first_seq, self._frames)  # a restart carries on
        self._frames = start + len(estimates)
        while self._frames > MAX_COLUMNS * self._stride:
            self._stride *= 2
            for table in (self._counts, self._troubles, self._powers_db):
                for series in table.values():
                    series.merge_pairs()
        columns, valid = (start + np.arange(len(estimates))) // self._stride, estimates.valid

        self._scheme = estimates.best_scheme
        counts = {"best": estimates.best, "low": estimates.k_low, "high": estimates.k_high}
        for name, values in counts.items():
            if values is not None:
                self._counts[name].add(columns[valid], values[valid])
        troubles = {code: estimates.flagged(code) for code in estimates.health}
        for name, where in {**troubles, "invalid": ~valid, "clipped": estimates.clipped}.items():
            if where is not None and where.any():
                self._troubles[name].add(columns[where], 1)
        if estimates.detections is not None:
            self._add_detections(columns, estimates.detections)

    def _add_detections(self, columns: Integers, detections: list[Detection | None]) -> None:
        found = {frame: each for frame, each in enumerate(detections) if each is not None}
        self._counts["identified"].add(columns[[*found]], [len(d.active) for d in found.values()])
        powers: defaultdict[int, dict[int, float]] = defaultdict(dict)
        for frame, detection in found.items():
            # A frame's own unit moves as users come and go, so go back to the samples' units.
            self._unit_given &= detection.user_power is None
            for user, power in zip(detection.active, detection.power, strict=True):
                powers[user][frame] = power * (detection.user_power or 1)
        for user, by_frame in powers.items():
            if user in self._powers_db or len(self._powers_db) < MAX_USERS:
                decibels = 10 * np.log10(np.maximum([*by_frame.values()], 1e-300))
                self._powers_db[user].add(columns[[*by_frame]], decibels)
            else:
                self._users_left_out = True

    def save(self, path: Path, title: str) -> None:
        columns = max(-(-self._frames // self._stride), 1)
        edges = np.minimum(np.arange(columns + 1.0) * self._stride, float(self._frames or 1))
        edges += float(self._first_seq or 0)
        panels = [(self._draw_counts, 3.0)]
        if self._powers_db:
            panels.append((self._draw_users, min(0.6 + 0.25 * len(self._powers_db), 5.0)))
        if self._troubles:
            panels.append((self._draw_troubles, 0.1 + 0.2 * len(self._troubles)))
        heights = [height for _, height in panels]
        figure = new_figure(9, sum(heights) + 1.2)
        grid = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights)
        for (draw, _), (axes,) in zip(panels, grid, strict=True):
            draw(axes, edges)
        grid[-1, 0].set(xlabel="Frame", xlim=(edges[0], edges[-1]))
        finish(figure, grid[0, 0], title, path)

    def _draw_counts(self, axes: Any, edges: Floats) -> None:
        x, counts, stride = edges.repeat(2)[1:-1], self._counts, self._stride

        def steps(values: Floats) -> Floats:
            return values[: len(edges) - 1].repeat(2)

        identifies = "identified" in counts
        lines = [("best", f"By power ({self._scheme})", ORANGE if identifies else BLUE, 1.1)]
        if identifies:
            lines.append(("identified", "Identified", BLUE, 3.0))
        for name, label, colour, width in lines:
            series = counts[name]
            which = f", one frame in {stride:,}" if stride > 1 else ""
            on_top = 10 - width  # the thinner, so that both show where they agree
            axes.plot(x, steps(series.first), colour, lw=width, label=label + which, zorder=on_top)
            if stride > 1:  # the outline keeps a single frame's spike in sight
                style = {"color": colour, "alpha": 0.25, "lw": 0.8, "label": "Range"}
                axes.fill_between(x, steps(series.least), steps(series.most), **style)
        if stride == 1 and "low" in counts and not identifies:
            style = {"color": BLUE, "alpha": 0.2, "lw": 0, "label": "95% interval"}
            axes.fill_between(x, steps(counts["low"].first), steps(counts["high"].first), **style)
        top = max(axes.get_ylim()[1], 1)
        axes.set(ylabel="Active users", ylim=(-0.03 * top, 1.05 * top))
        axes.locator_params(integer=True)

    def _draw_users(self, axes: Any, edges: Floats) -> None:
        users, columns = sorted(self._powers_db), len(edges) - 1
        total = np.array([self._powers_db[user].total[:columns] for user in users])
        on = np.array([self._powers_db[user].count[:columns] for user in users])
        means = total.sum(axis=1) / on.sum(axis=1)
        # The median of the powers and not of their dB, so that it agrees with the trims.
        unit_db = 0.0 if self._unit_given else 10 * np.log10(np.median(10 ** (means / 10)))
        decibels = np.ma.masked_where(on == 0, total / np.maximum(on, 1) - unit_db)
        # A user who is on for only part of a column is paler there.
        share = on / np.maximum(self._counts["identified"].count[:columns], 1)
        low, high = np.percentile(decibels.compressed(), [1, 99])
        colours = {"vmin": min(low, -3), "vmax": max(high, 3), "alpha": 0.25 + 0.75 * share}
        borders = np.arange(len(users) + 1) - 0.5
        mesh = axes.pcolormesh(edges, borders, decibels, rasterized=True, **colours)
        if len(users) <= _LABELLED_USERS:
            axes.hlines(borders[1:-1], edges[0], edges[-1], color="white", lw=3)
        axes.invert_yaxis()
        unit = "user power" if self._unit_given else "median user"
        axes.figure.colorbar(mesh, ax=axes, pad=0.01, aspect=10, label=f"dB over the\n{unit}")

        rows = range(0, len(users), -(-len(users) // _LABELLED_USERS))
        axes.set_yticks(rows, [f"{users[row]} ({means[row] - unit_db:+z.1f} dB)" for row in rows])
        axes.set_ylabel(f"User (the first {MAX_USERS} seen)" if self._users_left_out else "User")

    def _draw_troubles(self, axes: Any, edges: Floats) -> None:
        x = edges.repeat(2)[1:-1]
        for row, series in enumerate(self._troubles.values()):
            where = series.count[: len(edges) - 1].repeat(2) > 0
            axes.fill_between(x, row - 0.35, row + 0.35, where, color="0.4", lw=0.8)
        axes.set_yticks(range(len(self._troubles)), list(self._troubles))
        axes.set_ylim(len(self._troubles) - 0.5, -0.5)
