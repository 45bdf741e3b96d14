"""Plots of sweeps and of recordings, drawn without a display."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rx_aue.errors import SettingsError, import_extra
from rx_aue.estimation.estimates import Estimates
from rx_aue.formats.gnuradio.pdu import float_columns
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
_MAX_POINTS = 2000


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


class Timeline:
    """Counts over time in constant memory: every n-th frame, with n doubling as needed."""

    def __init__(self) -> None:
        self._columns: dict[str, Any] = {}
        self._stride, self._seen = 1, 0

    def add(self, estimates: Estimates) -> None:
        columns = float_columns(estimates)
        columns["seq"] = float(estimates.seq) + np.arange(len(estimates))
        kept = slice(-self._seen % self._stride, None, self._stride)
        self._seen += len(estimates)
        blank = np.full(len(estimates), np.nan)
        before = np.full(len(self._columns.get("seq", ())), np.nan)
        self._columns = {
            name: np.concatenate([self._columns.get(name, before), columns.get(name, blank)[kept]])
            for name in {*self._columns, *columns}
        }
        while len(self._columns["seq"]) > _MAX_POINTS:
            self._columns = {name: values[::2] for name, values in self._columns.items()}
            self._stride *= 2

    def save(self, path: Path, title: str) -> None:
        figure, columns = _figure(9), self._columns
        axes, seq = figure.subplots(), columns["seq"]
        if "k_low" in columns:
            low, high = columns["k_low"], columns["k_high"]
            axes.fill_between(seq, low, high, color="0.85", lw=0, label="95% interval")
        for name, (label, colour, _) in _STYLES.items():
            if name in columns:
                axes.plot(seq, columns[name], color=colour, lw=0.8, label=label)
        every = f" (one in {self._stride} is shown)" if self._stride > 1 else ""
        axes.set(xlabel=f"Frame{every}", ylabel="Active users", ylim=(0, None))
        axes.set_title(title, parse_math=False)
        axes.grid(alpha=0.3)
        figure.legend(loc="outside lower center", ncols=6, fontsize="small")
        figure.savefig(path)
