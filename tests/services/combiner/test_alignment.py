"""The combiner's rules, on a clock that the test moves."""

import numpy as np
import pytest

from rx_aue import Estimator
from rx_aue.services.combiner.alignment import MAX_HELD_FRAMES, Aligner

ANTENNAS = (1, 2, 2)


class Array:
    def __init__(self):
        self.reports = []
        self.aligner = Aligner(3, 1.0, lambda *report: self.reports.append(report))

    def step(self, now, *sends, count=10):
        """Send from each (head, seq); return (seq, frames, antennas) of what is released."""
        released = []
        for head, seq in sends:
            frames = np.ones((count, 2, ANTENNAS[head]), np.complex64)
            self.aligner.add(head, Estimator().update(frames, seq=seq), now)
            released += self.aligner.release(now)
        released += self.aligner.release(now)
        self.restarts = sum(each.restart for each in released)
        return [(a.seq, a.frames, sum(run.estimates.antennas for run in a.runs)) for a in released]


@pytest.fixture
def array():
    array = Array()
    assert array.step(0, (0, 0), (1, 0), (2, 0)) == [(0, 10, 5)]
    return array


def test_a_dead_head_costs_one_deadline_and_rejoins(array):
    assert array.step(1, (0, 10), (1, 10)) == []
    assert array.step(2) == [(10, 10, 3)]
    assert array.step(2.1, (0, 20), (1, 20)) == [(20, 10, 3)]
    assert array.step(2.2, (2, 25), (0, 30), (1, 30)) == [(30, 5, 5)]
    assert [(head, frames) for head, _, frames in array.reports] == [(2, 0), (2, 5)]


def test_a_gap_at_one_head_holds_nothing(array):
    assert array.step(1, (0, 10), (1, 10), (2, 14)) == [(10, 4, 3), (14, 6, 5)]


@pytest.mark.parametrize("seq", [0, 2**50])
def test_when_all_heads_jump_the_stream_follows_at_once(array, seq):
    assert array.step(1, (0, seq), (1, seq), (2, seq)) == [(seq, 10, 5)]
    assert array.restarts == (seq == 0)


@pytest.mark.parametrize("seq", [0, 2**50])
def test_one_head_that_jumps_is_named_and_cannot_lead_the_others(array, seq):
    assert array.step(1, (2, seq), (0, 10), (1, 10)) == []
    assert array.step(2) == [(10, 10, 3)]
    assert any(head == 2 and "far from" in problem for head, problem, _ in array.reports)


def test_the_majority_wins_even_if_the_odd_head_speaks_first():
    array = Array()
    array.step(0, (2, 10**9), (0, 0), (1, 0))
    assert array.step(1) == [(0, 10, 3)]


def test_a_survivor_takes_over_with_its_own_numbers(array):
    array.step(10, (0, 0))
    assert array.step(11) == [(0, 10, 1)]
    assert array.restarts == 1


def test_memory_is_bounded_whatever_the_deadline(array):
    count = MAX_HELD_FRAMES // 4
    released = array.step(0, *((0, 10 + i * count) for i in range(6)), count=count)
    assert sum(frames for _, frames, _ in released) == 6 * count
