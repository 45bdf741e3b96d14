"""The health codes: what the receiver has seen that makes its counts doubtful."""

import re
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
MOST_CAUSES = 4  # that are logged for one code, so that a wavering fault cannot flood the log
_FIGURES = re.compile(r"[-+−]?\d[\d.,]*(e[-+]\d+)?")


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


def cause_of(text: str) -> str:
    """A finding's text without its figures, which wander while the cause stays the same."""
    return _FIGURES.sub("", text)


class HealthLog:
    """Warns once of each cause in a stream, and again only to name another antenna."""

    def __init__(self, warn: Callable[[str], object]) -> None:
        self._warn = warn
        self._causes: dict[str, set[str]] = {}
        self._antennas: set[int] = set()
        self._latest: tuple[Finding, ...] = ()

    def note(self, findings: Iterable[Finding]) -> None:
        if (findings := tuple(findings)) == self._latest:
            return
        self._latest = findings
        for finding in findings:
            told = self._causes.setdefault(finding.code, set())
            cause = "" if finding.code == UNEQUAL else cause_of(finding.text)  # it lists the users
            news = cause not in told and len(told) < MOST_CAUSES and (cause or not told)
            if news or not self._antennas.issuperset(finding.antennas):
                told.add(cause)
                self._antennas.update(finding.antennas)
                self._warn(str(finding))
