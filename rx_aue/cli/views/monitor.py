"""Draws a snapshot of running receivers for the terminal: how many users, and who.

Whatever colour says, words say too, so that the screen reads the same without it.
"""

import itertools
import textwrap
from typing import Any

from rich.console import Group, RenderableType
from rich.text import Text

from rx_aue.cli.views.glyphs import ASCII, BLOCKS, ROWS, Glyphs
from rx_aue.cli.views.users import user_lines, who_line
from rx_aue.estimation.schemes import SCHEMES
from rx_aue.formats.text import plain_text
from rx_aue.services.watch import STALE_S, UNCALIBRATED

_LARGE_ROWS, _MEDIUM_ROWS, _SMALL_ROWS = 16, 8, 3  # the least for each size of a stream's panel
_CAPTION_WIDTH, _LEAST_CHART_WIDTH, _NAME_WIDTH = 25, 12, 24
_WIDE_CFO = 0.25  # cycles per spacing; there a user adds nothing to Re R̃
_LOSSES = ("lost", "shed", "missed", "invalid", "clipped")
_PASSING = "in some recent frames; the receiver's log has the cause"
_CAUSES = {
    "unexplained": "a transmitter is heard that is none of the users, or too faint to name",
    "overloaded": "there are more users than a frame can tell apart",
    "clipped": "the samples reach the converter's limit; lower the gain",
    UNCALIBRATED: "a power of 1 counts as one user, which seldom fits a real radio; give the "
    "receiver --identify, or else --calibration or --user-power",
}


