import signal
import subprocess

import numpy as np
import pytest

from rx_aue import Scenario, Simulator
from rx_aue.datatypes import DATATYPES
from tests.support.commands import RX_AUE, rx_aue

BENCH = {"population": 8, "pilot_length": 256, "antennas": 1, "snr_db": 20, "taps": 3}


def test_a_raw_file_holds_the_bench_at_the_scale_that_is_logged(tmp_path):
    flags = "--free-running", "--users=3", "--cfo-max-hz=2e4", "--sample-rate=2e6", "--frames=50"
    log = rx_aue("transmit", *flags, "--raw-output", tmp_path / "x.cu8").stderr
    scenario = Scenario(
        free_running=True, users=3, power_spread_db=14, drift_ppm=20, cfo_max=2.56, **BENCH
    )
    drawn = Simulator(scenario).draw(50)
    written = DATATYPES["cu8"].decode((tmp_path / "x.cu8").read_bytes())
    unit = float(log.split("a power of ")[1].split(",")[0])
    np.testing.assert_allclose(written, unit**0.5 * drawn.frames.ravel(), atol=1 / 128)
    assert np.mean(np.abs(written) ** 2) == pytest.approx(0.2**2, rel=0.05)
    assert f"{drawn.offsets[0, 2] * 2000 / 256:+.2f} kHz" in log


@pytest.mark.parametrize("ending", ["the reader leaves", "a signal, with the pipe full"])
def test_a_pipe_ends_quietly(ending):
    command = [*RX_AUE, "transmit", "--free-running", "--raw-output=-", "--rate=0", "--quiet"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as sender:
        assert np.frombuffer(sender.stdout.read(4096), np.complex64).all()
        if ending == "the reader leaves":
            sender.stdout.close()
        else:
            sender.send_signal(signal.SIGTERM)
        assert (sender.wait(20), sender.stderr.read()) == (0, b"")
