"""What `inspect` found: as plain data, and drawn for the terminal."""

import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from rx_aue.arrays import Floats
from rx_aue.formats.text import plain_text
from rx_aue.frontend.blind_estimation.levels import Level
from rx_aue.frontend.blind_estimation.pilots import Pilots, Profile

_BARS = " ▁▂▃▄▅▆▇█"
_ROWS, _LABEL_WIDTH = 3, 11


def summarise(times: int, levels: Sequence[Level], pilots: Pilots | None) -> dict[str, Any]:
    antennas = [
        {**level._asdict(), "dc_offset": [level.dc_offset.real, level.dc_offset.imag]}
        for level in levels
    ]
    names = ("offset", "plateau", "drift_ppm", "quiet", "noise_var")
    return {
        "sample_times": times,
        "antennas": antennas,
        "pilots": pilots and {name: getattr(pilots, name) for name in names},
        "settings": pilots and _settings(pilots),
    }


def _settings(pilots: Pilots) -> dict[str, Any]:
    framing = pilots.framing
    settings = {
        "pilot-length": framing.pilot_length,
        "pilot-spacing": framing.spacing if framing.spacing != framing.pilot_length else None,
        "period": framing.period
        and (framing.period if framing.period % 1 else int(framing.period)),
        "offset": None if pilots.offset is None else "auto",
        "silence": framing.silence and "{}:{}".format(*framing.silence),
    }
    return {key: value for key, value in settings.items() if value is not None}


def render(
    title: str, levels: Sequence[Level], profile: Profile | None, pilots: Pilots | None, width: int
) -> RenderableType:
    parts: list[RenderableType] = [Text(plain_text(title), "bold"), _antennas(levels)]
    if profile:
        parts += *_profile(profile, width - _LABEL_WIDTH), Text()
    if pilots is None:
        most = f" Most repeats at {profile.repetition.argmax()}." if profile else ""
        return Group(*parts, Text(_NO_PILOTS + most, "yellow"))
    settings = _settings(pilots)
    return Group(
        *parts,
        *(Text(f"{name:<{_LABEL_WIDTH}}{fact}") for name, fact in _facts(pilots).items()),
        Text("\nCount it with these flags:", "bold"),
        Text(
            " ".join(f"--{key} {value}" for key, value in settings.items()),
            "cyan",
            no_wrap=True,
            overflow="ignore",
        ),
        Text("\nor with these lines in a settings file:", "bold"),
        *(Text(f"{key} = {json.dumps(value)}", "cyan") for key, value in settings.items()),
    )


_NO_PILOTS = (
    "No periodic pilots found. That needs a transmitter that is on, and about 20 periods or "
    "more. If you know --pilot-length, --pilot-spacing or --period, give them."
)


def _decibels(power: float) -> str:
    return f"{10 * math.log10(power):.1f}" if power > 0 else "-"


def _antennas(levels: Sequence[Level]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in ("antenna", "power, dB", "DC, dB", "peak", "clipped"):
        table.add_column(heading, justify="right")
    table.add_column("")
    typical = float(np.median([level.power for level in levels]))
    for index, level in enumerate(levels):
        remarks = {
            "dead?": level.power <= 0.01 * typical,
            "clipping: lower the gain": level.clipped > 0,
            "strong DC": abs(level.dc_offset) ** 2 > level.power > 0,
        }
        table.add_row(
            str(index),
            _decibels(level.power),
            _decibels(abs(level.dc_offset) ** 2),
            f"{level.peak:.3g}",
            f"{level.clipped:.2%}" if level.clipped else "no",
            Text(", ".join(text for text, holds in remarks.items() if holds), "yellow"),
        )
    return table


def _profile(profile: Profile, width: int) -> list[Text]:
    """Both on one scale, so that what repeats can be read as a share of the power."""
    size, top = len(profile.power), float(profile.power.max()) or 1.0
    columns = np.arange(max(width, 10)) * size // max(width, 10)
    lines = []
    for name, values, style in (
        ("power", profile.power, ""),
        ("repetition", profile.repetition, "cyan"),
    ):
        bars = _bars(np.maximum.reduceat(values, columns) / top)
        lines += [
            Text(f"{name if row == _ROWS - 1 else '':<{_LABEL_WIDTH}}").append(bar, style)
            for row, bar in enumerate(bars)
        ]
    middle = "sample times into the " + ("period" if profile.is_period else "capture")
    axis = f"0{middle:^{len(columns) - 1 - len(str(size))}}{size}"
    return [*lines, Text(" " * _LABEL_WIDTH + axis, "dim")]


def _bars(heights: Floats) -> list[str]:
    eighths = np.rint(heights * 8 * _ROWS).astype(int)
    rows = (np.clip(eighths - 8 * row, 0, 8) for row in reversed(range(_ROWS)))
    return ["".join(_BARS[level] for level in row) for row in rows]


def _facts(pilots: Pilots) -> dict[str, str]:
    framing = pilots.framing
    symbols = f"symbols of {framing.pilot_length}, {framing.spacing} apart"
    if pilots.offset is None:
        return {"pilots": f"{symbols}, with no gap: any offset will do"}
    facts = {
        "pilots": f"{symbols}, every {framing.pace:g} sample times",
        "offset": f"{pilots.offset} at the start, with {pilots.plateau // 2} to spare either way",
        "drift": f"{pilots.drift_ppm:+.1f} ppm",
        "quiet": "no part of the period, so give --noise-var or --calibration",
    }
    if pilots.quiet and pilots.noise_var is not None:
        where = "from {} to {} after the offset".format(*pilots.quiet)
        facts["quiet"] = f"{where}, with a noise variance of {pilots.noise_var:.3g}"
    return facts