def render(
    snapshot: dict[str, Any], width: int, height: int, *, ascii_only: bool = False
) -> RenderableType:
    glyphs, receivers = ASCII if ascii_only else BLOCKS, snapshot["receivers"]
    lines = _header(receivers, width)[: max(height // 4, 1)]
    room = height - len(lines) - 1
    # If some must be left out, the stale ones go first.
    streams = sorted(snapshot["streams"].items(), key=lambda item: item[1]["stale"])
    shown = sorted(streams[: max(room // _SMALL_ROWS, 1)], key=lambda item: item[0])
    for name, stream in shown:
        panel = _Panel(name, stream, receivers.get(stream["receiver"]), width, glyphs)
        lines += panel.lines(room // len(shown))
    if not shown:
        lines += [Text(), Text("No frames yet.", "dim")]
    hidden = len(streams) - len(shown)
    more = f"{hidden} more streams: choose with --stream. " if hidden else ""
    star = "* not in the paper. " if any("fused" in stream["k"] for _, stream in shown) else ""
    lines.append(Text(f"{more}{star}Ctrl-C quits.", "dim"))
    for line in lines:
        line.rstrip()
        if ascii_only:
            line.plain = line.plain.encode("ascii", "replace").decode()
        if line.cell_len > width:  # the dots keep half a number from passing for a whole one
            line.truncate(max(width - 3, 0), overflow="crop")
            line.append("..."[:width])
    return Group(*lines)


def _text(text: str, style: str = "") -> Text:
    """Text objects are never read as markup, so names from the wire stay as they are."""
    return Text(plain_text(text), style)


def _wrapped(texts: list[str], width: int, rows: int, style: str) -> list[Text]:
    """The texts share the rows evenly, and one that is cut short ends in dots."""
    texts = texts[: max(rows, 0)]
    return [
        Text(line, style)
        for text in texts
        for line in textwrap.wrap(
            plain_text(text),
            max(width, 10),
            max_lines=rows // len(texts),
            placeholder="...",
            break_on_hyphens=False,
        )
    ]


def _header(receivers: dict[str, Any], width: int) -> list[Text]:
    warnings = [text for status in receivers.values() if status for text in status["warnings"]]
    lines = [_receiver_line(endpoint, status) for endpoint, status in receivers.items()]
    return lines + _wrapped(warnings, width, len(warnings), "yellow")


def _receiver_line(endpoint: str, status: dict[str, Any] | None) -> Text:
    line = _text(f"{endpoint}  ", "dim")
    if status is None:
        return Text.assemble(line, ("waiting for a receiver", "yellow"))
    if status["status_age_s"] > STALE_S:
        return Text.assemble(line, (f"no status for {status['status_age_s']:.0f} s", "bold red"))
    notes = [Text(f"{status.get('frames_out', 0):,} frames out", "dim")]
    if rejected := status.get("messages_rejected"):
        notes.append(Text(f"{rejected:,} messages rejected", "yellow"))
    if status["warnings"]:
        notes.append(Text("a head is missing or late", "bold red"))
    elif status["unconnected"]:
        notes.append(_text(f"no sender at {status['unconnected'][0]}", "yellow"))
    return Text.assemble(line, Text(", ").join(notes))


class _Panel:
    """One stream's part of the screen."""

    def __init__(
        self,
        name: str,
        stream: dict[str, Any],
        receiver: dict[str, Any] | None,
        width: int,
        glyphs: Glyphs,
    ) -> None:
        self._name, self._stream, self._receiver = plain_text(name)[:_NAME_WIDTH], stream, receiver
        self._width, self._glyphs = width, glyphs
        self._identified = stream["counted_by"] == "identified"
        self._doubtful = bool(stream["doubts"]) and stream["users"] is not None
        self._number = "--" if stream["users"] is None else f"{stream['users']}"
        self._number += "?" * self._doubtful
        self._style = "bold yellow" if self._doubtful else "bold cyan"
        if stream["users"] is None:
            self._style = "dim"

    def lines(self, rows: int) -> list[Text]:
        """Rows go first to the answer, then to its first warning, to who, and to the rest."""
        if rows >= _LARGE_ROWS:
            title = Text.assemble((self._name, "bold"), "  ", self._facts())
            top = [title, *self._large_answer(), *self._schemes()]
        elif rows >= _MEDIUM_ROWS:
            top = [self._small_answer(), self._facts(), *self._schemes()]
        else:
            top = [self._small_answer(), *self._schemes()[:1]]
        warnings = self._warnings()
        left = rows - len(top)
        who = self._who(left - min(len(warnings), 2, max(left - 1, 1)))
        notes = _wrapped(warnings, self._width, left - len(who), "yellow")
        for part in (who, notes):
            if part and rows >= _LARGE_ROWS and len(top) + len(who) + len(notes) < rows:
                part.insert(0, Text())
        lines = [*top, *who, *notes]
        return [*lines, Text()][:rows]

    def _facts(self) -> Text:
        stream, facts = self._stream, []
        if antennas := stream["antennas"]:
            facts.append(Text(f"{antennas} antenna{'s' * (antennas != 1)}"))
        if stream["k"] and not stream["stale"]:
            facts.append(Text(f"{stream['frames_per_second']:,} frames/s"))
        if stream["lock"] and not stream["stale"]:
            facts.append(_lock(stream["lock"]))
        return Text(", ").join(facts)

    def _large_answer(self) -> list[Text]:
        digits = [f" {row}  " for row in self._glyphs.large(self._number)]
        state, style = self._state()
        caption = [
            Text(self._noun().upper(), self._style),
            Text(self._source()),
            *_wrapped([state], _CAPTION_WIDTH - 1, ROWS - 2, style),
        ]
        chart_width = self._width - len(digits[0]) - _CAPTION_WIDTH
        chart = self._chart(chart_width) if chart_width >= _LEAST_CHART_WIDTH else []
        lines = [Text()]
        for digit, words, bars in itertools.zip_longest(digits, caption, chart, fillvalue=""):
            line = Text.assemble((str(digit).ljust(len(digits[0])), self._style), words)
            line.truncate(len(digits[0]) + _CAPTION_WIDTH, overflow="crop", pad=True)
            lines.append(Text.assemble(line, bars))
        return lines

    def _small_answer(self) -> Text:
        state, style = self._state()
        answer = f"{self._number} {self._noun()}"
        line = Text.assemble(
            (self._name, "bold"),
            "  ",
            (answer, f"{self._style} reverse"),
            f" {self._source()}  ",
            _text(state, style),
        )
        chart_width = min(self._width - line.cell_len - 2, self._width // 3)
        if chart_width >= _LEAST_CHART_WIDTH:
            line.truncate(self._width - chart_width, pad=True)
            line.append(self._glyphs.chart(self._history(), chart_width, 1)[0], "cyan")
        return line

    def _noun(self) -> str:
        return "user" if self._stream["users"] == 1 else "users"

    def _source(self) -> str:
        if self._stream["users"] is None:
            return "unknown"
        return (
            "identified" if self._identified else f"by power ({_label(self._stream['counted_by'])})"
        )

    def _state(self) -> tuple[str, str]:
        stream, receiver = self._stream, self._receiver
        if stream["stale"]:
            gone = receiver and receiver["status_age_s"] > STALE_S
            cause = "the receiver is silent" if gone else "no frames"
            return f"STALE: {cause} for {stream['silent_s']:.0f} s", "bold red"
        if stream["users"] is None:
            invalid = stream["k"] and all(count is None for count in stream["k"].values())
            return "INVALID: the samples are zeros, or not finite" if invalid else "waiting", "red"
        if self._doubtful:
            return f"DOUBTFUL: {', '.join(stream['doubts'])}", "bold yellow"
        return "live", "green"

    def _history(self) -> list[int | None]:
        """Of what leads, or led before the stream fell silent."""
        stream = self._stream
        by_name = self._identified or (stream["users"] is None and stream["active"] is not None)
        return list(stream["identified_history" if by_name else "history"])

    def _chart(self, width: int) -> list[Text]:
        rows = self._glyphs.chart(self._history(), width)
        margin = rows[0].index(self._glyphs.axis) + 1
        span = f"-{(width - margin) * self._stream['history_step_s']:.0f} s"
        style = "dim" if self._stream["stale"] else "cyan"
        return [
            *(Text.assemble((row[:margin], "dim"), (row[margin:], style)) for row in rows),
            Text((" " * margin + span).ljust(width - 3) + "now", "dim"),
        ]

    def _schemes(self) -> list[Text]:
        stream, counts = self._stream, self._stream["k"]
        if not counts:
            return []
        cells = {}
        for scheme in ("fused", *SCHEMES[:4]):
            count = counts.get(scheme)
            cells[scheme] = f"{_label(scheme)} {'-' if count is None else count}"
        if stream["k_low"] is not None:
            cells["fused"] += f" (95%: {stream['k_low']}-{stream['k_high']})"
        label, style = "By power:", ""
        if stream["stale"]:
            label, style = "Last seen:", "dim"
        elif stream["health"]:
            label, style = "By power?", "yellow"
        lines = [Text(label, style)]
        for cell in cells.values():
            if len(lines[-1]) + len(cell) >= self._width:
                lines.append(Text(" " * len(label), style))
            lines[-1].append(f" {cell} ")
        if "fused" not in counts:
            needs = (
                "fused, eig_sum and mle need --identify, --calibration, --silence or --noise-var"
            )
            lines.append(Text(needs, "dim"))
        if any(abs(user["cfo"] or 0) > _WIDE_CFO for user in stream["active"] or ()):
            lines.append(Text("These CFOs are too wide for eig_diff, orthogonal and mle", "dim"))
        elif "eig_diff" not in counts:
            lines.append(Text("eig_diff needs --cfo-max", "dim"))
        losses = {loss: stream[f"frames_{loss}"] for loss in _LOSSES}
        if told := [f"{count:,} {loss}" for loss, count in losses.items() if count]:
            lines.append(Text(f"Frames so far: {', '.join(told)}", "yellow"))
        return lines

    def _who(self, rows: int) -> list[Text]:
        stream = self._stream
        if stream["active"] is None or rows < 1:
            return []
        if self._identified and not stream["stale"]:
            return user_lines(stream["active"], self._width, rows, self._glyphs)
        label = f"STALE, identified {stream['detection_age_s']:.0f} s ago: "
        line = who_line(stream["active"], self._width, label)
        line.stylize("dim")
        return [line]

    def _warnings(self) -> list[str]:
        """The receiver's, and a cause for each doubt that it gives none for. Doubts come first."""
        stream = self._stream
        if stream["stale"]:
            return []
        told = {text.partition(":")[0] for text in stream["warnings"]}
        untold = (code for code in stream["doubts"] if code not in told)
        texts = stream["warnings"] + [f"{code}: {_CAUSES.get(code, _PASSING)}" for code in untold]
        return sorted(texts, key=lambda text: text.partition(":")[0] not in stream["doubts"])


def _label(scheme: str) -> str:
    return "fused*" if scheme == "fused" else scheme


def _lock(lock: dict[str, Any]) -> Text:
    line = Text("pilots ") + _text(
        lock["state"], "green" if lock["state"] == "locked" else "yellow"
    )
    if lock["position"] is None or lock["drift_ppm"] is None:
        return line
    return line + f" at {lock['position']:.1f}, {lock['drift_ppm']:+.1f} ppm"
