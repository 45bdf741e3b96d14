"""The debounce, and what reaches the log."""

import pytest

from rx_aue.estimation.health.alarm import CLEAR, PENDING, UNKNOWN, Alarms, gravest
from rx_aue.faults import Finding, HealthLog


@pytest.mark.parametrize(
    ("answers", "raised"),
    [
        (["a"], None),
        (["a", "a"], "a"),
        (["a", CLEAR, "a"], None),
        (["a", UNKNOWN, "a"], None),
        (["a", "a", CLEAR], "a"),
        (["a", "a", CLEAR, CLEAR], None),
        (["a", "a", UNKNOWN, PENDING], "a"),
        (["a", "a", "b"], "a"),
        (["a", "a", "b", "b"], "b"),
        (["3 dB", "3 dB", "4.5 dB", "4.5 dB"], "3 dB"),
    ],
)
def test_it_takes_two_answers_in_a_row_to_change_an_alarm(answers, raised):
    alarms = Alarms()
    for answer in answers:
        alarms.update({"level": answer})
    assert alarms.raised.get("level") == raised


def test_checks_that_share_a_code_are_clear_only_together():
    assert gravest([CLEAR, UNKNOWN, "first", "second"]) == "first"
    assert gravest([CLEAR, UNKNOWN]) is UNKNOWN
    assert gravest([UNKNOWN, PENDING]) is PENDING


def test_the_log_gets_each_cause_once_and_cannot_be_flooded():
    lines = []
    log = HealthLog(lines.append)
    for text in ["3 dB up", "12 dB up", "an AGC", "3 dB up", *"abcdefgh"]:
        log.note([Finding("level", text)])
    for antennas in (1,), (1,), (1, 2), (2,):
        log.note([Finding("antenna", "dead", antennas)])
    assert lines[:4] == ["level: 3 dB up", "level: an AGC", "level: a", "level: b"]
    assert lines[4:] == ["antenna: dead"] * 2
