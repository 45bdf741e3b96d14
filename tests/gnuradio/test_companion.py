"""The blocks and the flowgraphs, installed as docs/gnuradio.md says."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from rx_aue import Estimator, Scenario, Settings, Simulator
from rx_aue.cli import load_command
from tests.support import paper
from tests.support.commands import ROOT, csv_counts, run
from tests.support.gnuradio import gnuradio_python
from tests.support.wire import FREE_PORT, PAPER

pytestmark = pytest.mark.gnuradio


def environment(home):
    return os.environ | {"HOME": str(home)}


def test_every_flowgraph_compiles(home):
    names = {path.stem for path in ROOT.glob("flowgraphs/*.grc")}
    assert len(names) == 6
    for name in names:
        compile((home / f"{name}.py").read_text(), name, "exec")


def test_the_blocks_equal_the_library_and_use_gnuradios_numpy(home):
    program = Path(__file__).parent / "programs/own_blocks.py"
    result = json.loads(
        run(home / "venv/bin/python", program, env=environment(home)).stdout.splitlines()[-1]
    )
    drawn = Simulator(Scenario(antennas=3, schedule=((5, 100), (20, 50))), 4).draw(9000)
    expected = Estimator(Settings(noise_var=0.1, cfo_max=0.15, window=4)).update(drawn.frames)
    assert result["k_true"] == drawn.k_true.tolist()
    assert result["eig_diff"] == expected.k["eig_diff"].tolist()
    assert result["fused"] == expected.best.tolist()
    assert result["k_high"] == expected.k_high.tolist()
    assert result["first_pdu"] == result["fused"][: len(result["first_pdu"])]
    assert result["tagged"] == [4] * len(range(5, 30_000, 7))
    assert "venv" not in result["numpy"]


def test_the_numpy_path_under_gnuradios_numpy(home, tmp_path):
    np.save(tmp_path / "frames", frames := paper.random_frames(200, 7))
    command = home / "venv/bin/rx-aue", "estimate", tmp_path / "frames.npy", *PAPER, "--window=3"
    table = run(*command, env=os.environ | {"RX_AUE_NO_KERNEL": "1"}).stdout
    assert csv_counts(table) == paper.counts(frames, window=3)


def test_the_qt_loopback_runs(home):
    if not shutil.which("xvfb-run"):
        pytest.skip("Xvfb is not installed (apt install xvfb xauth)")
    script = """
import os
from gnuradio import blocks, gr
from PyQt5 import Qt
from simulated_loopback import simulated_loopback
app = Qt.QApplication([])
graph, sink = simulated_loopback(), blocks.vector_sink_f()
graph.connect((graph.estimator, 4), sink)
graph.start()
graph.show()
while graph.plot.nitems_read(0) < 1000:
    app.processEvents()
print(list(sink.data()[:750]), flush=True)
os._exit(0)
"""
    done = run(
        "xvfb-run", "-a", home / "venv/bin/python", "-c", script, cwd=home, env=environment(home)
    )
    counts = np.reshape(json.loads(done.stdout.splitlines()[-1]), (3, 250))
    assert counts.mean(axis=1) == pytest.approx([5, 25, 60], rel=0.1)


def test_who_is_on_names_three_unequal_radios_on_one_antenna(home, stack, tmp_path):
    for user in range(3):
        flags = f"--user={user}", "--pilot-length=256", f"--output={tmp_path}/user{user}.cf32"
        load_command("waveform").main(flags, "waveform", standalone_mode=False)
    command = home / "venv/bin/python", home / "who_is_on.py"
    graph = stack.enter_context(
        subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=environment(home), cwd=tmp_path
        )
    )
    stack.callback(graph.kill)
    lines = (line for line in graph.stdout if line.startswith("frame "))
    for line in next(lines), next(lines):
        users, power_db, hertz = np.array(re.findall(r"(\d+) at (\S+) dB, (\S+) Hz", line), float).T
        assert users.tolist() == [0, 1, 2]
        assert power_db == pytest.approx([6, 0, -9], abs=0.5)
        assert hertz == pytest.approx([4000, -9500, 700], abs=20)
    assert int(line.split()[1].rstrip(":")) >= 500  # so the set never changed in between


def test_the_bridge_runs_both_ways_on_stock_blocks(home, start, stack, tmp_path):
    placeholder = start("transmit", "--output", FREE_PORT)
    samples = placeholder.endpoints["output"]
    placeholder.close()
    flags = (
        "--input-format=gnuradio",
        "--antennas=32",
        "--tags",
        "--noise-var=0.1",
        "--pmt-output",
        FREE_PORT,
    )
    receiver = start("receive", "--input", samples, "--output", FREE_PORT, *flags)
    os.mkfifo(counts := tmp_path / "counts")
    command = [gnuradio_python(), home / "zeromq_bridge.py", "--users=12", "--samp-rate=4000"]
    command += [
        "--samples-to",
        samples,
        "--counts-from",
        receiver.endpoints["pmt-output"],
        "--counts-file",
        counts,
    ]
    bridge = stack.enter_context(
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment(home))
    )
    stack.callback(bridge.kill)
    assert np.frombuffer(
        stack.enter_context(counts.open("rb")).read(4000), np.float32
    ).mean() == pytest.approx(12, abs=0.5)
    line = next(line for line in bridge.stdout if line.startswith("K = "))
    assert float(line.split()[-1]) == pytest.approx(12, abs=1.5)
