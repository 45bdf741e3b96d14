"""The picture for `inspect`: a period with its parts marked, and each user's delay and CFO."""

from pathlib import Path
from typing import Any

import numpy as np

from rx_aue.arrays import Floats
from rx_aue.chain.population import Population
from rx_aue.studies.inspection.advice import Advice
from rx_aue.studies.inspection.layout import AXIS_LABELS, Layout, Profile
from rx_aue.studies.inspection.users import surface, users_in
from rx_aue.studies.plots.canvas import BLUE, GREEN, ORANGE, new_figure

_COLOURS = {
    "prefix": "#F0E442",
    "pilot": ORANGE,
    "signatures": "#CC79A7",
    "data": "0.6",
    "silence": GREEN,
}
_PANEL_INCHES = 3.6
_POINTS = 250  # power is averaged down to so many, or a sequence's own ups and downs hide all else
_NOISE_PEAKS = 4  # times its mean. Less is drawn as nothing, so that the users stand out
_RANGE_DB = 60  # a profile with no noise would otherwise have no bottom


def plot_period(
    advice: Advice, population: Population | None, rate: float | None, path: Path, title: str
) -> None:
    layout, has_users = advice.layout, bool(users_in(advice.heard))
    figure = new_figure(10)
    figure.set_figheight(0.6 + _PANEL_INCHES * (1 + has_users))
    figure.suptitle(f"{title}: {_verdict(advice)}", parse_math=False)
    top, *lower = figure.subfigures(1 + has_users, 1, squeeze=False)[:, 0]
    if layout is None:
        _draw_profile(top.subplots(), advice.profile)
    elif layout.is_gapless:
        _draw_gapless(top.subplots(), layout)
    else:
        _draw_burst(top, layout)
    if layout and population and lower:
        _draw_users(lower[0], advice, layout, population, rate)
    figure.savefig(path)


def _verdict(advice: Advice) -> str:
    if not (layout := advice.layout):
        return "no pilots found"
    shape = "with no gap" if layout.is_gapless else f"every {layout.framing.pace:.10g} sample times"
    return f"pilots of {layout.framing.pilot_length}, {shape}" + " (not sure)" * bool(advice.doubts)


