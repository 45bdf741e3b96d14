"""The health codes: what the receiver has seen that makes its counts doubtful."""

from collections.abc import Iterable
from typing import NamedTuple

SEARCHING, NO_PILOTS, ANTENNA, INTERFERENCE, LEVEL, STATIC = CODES = (
    "searching",
    "no_pilots",
    "antenna",
    "interference",
    "level",
    "static",
)


class Finding(NamedTuple):
    """A health code, and for the log its cause and remedy. Only the code crosses the wire."""

    code: str
    text: str = ""


def codes_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(finding.code for finding in findings))
