"""`loopback --identify` and `sweep --identify`."""

import json

import numpy as np
import pytest

from rx_aue import Detection, SettingsError
from rx_aue.cli import load_command
from rx_aue.simulation.cell import Arrivals
from rx_aue.simulation.identification import IdentificationScore
from tests.support.commands import read_csv, rx_aue

BURSTS = "--pilot-length=64 --pilot-spacing=80 --antennas=4 --population=8 --users=3"


def call(line):
    name, *arguments = line.split()
    load_command(name).main(arguments, name, standalone_mode=False)


def test_the_first_command_shows_each_radios_true_and_measured_power_and_cfo():
    done = rx_aue("loopback", "--identify", "--frames=150", "--hold=15")
    assert not done.stderr
    rows = [line.split() for line in done.stdout.splitlines()]
    table = np.array([row for row in rows if len(row) == 7 and row[0].isdigit()], float)
    user, on, found, true_db, power_db, true_khz, cfo_khz = table.T
    assert (user.tolist(), sorted(true_db)) == ([*range(8)], [*range(-7, 8, 2)])
    assert found == pytest.approx(on, abs=1)
    assert power_db == pytest.approx(true_db, abs=0.1)
    assert cfo_khz == pytest.approx(true_khz, abs=0.05)
    assert 25 < np.abs(true_khz).max() <= 50
    by_sequence, by_power = (
        float(done.stdout.split(f"the right {what} in ")[1].split("%")[0])
        for what in ("users", "number")
    )
    assert by_sequence >= 99
    assert by_power < 60
    assert "given no calibration" in done.stdout


def test_a_settings_file_gives_both_ends_the_sequences_and_the_cfo_in_hertz(tmp_path):
    np.save(tmp_path / "codes.npy", np.random.default_rng(0).choice([-3.0, 3.0], (127, 3)))
    settings = 'identify = true\nsequences = "codes.npy"\nsample-rate = 2e6\ncfo-max-hz = 2e5\n'
    (tmp_path / "lab.toml").write_text(settings)
    flags = "--config", tmp_path / "lab.toml", "--users=3", "--frames=30", "--json"
    found = json.loads(rx_aue("loopback", *flags).stdout)["identification"]
    assert (found["exact_set"], found["decisions"], found["units_given"]) == (1, 90, False)
    offsets = [user["true_cfo_hz"] for user in found["users"]]
    assert 1e5 < np.abs(offsets).max() <= 2e5  # beyond the default search
    assert [user["cfo_hz"] for user in found["users"]] == pytest.approx(offsets, abs=200)


@pytest.mark.parametrize("stream", ["", "--period=400 --drift-ppm=50"])
def test_a_sweep_of_bursts(stream, capsys):
    call(f"sweep --identify {BURSTS} {stream} --lateness=6 --frames=12 --jobs=1")
    (row,) = read_csv(capsys.readouterr().out)
    assert (row["exact_set"], row["decisions"]) == ("1.0", "96")
    assert float(row["power_error_db"]) < 0.5


def test_unequal_powers_fail_the_count_by_power_and_not_identification(capsys, tmp_path):
    flags = f"--users=4 --population=4 --antennas=2 --frames=40 --plot={tmp_path}/who.png"
    call(f"sweep --identify --vary=power-spread-db=0,20 --jobs=1 {flags}")
    equal, unequal = read_csv(capsys.readouterr().out)
    assert equal["exact_set"] == unequal["exact_set"] == "1.0"
    assert float(equal["exact"]) > 0.9
    assert float(unequal["exact"]) == 0
    assert (tmp_path / "who.png").exists()


def test_equal_radios_are_counted_by_power_alone(capsys):
    call("sweep --free-running --users=3 --antennas=4 --power-spread-db=0 --frames=100 --jobs=1")
    (row,) = read_csv(capsys.readouterr().out)
    assert (row["exact"], row["eig_diff"], row["theory"]) == ("1.0", "", "")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--detect", "`identify` or `detect`"),
        ("--period=400", "needs the `pilot_length`"),
        ("--cfo-max=1 --cfo-max-hz=100", "`cfo_max` or `cfo_max_hz`"),
        ("--users=9 --population=8", "more than the `population`"),
    ],
)
def test_a_mistake_is_named_before_any_process_starts(flags, cause):
    with pytest.raises(SettingsError, match=cause):
        call(f"loopback --identify {flags}")


def test_the_score_counts_misses_false_users_and_invalid_frames():
    truth = Arrivals(np.array([True, True, False]), np.array([10, 0.1, 0]), np.array([1, 2, 0]))
    score, other = IdentificationScore(), IdentificationScore()
    score.add(Detection([0, 1], [2, 0.2], [1, 2.5], user_power=5), truth, None)
    other.add(Detection([0, 2], [1, 1], [1.5, 0], unexplained=True), truth, 10)
    other.add(None, truth._replace(active=np.zeros(3, bool)), None)
    score.merge(other)
    assert score.summary() == pytest.approx(
        {
            "exact_set": 1 / 3,
            "decisions": 9,
            "misses": 1,
            "false_alarms": 1,
            "error_rate": 2 / 9,
            "power_error_db": (100 / 3) ** 0.5,
            "cfo_error": (0.5 / 3) ** 0.5,
            "unexplained": 1 / 3,
        }
    )
    assert (score.frames_on, score.frames_false) == ({0: 2, 1: 2}, {2: 1})
