"""The monitor's table of who is on, in as much detail as there is room for."""

import math
from typing import Any, NamedTuple

from rich.text import Text

from rx_aue.cli.views.glyphs import Glyphs

_BAR_FROM_DB, _BAR_TO_DB = -20, 10  # fixed, so that a bar moves only when its user's power does
_GAP = "   "


class _Column(NamedTuple):
    heading: str
    cells: list[str]
    style: str = ""

    @property
    def width(self) -> int:
        return max(map(len, (self.heading, *self.cells)))


def user_lines(users: list[dict[str, Any]], width: int, rows: int, glyphs: Glyphs) -> list[Text]:
    """At most `rows` lines: tables side by side, or else only the users' numbers."""
    if not users or rows < 1:
        return []
    for columns in _layouts(users, glyphs):
        table_width = sum(column.width + 2 for column in columns) - 2
        across = (width + len(_GAP)) // (table_width + len(_GAP))
        if len(users) <= across * (rows - 1):
            return _side_by_side(columns, math.ceil(len(users) / (rows - 1)))
    return [who_line(users, width)]


def who_line(users: list[dict[str, Any]], width: int, label: str = "Who: ") -> Text:
    names = [str(user["user"]) for user in users] or ["nobody"]
    shown = names[:width]
    while shown:
        more = f" and {len(names) - len(shown)} more" if len(shown) < len(names) else ""
        if len(line := label + " ".join(shown) + more) <= width:
            return Text(line)
        shown.pop()
    return Text(label)


def _layouts(users: list[dict[str, Any]], glyphs: Glyphs) -> list[list[_Column]]:
    """From the fullest to the barest. A figure that no user has gets no column."""

    def figures(heading: str, values: list[float | None], form: str) -> list[_Column]:
        cells = ["-" if value is None else format(value, form) for value in values]
        return [_Column(heading, cells)] if set(cells) != {"-"} else []

    def each(key: str) -> list[float | None]:
        return [user[key] for user in users]

    powers_db = [None if trim is None else -trim for trim in each("trim_db")]

    def bars(heading: str, width: int) -> list[_Column]:
        span = _BAR_TO_DB - _BAR_FROM_DB
        shares = (0 if db is None else (db - _BAR_FROM_DB) / span for db in powers_db)
        return [_Column(heading, [glyphs.bar(share, width) for share in shares], "cyan")]

    names = [_Column("user", [str(user["user"]) for user in users], "bold cyan")]
    power = figures("dB", powers_db, "+z.1f")
    trim, snr = figures("trim dB", each("trim_db"), "+z.1f"), each("snr_db")
    cfo = figures("CFO Hz", each("cfo_hz"), "+z,.0f") or figures("CFO cycles", each("cfo"), "+z.3f")
    scale = f"power ({_BAR_FROM_DB} to {_BAR_TO_DB:+} dB)".ljust(30)
    return [
        [*names, *bars(scale, len(scale)), *power, *trim, *figures("SNR dB", snr, "z.1f"), *cfo],
        [*names, *bars("power", 5), *power, *figures("SNR", snr, "z.0f"), *cfo],
        [*names, *bars("power", 5), *power],
        [*names, *power],
    ]


def _side_by_side(columns: list[_Column], tables: int) -> list[Text]:
    count = len(columns[0].cells)
    depth = math.ceil(count / tables)
    headings = Text("  ".join(each.heading.rjust(each.width) for each in columns), "underline")
    rows = [
        Text("  ").join(Text(each.cells[row].rjust(each.width), each.style) for each in columns)
        for row in range(count)
    ]
    lines = [[headings] * math.ceil(count / depth), *(rows[row::depth] for row in range(depth))]
    return [Text(_GAP).join(line) for line in lines]
