"""Plots of sweeps and of recordings, drawn without a display."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rx_aue.errors import SettingsError, import_extra
from rx_aue.estimation.estimates import Estimates
from rx_aue.faults import CODES
from rx_aue.formats.gnuradio.pdu import float_columns
from rx_aue.frontend.survey.pilots import Pilots, Profile
from rx_aue.studies.sweeps import Row

# Colours that stay apart for colour-blind readers, with a marker each for print.
_STYLES = {
    "eig_sum": ("Eig-sum", "#0072B2", "o"),
    "eig_diff": ("Eig-diff", "#E69F00", "s"),
    "orthogonal": ("Orthogonal", "#CC79A7", "^"),
    "mle": ("MLE", "#009E73", "v"),
    "fused": ("fused (not in the paper)", "#D55E00", "D"),
}
_AXES = {
    "cfo_max": r"Largest CFO, $\epsilon_{\max}$ (cycles per pilot spacing)",
    "antennas": "Antennas, M",
    "snr_db": "SNR (dB)",
    "users": "Active users, K",
    "preamble_length": "Preamble length, L",
}
_MAX_POINTS = 500
_CODE_COLOURS = ("0.4", "#D55E00", "#E69F00", "#CC79A7", "#F0E442", "#009E73")
_BLUE, _ORANGE, _GREEN = "#0072B2", "#D55E00", "#009E73"


def check_plot_path(path: Path) -> None:
    """Fail before the work, not after it."""
    import_extra("matplotlib.figure", "plot", "Plotting")
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise SettingsError(f"`plot` must name a .png, .svg or .pdf file, not {str(path)!r}")
    if not path.parent.is_dir():
        raise SettingsError(f"`plot` is in a directory that does not exist: {path.parent}")


def _figure(width: float) -> Any:
    figure = import_extra("matplotlib.figure", "plot", "Plotting").Figure
    return figure(figsize=(width, 4.2), dpi=110, layout="constrained")


def plot_sweep(rows: Sequence[Row], x: str, panel: str | None, path: Path, title: str = "") -> None:
    panels = list(dict.fromkeys(row[panel] for row in rows)) if panel else [None]
    figure = _figure(2 + 4.2 * len(panels))
    all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, value in zip(all_axes, panels, strict=True):
        shown = [row for row in rows if panel is None or row[panel] == value]

        def column(name: str, shown: list[Row] = shown) -> list[Any]:
            return [np.nan if row[name] is None else row[name] for row in shown]

        if "error_rate" in rows[0]:
            axes.plot(column(x), column("error_rate"), "o-", label="wrong decisions")
        else:
            for name, (label, colour, marker) in _STYLES.items():
                axes.plot(column(x), column(name), color=colour, marker=marker, ms=4, label=label)
            axes.plot(column(x), column("theory"), "k--", lw=1, label="Eig-sum, theory")
        axes.set_xlabel(_AXES.get(x, x))
        axes.set_title(f"{_AXES.get(panel, panel)} = {value}" if panel else "", size=10)
        axes.grid(alpha=0.3)
    all_axes[0].set_ylabel("Error rate" if "error_rate" in rows[0] else "NRMSE")
    all_axes[0].set_ylim(bottom=0)
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(title)
    figure.savefig(path)


def plot_period(profile: Profile, pilots: Pilots | None, path: Path, title: str) -> None:
    figure = _figure(9)
    axes, size = figure.subplots(), len(profile.power)
    least = max(float(profile.power.min()) / 10, float(profile.power.max()) * 1e-8, 1e-30)
    for label, values, colour in (
        ("Power", profile.power, "0.3"),
        ("Power that repeats, in the window that starts here", profile.repetition, _BLUE),
    ):
        decibels = 10 * np.log10(np.maximum(values, least))
        axes.plot(decibels, color=colour, lw=1.2, label=label, drawstyle="steps-mid")
    if pilots and pilots.offset is not None:
        axes.axvline(pilots.offset, color=_ORANGE, ls="--", lw=1, label=f"Offset {pilots.offset}")
        if silence := pilots.framing.silence:
            start, stop = (pilots.offset + at for at in silence)
            label = "Silence {}:{}".format(*silence)
            axes.axvspan(start, stop, color=_GREEN, alpha=0.15, lw=0, label=label)
            axes.axvspan(start - size, stop - size, color=_GREEN, alpha=0.15, lw=0)
    within = "period" if profile.is_period else "capture"
    axes.set(xlabel=f"Sample times into the {within}", xlim=(-0.5, size))
    axes.set_ylabel("dB of the samples' unit")
    _finish(figure, axes, title, path)


def _finish(figure: Any, axes: Any, title: str, path: Path) -> None:
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path)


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
        self._scheme = next(
            name for name, k in estimates.k.items() if np.shares_memory(k, estimates.best)
        )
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

        figure = _figure(9)
        axes = figure.subplots()
        if sums["bounded"].any():
            low, high = mean("k_low", "bounded"), mean("k_high", "bounded")
            label = "95% interval of one frame"
            axes.fill_between(x, low, high, color=_BLUE, alpha=0.2, lw=0, label=label)
        axes.plot(x, mean("best", "valid"), color=_BLUE, lw=1.3, label=f"Count ({self._scheme})")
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
        _finish(figure, axes, title, path)
