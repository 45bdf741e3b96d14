"""The health codes: what the receiver has seen that makes its counts doubtful."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

SEARCHING, NO_PILOTS, ANTENNA, INTERFERENCE, LEVEL, STATIC, UNEXPLAINED, UNEQUAL = CODES = (
    "searching",
    "no_pilots",
    "antenna",
    "interference",
    "level",
    "static",
    "unexplained",
    "unequal",
)


class Finding(NamedTuple):
    """A health code, its cause and remedy for the log, and any antennas that it leaves out."""

    code: str
    text: str = ""
    antennas: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.code}: {self.text or 'reported by the receiver upstream; see its log'}"


def codes_of(findings: Iterable[Finding]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(finding.code for finding in findings))


def antennas_of(findings: Iterable[Finding]) -> tuple[int, ...]:
    return tuple(sorted({antenna for finding in findings for antenna in finding.antennas}))


class HealthLog:
    """Warns once of each code in a stream, and again only to name another antenna."""

    def __init__(self, warn: Callable[[str], object]) -> None:
        self._warn = warn
        self._told: set[str | int] = set()

    def note(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            if finding.code not in self._told or not self._told.issuperset(finding.antennas):
                self._told.update((finding.code, *finding.antennas))
                self._warn(str(finding))
