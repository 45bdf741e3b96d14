"""What `inspect` found: as plain data, and drawn for the terminal."""

import json
import math
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from rx_aue.arrays import Floats
from rx_aue.formats.text import plain_text
from rx_aue.frontend.blind_estimation.levels import Level
from rx_aue.studies.inspection.advice import Advice
from rx_aue.studies.inspection.layout import AXIS_LABELS, Layout, Profile
from rx_aue.studies.inspection.users import User, users_in

_BARS = " ▁▂▃▄▅▆▇█"
_MARKS = {"prefix": "P", "pilot": "P", "signatures": "s", "data": "d", "silence": "-"}
_ROWS, _LABEL_WIDTH = 3, 12
_DEAD = 0.01  # of the median antenna's power: 20 dB down, which fading seldom reaches
_FEWEST_OFFERED = 8  # a population with room for the radios that are off just now
_UNRECOGNISED = (
    "not recognised. If they are from rx-aue waveform, check each transmitter's sample rate; "
    "for your own, give --identify and --sequences"
)


@dataclass(frozen=True)
class Report:
    """Attributes:
    antennas_told: What the samples were read as, before the advice.
    identifying: The flags for identifying that the user gave, by name.
    """

    advice: Advice
    levels: Sequence[Level]
    antennas_told: int
    sample_rate: float | None
    identifying: Mapping[str, Any]

    def as_data(self) -> dict[str, Any]:
        advice, layout = self.advice, self.advice.layout
        names = ("offset", "plateau", "drift_ppm", "quiet", "noise_var", "signatures")
        users = [{**user._asdict(), "cfo_hz": self._hz(user)} for user in users_in(advice.heard)]
        return {
            "sample_times": advice.capture.times,
            "antennas": [
                {**level._asdict(), "dc_offset": [level.dc_offset.real, level.dc_offset.imag]}
                for level in self.levels
            ],
            "pilots": layout and {name: getattr(layout, name) for name in names},
            "settings": layout and self._settings(layout),
            "sure": bool(layout and not advice.doubts),
            "doubts": advice.doubts,
            "remarks": self._remarks(),
            "recognised": [user.user for user in advice.recognised],
            "users": users if self.identifying else None,
        }

    def render(self, title: str, width: int) -> RenderableType:
        advice, layout = self.advice, self.advice.layout
        parts: list[RenderableType] = [Text(plain_text(title), "bold"), _antennas(self.levels)]
        parts += *_chart(advice.profile, layout, max(width - _LABEL_WIDTH, 10)), Text()
        if layout is None:
            return Group(*parts, *_no_pilots(advice))
        facts = Table.grid()
        facts.add_column(width=_LABEL_WIDTH)
        for name, fact in [*_facts(layout), *self._checks(layout)]:
            facts.add_row(name, Text(fact, "yellow" if name == "note" else ""))
        parts.append(facts)
        if advice.heard:
            parts += self._users(users_in(advice.heard))
        return Group(*parts, *self._flags(layout))

    def _settings(self, layout: Layout) -> dict[str, Any]:
        framing, antennas = layout.framing, len(self.levels)
        settings = {
            "antennas": antennas if antennas != self.antennas_told else None,
            "pilot-length": framing.pilot_length,
            "pilot-spacing": framing.spacing if framing.spacing != framing.pilot_length else None,
            "period": framing.period
            and (framing.period if framing.period % 1 else int(framing.period)),
            "offset": None if layout.is_gapless else "auto",
            "silence": framing.silence and "{}:{}".format(*framing.silence),
            **self.identifying,
        }
        return {key: value for key, value in settings.items() if value is not None}

    def _remarks(self) -> list[str]:
        remarks = list(self.advice.remarks)
        if len(self.levels) != self.antennas_told:
            remarks.insert(
                0,
                f"the antennas look miscounted: the pilots show with {len(self.levels)}, and not "
                f"with {self.antennas_told}. This report takes it as {len(self.levels)}",
            )
        return remarks

    def _checks(self, layout: Layout) -> Iterator[tuple[str, str]]:
        trial, users = self.advice.trial, [str(each.user) for each in self.advice.recognised]
        assert trial
        if users:
            source = "--sequences" if "sequences" in self.identifying else "rx-aue waveform"
            who = f"user{'s' * (len(users) > 1)} {', '.join(users)}"
            yield "sequences", f"those of {source}, from {who}"
        elif not self.identifying:
            yield "sequences", _UNRECOGNISED
        if not trial.failure():
            found = trial.frames - trial.lost
            yield "checked", f"the receiver found the pilots in {found} of {trial.frames} frames"
        elif users and layout.is_gapless and not self.advice.doubts:
            yield "checked", "counting by power fails on this capture, so count with --identify"
        yield from (("note", remark) for remark in self._remarks())

    def _hz(self, user: User) -> float | None:
        layout = self.advice.layout
        if layout is None or self.sample_rate is None:
            return None
        return user.cfo * self.sample_rate / layout.framing.spacing

    def _users(self, users: list[User]) -> list[RenderableType]:
        frames = len(self.advice.heard)
        title = f"\n{len(users) or 'No'} user{'s' * (len(users) != 1)} found in {frames} frames"
        if not users:
            return [Text(title, "bold")]
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        cfo = "CFO, Hz" if self.sample_rate else "CFO, cycles/spacing"
        for heading in ("user", "frames on", "power, dB", "SNR, dB", "delay, samples", cfo):
            table.add_column(heading, justify="right")
        for user in users:
            table.add_row(
                str(user.user),
                f"{user.frames} of {frames}",
                _decibels(user.power),
                f"{user.snr_db:.1f}",
                f"{user.delay:.1f}",
                f"{user.cfo:+.3f}" if (hz := self._hz(user)) is None else f"{hz:+,.0f}",
            )
        return [Text(f"{title}, spread over the capture:", "bold"), table]

    def _flags(self, layout: Layout) -> Iterator[RenderableType]:
        settings = self._settings(layout)
        if self.advice.doubts:
            yield Text("\nNot sure of this layout:", "bold yellow")
            yield from (Text(f"- {doubt}", "yellow") for doubt in self.advice.doubts)
            yield Text("Check it against what your transmitters send, or capture more.", "yellow")
        heading = "The best guess:" if self.advice.doubts else "Count it with these flags:"
        yield Text(f"\n{heading}", "bold")
        yield _command_line(settings)
        if self.advice.recognised and not self.identifying:
            population = max(self.advice.recognised[-1].user + 1, _FEWEST_OFFERED)
            yield Text(
                "\nTo count and name the users with no calibration, here or anywhere, add:", "bold"
            )
            yield _command_line({"identify": True, "population": population})
        yield Text("\nThe same flags as lines in a settings file:", "bold")
        yield from (Text(f"{key} = {json.dumps(value)}", "cyan") for key, value in settings.items())


