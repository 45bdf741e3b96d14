import json
import os
import pty
import signal
import subprocess

import numpy as np
import psutil
import pytest

from rx_aue import EstimateSubscriber, Estimator, Scenario
from rx_aue.simulation.stream import StreamSimulator
from tests.support.commands import RX_AUE, rx_aue
from tests.support.wire import FREE_PORT


def test_the_papers_setting():
    result = json.loads(rx_aue("loopback", "--json").stdout)
    assert (result["frames"], result["lost"]) == (40_000, 0)
    expected = {
        "eig_sum": 0.1655,
        "eig_diff": 0.1952,
        "orthogonal": 0.2183,
        "mle": 0.1794,
        "fused": 0.144,
    }
    assert result["nrmse"] == pytest.approx(expected, rel=0.03)


def test_batching_changes_nothing():
    flags = "loopback", "--json", "--frames=700", "--activity=0.1", "--window=3", "--antennas=5"
    first, second = (json.loads(rx_aue(*flags, "--batch", size).stdout) for size in (1, 83))
    assert first["nrmse"] == second["nrmse"]


def test_the_table_when_no_user_is_active():
    table = rx_aue("loopback", "--frames=50", "--users=0").stdout
    assert all(word in table for word in ("eig_sum", "NRMSE", "theory", "0 lost"))


def test_the_whole_chain_with_detection():
    result = json.loads(rx_aue("loopback", "--detect", "--frames=150", "--json").stdout)
    assert result["detection"]["decisions"] == 15_000
    assert result["detection"]["error_rate"] <= 0.001


@pytest.mark.parametrize(
    ("stop", "status"), [(signal.SIGINT, 0), (signal.SIGTERM, 0), (signal.SIGKILL, -9), (None, 1)]
)
def test_no_process_is_left_behind(stop, status):
    screen, terminal = pty.openpty()
    command = [*RX_AUE, "loopback", "--frames=100000000", "--rate=2000"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=terminal, env=environment
    ) as parent:
        os.close(terminal)
        shown = b""
        while b"counted" not in shown:
            shown += os.read(screen, 4096)
        children = psutil.Process(parent.pid).children()
        assert len(children) == 2
        if stop:
            parent.send_signal(stop)
        else:
            children[0].kill()
        assert parent.wait(20) == status
    _, alive = psutil.wait_procs(children, 0 if stop != signal.SIGKILL else 3)
    os.close(screen)
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)


OFDM = ("--antennas=4", "--users=5", "--pilot-length=64", "--pilot-spacing=80", "--lateness=4")
STREAM = ("--period=1600", "--drift-ppm=-50", "--data-symbols=2", "--dc-offset=1")


@pytest.mark.parametrize("stream", [(), (*STREAM, "--silence=1300:1550")])
def test_long_pilots_and_detection_as_frames_and_through_the_front_end(stream):
    flags = "--fixed-channels", "--detect", "--preamble-length=12", "--frames=120", "--json"
    done = rx_aue("loopback", *OFDM, *stream, *flags)
    result = json.loads(done.stdout)
    assert not done.stderr
    assert (result["frames"], result["lost"], result["detection"]["frames"]) == (120, 0, 120)
    assert result["nrmse"]["eig_sum"] < 0.1
    assert result["detection"]["error_rate"] < 0.002


def test_a_stream_that_ends_holds_each_of_its_bursts_whole_and_tagged(start):
    flags = *OFDM, "--period=400.5", "--start=390", "--frames=30", "--batch=7", "--lossless"
    sender = start("transmit", *flags, "--sample-rate=2e6", "--output", FREE_PORT)
    flags = "--input-format=gnuradio", "--antennas=4", "--tags", *OFDM[2:4], "--pilot-tag=burst"
    ends = "--input", sender.endpoints["output"], "--output", FREE_PORT, "--lossless"
    counts = []
    with EstimateSubscriber(start("receive", *flags, *ends).endpoints["output"]) as subscriber:
        while len(counts) < 30:
            estimates = subscriber.receive(20)
            assert estimates.seq or estimates.time_ns == (390 + 16) * 500
            counts += estimates.k["orthogonal"].tolist()
    scenario = Scenario(
        antennas=4, users=5, pilot_length=64, pilot_spacing=80, lateness=4, period=400.5, start=390
    )
    stream = StreamSimulator(scenario).draw(31)
    times = stream.starts[:30, None, None] + np.add.outer([0, 80], np.arange(64))
    assert counts == Estimator().update(stream.samples[times]).k["orthogonal"].tolist()
    assert sender.process.wait(20) == 0
