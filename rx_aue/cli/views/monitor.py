"""Draws a snapshot of running receivers for the terminal."""

import math
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from rx_aue.estimation.schemes import SCHEMES
from rx_aue.formats.text import plain_text

_BARS = "▁▂▃▄▅▆▇"  # without the full block, which would touch the row above
_SILENT_S = 2.5
_NAME_WIDTH, _USER_WIDTH = 16, 19
_FIXED_WIDTH = 56  # what the counts' table takes besides the names and the history


def render(snapshot: dict[str, Any], width: int, height: int) -> RenderableType:
    header = [_receiver_line(name, status) for name, status in snapshot["receivers"].items()]
    everything = {**snapshot["receivers"], **snapshot["streams"]}
    warnings = [
        _text(f"{name}: {warning}", "yellow")
        for name, entry in everything.items()
        for warning in (entry["warnings"] if entry else ())
    ][:3]
    each = 2 + any(stream["lock"] for stream in snapshot["streams"].values())
    room = max((height - len(header) - 2 * len(warnings) - 9) // each, 1)
    streams = dict(list(snapshot["streams"].items())[:room])
    if not streams:
        return Group(*header, Text("\nNo stream yet.", "dim"), *warnings)
    counted = {name: s for name, s in streams.items() if s["k"] or s["active"] is None}
    tables = [_counts(counted, width), _health(counted)] if counted else []
    locks = [_lock_line(name, stream["lock"]) for name, stream in streams.items() if stream["lock"]]
    rows_left = height - len(header) - 2 * len(warnings) - each * len(counted) - 10
    detected = {name: s for name, s in streams.items() if s["active"] is not None}
    users = [_users(name, s, width, rows_left // len(detected)) for name, s in detected.items()]
    hidden = len(snapshot["streams"]) - len(streams)
    more = f"{hidden} more streams: choose with --stream. " if hidden else ""
    footer = Text(f"{more}{'* not in the paper. ' if counted else ''}Ctrl-C quits.", "dim")
    return Group(*header, *tables, *locks, *users, *warnings, footer)


def _text(text: str, style: str = "") -> Text:
    """Text objects are never read as markup, so names from the wire stay as they are."""
    return Text(plain_text(text), style)


def _receiver_line(endpoint: str, status: dict[str, Any] | None) -> Text:
    line = _text(f"{endpoint}  ", "bold")
    if status is None:
        return line + Text("waiting for a receiver", "yellow")
    if status["status_age_s"] > _SILENT_S:
        return line + Text(f"no status for {status['status_age_s']:.0f} s", "bold red")
    frames, rejected = status.get("frames_out", 0), status.get("messages_rejected", 0)
    totals = Text(f"{frames:,} frames out, ", "not bold")
    line += totals + Text(f"{rejected:,} rejected", "yellow" if rejected else "not bold")
    return line + Text(", a head is missing or late", "bold red") if status["warnings"] else line


def _lock_line(name: str, lock: dict[str, Any]) -> Text:
    line = _text(f"{name}: pilots ")
    line += _text(lock["state"], "green" if lock["state"] == "locked" else "yellow")
    if lock["position"] is None or lock["drift_ppm"] is None:
        return line
    return line + f" at {lock['position']:.1f}, drifting {lock['drift_ppm']:+.1f} ppm"


def _users(name: str, stream: dict[str, Any], width: int, rows: int) -> Group:
    cells = [
        Text.assemble(
            (f"{user['user']!s:>4}", "bold cyan"),
            f" {10 * math.log10(max(user['power'] or 0, 1e-9)):+5.1f} {user['cfo'] or 0:+.3f}  ",
        )
        for user in stream["active"]
    ]
    across = max(width // _USER_WIDTH, 1)
    shown = cells[: across * max(rows - 1, 1)]
    more = f"; {len(cells) - len(shown)} not shown" if len(shown) < len(cells) else ""
    title = _text(f"{name}: {len(cells)} detected (user, dB, offset){more} ")
    title += _text("+".join(stream["health"]), "bold red")
    return Group(title, *(Text().join(shown[i : i + across]) for i in range(0, len(shown), across)))


def _table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("stream", max_width=_NAME_WIDTH, no_wrap=True)
    for heading in headings:
        table.add_column(heading, justify="right", no_wrap=True)
    return table


def _counts(streams: dict[str, Any], width: int) -> Table:
    table = _table("fused*", "95%", *SCHEMES[:4])
    table.add_column("history", no_wrap=True)
    name_width = min(max(6, *map(len, streams)), _NAME_WIDTH)
    points = max(width - _FIXED_WIDTH - name_width, 4)
    for name, stream in streams.items():
        stale = (stream["silent_s"] or 0) > _SILENT_S
        interval = "" if stream["k_low"] is None else f"{stream['k_low']}-{stream['k_high']}"
        counts = [_count(stream["k"], scheme) for scheme in SCHEMES]
        table.add_row(
            _text(name),
            Text(counts[4], "" if stale else "bold red" if stream["health"] else "bold cyan"),
            interval,
            *counts[:4],
            Text(_sparkline(stream["history"][-points:]), "cyan"),
            style="dim" if stale else None,
        )
    return table


def _count(counts: dict[str, int | None], scheme: str) -> str:
    if scheme not in counts:
        return ""
    return "-" if counts[scheme] is None else str(counts[scheme])


def _sparkline(history: list[int | None]) -> str:
    top = max((k for k in history if k), default=1)
    return "".join(" " if k is None else _BARS[k * (len(_BARS) - 1) // top] for k in history)


def _health(streams: dict[str, Any]) -> Table:
    troubles = ("lost", "shed", "missed", "invalid", "clipped")
    table = _table("antennas", "frames/s", *troubles, "state")
    for name, stream in streams.items():
        counts = (stream[f"frames_{trouble}"] for trouble in troubles)
        table.add_row(
            _text(name),
            str(stream["antennas"] or ""),
            f"{stream['frames_per_second']:,}",
            *(Text("" if n is None else f"{n:,}", "yellow" if n else "") for n in counts),
            _state(stream),
        )
    return table


def _state(stream: dict[str, Any]) -> Text:
    if (silent_s := stream["silent_s"] or 0) > _SILENT_S:
        return Text(f"silent {silent_s:.0f} s", "red")
    return _text("+".join(stream["health"]), "bold red") or Text("live", "green")