def _command_line(settings: Mapping[str, Any]) -> Text:
    flags = (
        f"--{key}" if value is True else f"--{key} {shlex.quote(str(value))}"
        for key, value in settings.items()
    )
    return Text(" ".join(flags), "cyan", no_wrap=True, overflow="ignore")


def _no_pilots(advice: Advice) -> Iterator[Text]:
    yield Text(f"No periodic pilots found: {'; '.join(advice.remarks)}.", "bold yellow")
    yield Text(
        "Finding them needs a transmitter that is on, and about 20 periods or more. Check "
        "--antennas and --datatype. If you know --pilot-length, --pilot-spacing or --period, give "
        "them; --identify with --pilot-length finds gapless users even under the noise."
    )


def _decibels(power: float) -> str:
    return f"{10 * math.log10(power):z.1f}" if power > 0 else "-"


def _antennas(levels: Sequence[Level]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in ("antenna", "power, dB", "DC, dB", "peak", "clipped"):
        table.add_column(heading, justify="right")
    table.add_column("")
    typical = float(np.median([level.power for level in levels]))
    for index, level in enumerate(levels):
        remarks = {
            "dead?": level.power <= _DEAD * typical,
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


def _chart(profile: Profile, layout: Layout | None, width: int) -> Iterator[Text]:
    """All on one scale, so that what repeats can be read as a share of the power."""
    size, top = len(profile.power), float(profile.power.max()) or 1.0
    columns = np.arange(width) * size // width
    if profile.axis != "lag":
        means = np.add.reduceat(profile.power, columns) / np.diff(columns, append=size).clip(1)
        top = float(means.max()) or 1.0
        yield from _curve("power", means / top, "")
    if profile.repetition is not None:
        peaks = np.maximum.reduceat(profile.repetition, columns)
        yield from _curve("repetition", peaks / top, "cyan")
    key = {}
    if layout and not layout.is_gapless:
        marks = np.full(width, " ")
        for name, start, stop in reversed(layout.parts):  # so that short pilots still show
            first, last = ((at - profile.first) * width // size for at in (start, stop - 1))
            mark = _MARKS[name]
            marks[max(first, 0) : last + 1] = mark
            key[mark] = f"{mark} = {'pilots' if mark == 'P' else name}"
        yield Text(" " * _LABEL_WIDTH + "".join(marks))
    left, right = str(profile.first), str(profile.first + size)
    axis = f"{left}{AXIS_LABELS[profile.axis]:^{max(width - len(left + right), 1)}}{right}"
    yield Text(" " * _LABEL_WIDTH + axis, "dim")
    if key:
        yield Text(" " * _LABEL_WIDTH + "   ".join(reversed(key.values())).center(width), "dim")


def _curve(name: str, heights: Floats, style: str) -> Iterator[Text]:
    eighths = np.rint(heights * 8 * _ROWS).astype(int)
    for row in reversed(range(_ROWS)):
        line = "".join(_BARS[level] for level in np.clip(eighths - 8 * row, 0, 8))
        yield Text(f"{'' if row else name:<{_LABEL_WIDTH}}").append(line, style)


def _facts(layout: Layout) -> Iterator[tuple[str, str]]:
    framing, length = layout.framing, layout.framing.pilot_length
    if layout.is_gapless:
        yield "pilots", f"a symbol of {length} that repeats with no gap: any offset will do"
        return
    drift = round(layout.drift_ppm or 0, 1) + 0  # so that it is never −0.0
    prefix = f", each behind a prefix of {framing.spacing - length}" * (framing.spacing > length)
    yield "pilots", f"two symbols of {length}{prefix}"
    yield "period", f"{framing.pace:.10g} sample times, with a drift of {drift:+.1f} ppm"
    if layout.signatures:
        yield "signatures", f"symbols behind the pilots: about {layout.signatures}"
    spare = f"give or take {layout.plateau // 2}"
    yield "offset", f"the first frame starts at sample time {layout.offset}, {spare}"
    if layout.quiet and layout.noise_var is not None:
        where = "from {} to {} after a frame's start".format(*layout.quiet)
        yield "quiet", f"{where}, with a noise variance of {layout.noise_var:.3g}"
    else:
        yield "quiet", "no part of the period, so give --noise-var or --calibration"
