"""The errors over a sweep."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rx_aue.studies.plots.canvas import new_figure
from rx_aue.studies.sweeps import Row

# Colours that stay apart for colour-blind readers, with a marker each for print.
_STYLES = {
    "eig_sum": ("Eig-sum", "#0072B2", "o"),
    "eig_diff": ("Eig-diff", "#E69F00", "s"),
    "orthogonal": ("Orthogonal", "#CC79A7", "^"),
    "mle": ("MLE", "#009E73", "v"),
    "fused": ("fused (not in the paper)", "#D55E00", "D"),
}
_SHARES = {
    "exact_set": ("The right users, by sequence", "#0072B2", "o"),
    "exact": ("The right number, by power", "#D55E00", "D"),
}
_MEASURES = {"exact_set": "Frames exactly right (%)", "error_rate": "Error rate", "fused": "NRMSE"}
_AXES = {
    "cfo_max": r"Largest CFO, $\epsilon_{\max}$ (cycles per pilot spacing)",
    "antennas": "Antennas, M",
    "snr_db": "SNR (dB)",
    "users": "Active users, K",
    "power_spread_db": "Strongest user over weakest (dB)",
    "pilot_length": "Pilot length, P",
    "preamble_length": "Preamble length, L",
}


def plot_sweep(rows: Sequence[Row], x: str, panel: str | None, path: Path, title: str = "") -> None:
    panels = list(dict.fromkeys(row[panel] for row in rows)) if panel else [None]
    figure = new_figure(2 + 4.2 * len(panels))
    all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, value in zip(all_axes, panels, strict=True):
        shown = [row for row in rows if panel is None or row[panel] == value]

        def column(name: str, shown: list[Row] = shown) -> list[Any]:
            return [np.nan if row[name] is None else row[name] for row in shown]

        if "exact_set" in rows[0]:
            for name, (label, colour, marker) in _SHARES.items():
                percent = 100 * np.array(column(name))
                axes.plot(
                    column(x), percent, color=colour, marker=marker, label=label, clip_on=False
                )
            axes.set_ylim(0, 104)
        elif "error_rate" in rows[0]:
            axes.plot(column(x), column("error_rate"), "o-", label="wrong decisions")
        else:
            for name, (label, colour, marker) in _STYLES.items():
                axes.plot(column(x), column(name), color=colour, marker=marker, ms=4, label=label)
            axes.plot(column(x), column("theory"), "k--", lw=1, label="Eig-sum, theory")
        axes.set_xlabel(_AXES.get(x, x))
        axes.set_title(f"{_AXES.get(panel, panel)} = {value}" if panel else "", size=10)
        axes.grid(alpha=0.3)
    all_axes[0].set_ylabel(next(label for name, label in _MEASURES.items() if name in rows[0]))
    all_axes[0].set_ylim(bottom=0)
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(title)
    figure.savefig(path)