def _draw_profile(axes: Any, profile: Profile, points: int = _POINTS) -> None:
    step = -(-len(profile.power) // points)
    power = profile.power[: len(profile.power) // step * step].reshape(-1, step).mean(axis=1)
    times = profile.first + np.arange(len(profile.power))
    least = max(power.min() / 3, power.max() * 10 ** (-_RANGE_DB / 10), 1e-300)
    middles = times[step // 2 :: step][: len(power)]
    axes.plot(middles, _decibels(power, least), color="0.25", lw=0.9, label="Power")
    if profile.repetition is not None:
        label = "Power that repeats a symbol later"
        axes.plot(times, _decibels(profile.repetition, least), color=BLUE, lw=1.2, label=label)
    axes.set(xlabel=AXIS_LABELS[profile.axis].capitalize(), ylabel="Power, dB")
    axes.set_xlim(times[0], times[-1] + 1)
    axes.grid(alpha=0.3)


def _draw_burst(figure: Any, layout: Layout) -> None:
    """The whole period, and beside it the pilots, which are often a small part of it."""
    framing, (whole, close) = layout.framing, figure.subplots(1, 2, width_ratios=(2, 1))
    labels = {
        "prefix": f"Prefix: {framing.spacing - framing.pilot_length}",
        "pilot": f"Pilots: --pilot-length {framing.pilot_length} --pilot-spacing {framing.spacing}",
        "signatures": f"Signatures: about {layout.signatures} symbols",
        "data": "Data",
        "silence": "Silence: --silence {}:{}".format(*framing.silence or (0, 0)),
    }
    for axes, points in ((whole, _POINTS), (close, len(layout.profile.power))):
        _draw_profile(axes, layout.profile, points)
        for name, start, stop in layout.parts:
            label = labels.pop(name, None)
            axes.axvspan(start, stop, color=_COLOURS[name], alpha=0.3, lw=0, label=label)
    whole.set_title(f"One period: --period {framing.pace:.10g}", fontsize="medium")
    close.set_title("The pilots, close up", fontsize="medium")
    margin = framing.spacing / 4 + 1
    first = max(-layout.lead - margin, layout.profile.first)
    close.set(xlim=(first, 2 * framing.spacing + margin), ylabel="")
    cuts = [(start, framing.pilot_length) for start in (0, framing.spacing)]
    along_foot = close.get_xaxis_transform()
    cut = close.broken_barh(cuts, (0.07, 0.03), color="black", transform=along_foot)
    handles, names = whole.get_legend_handles_labels()
    names.append("The frame that the receiver cuts")
    figure.legend(
        [*handles, cut], names, loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )


def _draw_gapless(axes: Any, layout: Layout) -> None:
    profile, length = layout.profile, layout.framing.pilot_length
    assert profile.repetition is not None
    axes.plot(100 * profile.repetition / profile.power, color=BLUE, lw=1.2, zorder=3)
    multiples = np.arange(0, len(profile.power), length)
    label = f"Whole symbols later: --pilot-length {length}"
    axes.vlines(multiples[1:], 0, 125, color=ORANGE, lw=6, alpha=0.3, label=label)
    axes.set(
        xlim=(0, len(profile.power)), ylim=(0, 125), xticks=multiples, yticks=range(0, 101, 25)
    )
    axes.set(xlabel=AXIS_LABELS["lag"].capitalize(), ylabel="Power that comes again, %")
    axes.set_title("The signal is like itself once a symbol", fontsize="medium")
    axes.legend(loc="upper right", framealpha=1)
    axes.grid(alpha=0.3)


def _draw_users(
    figure: Any, advice: Advice, layout: Layout, population: Population, rate: float | None
) -> None:
    axes, framing, users = figure.subplots(), layout.framing, users_in(advice.heard)
    unit = rate / framing.spacing if rate else 1
    ink = "black"
    if framing.spacing == framing.pilot_length:
        ink, (cfos, power) = "white", surface(advice.heard, population)
        # Each pixel keeps its highest cell, or a narrow peak could fall between two.
        step = -(-framing.spacing // 400)
        power = np.maximum.reduceat(power, np.arange(0, framing.spacing, step), axis=1)
        extent = -0.5, power.shape[1] * step - 0.5, cfos[0] * unit, cfos[-1] * unit
        image = axes.imshow(
            _decibels(power, min(_NOISE_PEAKS, power.max() / 2)),
            aspect="auto",
            origin="lower",
            extent=extent,
        )
        figure.colorbar(image, label="Match with a user's sequence, dB")
    else:
        # The whole prefix, so that users who arrive together are seen to.
        axes.update_datalim([(0, 0), (framing.spacing - framing.pilot_length, 0)])
        axes.margins(0.15)
        axes.grid(alpha=0.3)
    delays = [user.delay % framing.spacing if ink == "white" else user.delay for user in users]
    offsets = [user.cfo * unit for user in users]
    axes.scatter(delays, offsets, s=160, facecolors="none", edgecolors=ink)
    if ink == "black":
        axes.scatter(delays, offsets, s=25, color=BLUE)
    for user, delay, offset in zip(users, delays, offsets, strict=True):
        side = -1 if delay > np.mean(axes.get_xlim()) else 1
        axes.annotate(
            f"user {user.user}, SNR {user.snr_db:.0f} dB" if len(users) <= 8 else str(user.user),
            (delay, offset),
            (10 * side, 0),
            textcoords="offset points",
            color=ink,
            ha="left" if side > 0 else "right",
            va="center",
        )
    axes.set_xlabel("Delay from the frame's start, in sample times")
    axes.set_ylabel("CFO, Hz" if rate else "CFO, cycles per pilot spacing")
    axes.set_title("Who is on: each user's peak in delay and CFO", fontsize="medium")


def _decibels(power: Floats, least: float) -> Floats:
    return np.asarray(10 * np.log10(np.maximum(power, least)))
