"""Large digits, bars and charts made of characters, in blocks or in plain ASCII."""

import math
from collections.abc import Sequence
from typing import NamedTuple

ROWS = 5
"""The height of a large digit and of a chart."""
_FONT = {
    "0": "### #.# #.# #.# ###",
    "1": ".#. ##. .#. .#. ###",
    "2": "### ..# ### #.. ###",
    "3": "### ..# ### ..# ###",
    "4": "#.# #.# ### ..# ..#",
    "5": "### #.. ### ..# ###",
    "6": "### #.. ### #.# ###",
    "7": "### ..# ..# ..# ..#",
    "8": "### #.# ### #.# ###",
    "9": "### #.# ### ..# ###",
    "?": "### ..# .## ... .#.",
    "-": "... ... ### ... ...",
}


class Glyphs(NamedTuple):
    """`levels` are a cell filled from the bottom by ever more, up to the whole of it."""

    levels: str
    bar_cell: str
    axis: str

    def large(self, text: str) -> list[str]:
        """ROWS lines. A dot is two cells wide, and so square, unless the text is long."""
        width = 2 if len(text) <= 3 else 1
        dots = str.maketrans({"#": self.levels[-1] * width, ".": " " * width})
        rows = zip(*(_FONT[character].split() for character in text), strict=True)
        return [".".join(row).translate(dots) for row in rows]

    def bar(self, share: float, width: int) -> str:
        """Never empty, so that the weakest user still shows."""
        return (self.bar_cell * min(max(round(share * width), 1), width)).ljust(width)

    def chart(self, counts: Sequence[int | None], width: int, rows: int = ROWS) -> list[str]:
        """The latest counts that fit, with each row's top as its label. 0 is _, a gap blank."""
        label_width = len(str(_top(counts[-width:])))
        points = width - label_width - 1
        shown = [*[None] * points, *counts][-points:]
        each = _top(shown) // rows
        return [
            f"{(row + 1) * each:>{label_width}}{self.axis}"
            + "".join(self._cell(count, row, each) for count in shown)
            for row in reversed(range(rows))
        ]

    def _cell(self, count: int | None, row: int, each: int) -> str:
        if count == row == 0:
            return "_"
        if count is None or count <= row * each:
            return " "
        filled = min(count / each - row, 1)
        return self.levels[max(int(filled * len(self.levels)) - 1, 0)]


def _top(counts: Sequence[int | None]) -> int:
    """A multiple of ROWS, so that every label is a whole number."""
    return ROWS * math.ceil(
        max((count for count in counts if count and count > 0), default=1) / ROWS
    )


BLOCKS = Glyphs("▁▂▃▄▅▆▇█", "■", "┤")
ASCII = Glyphs(".:#", "=", "|")
