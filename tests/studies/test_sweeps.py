import json
import subprocess

import numpy as np
import psutil
import pytest
from distributed import LocalCluster

from tests.support import paper
from tests.support.commands import RX_AUE, csv_counts, read_csv, rx_aue
from tests.support.wire import PAPER

SWEEP = ("sweep", "--vary=antennas=4,8,16,32", "--vary=users=5,15,25", "--frames=12000")


@pytest.fixture(scope="module")
def cluster():
    """A real scheduler, and two worker processes, on loopback."""
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


def test_a_cluster_gives_the_local_result_also_when_a_worker_is_killed(cluster):
    local = rx_aue(*SWEEP, "--jobs=1").stdout
    assert len(read_csv(local)) == 12
    assert rx_aue(*SWEEP, "--scheduler", cluster.scheduler_address).stdout == local

    command = [*RX_AUE, *SWEEP, "--scheduler", cluster.scheduler_address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as sweep:
        head = sweep.stdout.readline()
        psutil.Process(cluster.workers[0].pid).kill()
        assert sweep.poll() is None
        assert head + sweep.stdout.read() == local
    assert sweep.returncode == 0


def test_detection_sweeps_agree_too(cluster, tmp_path):
    def errors(*where):
        flags = "--detect", "--vary=preamble-length=8,12", "--users=10", "--frames=150"
        return csv_counts(
            rx_aue("sweep", *flags, *where).stdout, ["decisions", "misses", "false_alarms"]
        )

    local = errors("--plot", tmp_path / "errors.png")
    assert local["decisions"] == [15_000, 15_000]
    assert local["misses"][0] > local["misses"][1]
    assert errors("--scheduler", cluster.scheduler_address) == local


@pytest.mark.parametrize("on_cluster", [False, True])
def test_many_recordings_and_one_bad_one(cluster, on_cluster, tmp_path):
    recordings = {name: paper.random_frames(30, 4, seed=seed) for seed, name in enumerate("abc")}
    for name, frames in recordings.items():
        np.save(tmp_path / name, frames)
    (tmp_path / "bad.npy").write_text("?")
    where = ["--scheduler", cluster.scheduler_address] * on_cluster
    files = "a.npy", "bad.npy", "b.npy", "c.npy"
    done = rx_aue("estimate", *files, *PAPER, "--output-dir=out", *where, cwd=tmp_path, status=1)
    assert "bad.npy is not a .npy file" in done.stderr
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a.csv", "b.csv", "c.csv"]
    for name, frames in recordings.items():
        assert csv_counts((tmp_path / f"out/{name}.csv").read_text()) == paper.counts(frames)


def test_the_papers_figures(tmp_path):
    rx_aue("reproduce", "--frames=1000", "--output-dir", tmp_path)
    for name in ("cfo_uniform", "cfo_gaussian", "antennas", "snr_db", "users"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        for row in read_csv((tmp_path / f"{name}.csv").read_text()):
            assert float(row["eig_sum"]) == pytest.approx(float(row["theory"]), rel=0.25)


@pytest.mark.parametrize(("study", "rows"), [("impairments", 20), ("detection", 15)])
def test_the_tables_in_the_docs_can_be_made(study, rows, tmp_path):
    rx_aue("reproduce", study, "--frames=8", "--output-dir", tmp_path)
    assert len(read_csv((tmp_path / f"{study}.csv").read_text())) == rows


@pytest.mark.parametrize("command", ["sweep", "loopback"])
def test_no_theory_is_claimed_under_forgetting(command):
    flags = command, "--frames=50", "--antennas=4", "--forget=0.9"
    if command == "sweep":
        assert read_csv(rx_aue(*flags).stdout)[0]["theory"] == ""
    else:
        assert json.loads(rx_aue(*flags, "--json").stdout)["theory"] is None


def test_a_datatype_that_agrees_with_the_file_is_accepted_on_a_worker(tmp_path):
    np.save(tmp_path / "a", frames := paper.random_frames(5, 4))
    rx_aue("estimate", "a.npy", *PAPER, "--datatype=cf32_le", "--output-dir=.", cwd=tmp_path)
    assert csv_counts((tmp_path / "a.csv").read_text()) == paper.counts(frames)


def test_finding_the_pilots_costs_little_against_known_timing():
    pilots = "--antennas=4", "--users=8", "--pilot-length=32", "--pilot-spacing=40", "--taps=2"
    stream = "--period=300", "--drift-ppm=50", "--data-symbols=2", "--silence=200:280"
    flags = *pilots, *stream, "--dc-offset=2", "--frames=400", "--jobs=1"
    known, auto = read_csv(rx_aue("sweep", *flags, "--vary=offset=known,auto").stdout)
    assert float(known["eig_sum"]) < 0.2
    assert float(auto["eig_sum"]) == pytest.approx(float(known["eig_sum"]), rel=0.1)
    assert auto["health"] == ""


def test_detection_through_the_front_end():
    flags = "--antennas=4", "--users=3", "--pilot-length=16", "--period=400", "--fixed-channels"
    (row,) = read_csv(
        rx_aue("sweep", *flags, "--detect", "--preamble-length=16", "--frames=30").stdout
    )
    assert row["decisions"] == "3000"
    assert float(row["error_rate"]) < 0.002


def test_plan_predicts_long_pilots_and_the_receiver_is_told_the_power_error():
    flags = "--antennas=4", "--users=10", "--pilot-length=16", "--power-error-db=2"
    predicted = json.loads(rx_aue("plan", *flags, "--json").stdout)["eig_sum"]["nrmse"]
    (row,) = read_csv(rx_aue("sweep", *flags, "--jobs=1").stdout)
    assert float(row["theory"]) == pytest.approx(predicted, abs=1e-5)
    assert float(row["eig_sum"]) == pytest.approx(predicted, rel=0.08)
    assert 0.93 <= float(row["coverage"]) <= 0.97
