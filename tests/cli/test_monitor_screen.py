"""The monitor's screen in each state, from real estimates and a status, on a clock of our own."""

import io
import re
import types

import numpy as np
import pytest
from rich.console import Console

from rx_aue import Estimator, Settings
from rx_aue.cli.views.glyphs import BLOCKS
from rx_aue.cli.views.monitor import render
from rx_aue.faults import Finding
from rx_aue.services import watch
from tests.support import channels

RECEIVER, DETECTOR = "tcp://127.0.0.1:5556", "tcp://127.0.0.1:5558"


def detection(users, seq=0, **more):
    db = np.linspace(4, -12, users)
    figures = {"power": 10 ** (db / 10), "snr_db": 20 + db, "cfo": np.linspace(0.256, -9, users)}
    lists = {key: values.tolist() for key, values in figures.items()}
    return {"seq": seq, "active": list(range(0, 2 * users, 2)), **lists, **more}


class Desk:
    """Stands where the subscriber would, and hands a Watch what a receiver sends."""

    def __init__(self, monkeypatch):
        self.now, self.status, self.endpoints = 100.0, {}, [RECEIVER]
        clock = types.SimpleNamespace(monotonic=lambda: self.now, time=lambda: self.now)
        monkeypatch.setattr(watch, "time", clock)
        self.watch, self.rng = watch.Watch(self, 500), np.random.default_rng(0)

    def wants(self, _stream):
        return True

    def run(self, seconds, users=None, streams=("cell0",), noise_var=0.1, findings=(), **entry):
        """With `users` of None no frames come, and with no `streams` no status either."""
        estimates = Estimator(Settings(noise_var=noise_var)).update(
            channels.fresh(self.rng, 1, users or 0, 256, 64, cfo_max=0)
        )
        estimates.findings = findings
        entry = {"sample_rate": 1e6, "pilot_spacing": 256, "latest": {}, **entry}
        for _ in range(4 * seconds):
            self.now += 0.25
            for estimates.stream in streams if users is not None else ():
                self.watch.add(estimates)
            if streams:
                entry["warnings"] = list(map(str, findings))
                self.status[RECEIVER] = {"streams": dict.fromkeys(streams, entry)}
            self.snapshot = self.watch.snapshot()
        return self

    def identify(self, seconds, users, age_s=0.0, flags=None, **more):
        found = detection(users, **flags or {})
        return self.run(seconds, users, latest_detection=found, detection_age_s=age_s, **more)

    def screen(self, width=80, height=24, encoding="utf-8"):
        file = io.TextIOWrapper(io.BytesIO(), encoding)
        console = Console(file=file, width=width, color_system=None)
        console.print(render(self.snapshot, width, height, ascii_only=console.options.ascii_only))
        file.seek(0)
        text = file.read()
        assert len(text.splitlines()) <= height
        return text

    def leads_with(self, number):
        rows = [row.ljust(80) for row in self.screen().splitlines()[3:8]]
        return all(map(str.startswith, rows, (f" {row}  " for row in BLOCKS.large(number))))


@pytest.fixture
def desk(monkeypatch):
    return Desk(monkeypatch)


def test_eight_users_fit_with_every_figure_and_a_warning(desk):
    unequal = Finding("unequal", "trim them " * 20)
    screen = desk.identify(2, 8, findings=(unequal,), frames_lost=3).screen()
    assert desk.leads_with("8")  # unequal powers cast no doubt on who was identified
    assert re.search(r"user +power .* dB +trim dB +SNR dB +CFO Hz", screen)
    assert re.search(r"\n +0 +■+ +\+4.0 +-4.0 +24.0 +\+1,000\n", screen)
    assert re.search(r"\n +14 +■+ +-12.0 +\+12.0 +8.0 +-35,156\n", screen)
    for words in ("USERS", "identified", "By power?", "unequal: trim", "3 lost", "too wide"):
        assert words in screen


def test_without_identification_the_best_scheme_leads_and_blanks_are_explained(desk):
    screen = desk.run(1, 2, noise_var=None).screen()
    assert desk.leads_with("2?")
    assert "by power (orthogonal)" in screen
    assert "uncalibrated: a power of 1 counts as one user" in screen
    assert "mle need --identify" in screen
    assert "eig_diff needs --cfo-max" in screen


def test_the_history_has_a_scale():
    charts = [BLOCKS.chart([k] * 9, 8) for k in (0, 1, 2, 8)]
    assert [sum(row.endswith("█") for row in chart) for chart in charts] == [0, 1, 2, 4]
    assert [chart[0].partition("┤")[0] for chart in charts] == ["5", "5", "5", "10"]
    assert charts[0][-1] != BLOCKS.chart([None], 8)[-1]


@pytest.mark.parametrize(("streams", "cause"), [(("cell0",), "no frames"), ((), "the receiver")])
def test_a_dead_flowgraph_or_receiver_leaves_no_count_standing(desk, streams, cause):
    lock = {"state": "locked", "position": 3.0, "drift_ppm": 1.0}
    assert "locked" in desk.identify(2, 2, lock=lock).screen()
    old = {"latest_detection": detection(2), "detection_age_s": 6.0, "lock": lock}
    screen = desk.run(6, None, streams, **old).screen()
    assert desk.leads_with("--")
    assert f"STALE: {cause}" in screen
    assert "STALE, identified 6 s ago: 0 2" in screen
    assert "locked" not in screen
    stream = desk.snapshot["streams"]["cell0"]
    assert (stream["users"], stream["identified"], stream["stale"]) == (None, None, True)


def test_a_detector_that_stops_gives_way_to_the_count_by_power(desk):
    desk.endpoints.append(DETECTOR)
    desk.status[DETECTOR] = {"streams": {"cell0": {"latest_detection": detection(3)}}}
    assert desk.run(1, 2, latest_detection=None).snapshot["streams"]["cell0"]["users"] == 3
    screen = desk.run(4, 2, latest_detection=None).screen()
    assert "by power (fused*)" in screen
    assert "STALE, identified 5 s ago: 0 2 4" in screen


def test_a_doubtful_count_has_a_question_mark_and_its_cause(desk):
    screen = desk.identify(1, 3, flags={"unexplained": True}).screen()
    assert desk.leads_with("3?")
    assert "DOUBTFUL: unexplained" in screen
    assert "none of the users" in screen
    screen = desk.run(1, 2, findings=(Finding("level", "the gain has changed"),)).screen()
    assert desk.leads_with("2?")
    assert "level: the gain has changed" in screen


def test_an_invalid_detection_is_not_nobody(desk):
    desk.run(1, None, latest_detection={"seq": 4, "active": None})
    assert desk.snapshot["streams"]["cell0"]["users"] is None


def test_twenty_five_users_are_all_named(desk):
    named = re.findall(r"(\d+) +■", desk.identify(1, 25).screen())
    assert sorted(map(int, named)) == list(range(0, 50, 2))


@pytest.mark.parametrize("size", [(80, 24), (40, 10), (200, 60), (10, 5)], ids=str)
@pytest.mark.parametrize("count", [1, 2, 5, 40])
def test_any_number_of_streams_fits_any_console(desk, size, count):
    desk.identify(1, 25, streams=[f"zäle{index}" for index in range(count)])
    screen = desk.screen(*size, encoding="ascii")
    if size[0] >= 80:
        hidden = re.search(r"(\d+) more streams", screen)
        assert screen.count("identified") + int(hidden[1] if hidden else 0) == count
