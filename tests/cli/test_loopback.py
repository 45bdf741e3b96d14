import json
import os
import pty
import signal
import subprocess

import psutil
import pytest

from tests.support.commands import RX_AUE, rx_aue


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
