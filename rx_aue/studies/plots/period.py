"""Power and repetition across a period, for `inspect`."""

from pathlib import Path

import numpy as np

from rx_aue.frontend.blind_estimation.pilots import Pilots, Profile
from rx_aue.studies.plots.canvas import BLUE, GREEN, ORANGE, finish, new_figure


def plot_period(profile: Profile, pilots: Pilots | None, path: Path, title: str) -> None:
    figure = new_figure(9)
    axes, size = figure.subplots(), len(profile.power)
    least = max(float(profile.power.min()) / 10, float(profile.power.max()) * 1e-8, 1e-30)
    for label, values, colour in (
        ("Power", profile.power, "0.3"),
        ("Power that repeats, in the window that starts here", profile.repetition, BLUE),
    ):
        decibels = 10 * np.log10(np.maximum(values, least))
        axes.plot(decibels, color=colour, lw=1.2, label=label, drawstyle="steps-mid")
    if pilots and pilots.offset is not None:
        axes.axvline(pilots.offset, color=ORANGE, ls="--", lw=1, label=f"Offset {pilots.offset}")
        if silence := pilots.framing.silence:
            start, stop = (pilots.offset + at for at in silence)
            label = "Silence {}:{}".format(*silence)
            axes.axvspan(start, stop, color=GREEN, alpha=0.15, lw=0, label=label)
            axes.axvspan(start - size, stop - size, color=GREEN, alpha=0.15, lw=0)
    within = "period" if profile.is_period else "capture"
    axes.set(xlabel=f"Sample times into the {within}", xlim=(-0.5, size))
    axes.set_ylabel("dB of the samples' unit")
    finish(figure, axes, title, path)
