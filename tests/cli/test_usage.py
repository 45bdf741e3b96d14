import json
import os
import re
import subprocess
import sys

import click
import numpy as np
import pytest
from click.testing import CliRunner
from rich.console import Console

from rx_aue.cli import COMMANDS, load_command
from rx_aue.cli.essentials import ESSENTIALS
from rx_aue.cli.views.monitor import render
from rx_aue.kernel import COMPILED
from tests.support import paper
from tests.support.commands import RX_AUE, refusal, run, rx_aue
from tests.support.wire import FREE_PORT, PAPER, Sender

FRAMES = paper.random_frames(20, 4)
RECEIVE = f"receive --input-bind --input {FREE_PORT} --output {FREE_PORT}"


@pytest.fixture(autouse=True)
def in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("frames.npy", FRAMES)
    np.save("wrong.npy", np.ones((5, 3, 4), complex))


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        (f"{RECEIVE} --noise-var -1", 2, "--noise-var must be"),
        (f"{RECEIVE} --cfo-max 0.5", 2, "too near 0"),
        (f"{RECEIVE} --window many", 2, "--window"),
        (f"{RECEIVE} --cfo-max-hz 100", 2, "--sample-rate"),
        (f"{RECEIVE} --period 10", 2, "--input-format gnuradio"),
        (f"{RECEIVE} --input-format gnuradio", 2, "--antennas"),
        (f"{RECEIVE} --output 5556", 2, "not a ZeroMQ endpoint"),
        (f"{RECEIVE} --output tcp://127.0.0.1:99999", 2, "not a ZeroMQ endpoint"),
        (f"{RECEIVE} --noise-vra 1", 2, "--noise-var"),
        (f"{RECEIVE} --input iq --antennas 1", 2, "no FIFO or file has that name"),
        ("loopback --pilot-length 64 --period 4194304", 2, "--period of at most 187,500"),
        ("recieve", 2, "Did you mean receive?"),
        ("loopback --cfo-max 0.5", 2, "too near 0"),
        ("loopback --users 50 --population 20", 2, "--population"),
        ("loopback --seed -1", 2, "--seed"),
        ("transmit --schedule 5", 2, "K:frames"),
        ("estimate wrong.npy", 1, "(5, 3, 4)"),
        ("estimate absent.npy", 1, "does not exist"),
        ("estimate frames.npy --calibration absent.json", 1, "absent.json"),
        ("estimate frames.npy frames.npy", 2, "--per-antenna"),
        ("sweep --vary colour=red", 2, "--vary"),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(command, status, cause):
    assert cause in refusal(*command.split(), status=status)


def test_a_port_in_use(context):
    taken = Sender(context)
    assert f"{taken.endpoint} is already in use" in refusal(
        *RECEIVE.split(), "--output", taken.endpoint, status=1
    )


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_has_help_and_appears_once(name):
    command = load_command(name)
    options = [p for p in command.params if isinstance(p, click.Option) and not p.hidden]
    assert all(option.help for option in options)
    assert len({option.name for option in options}) == len(options)
    assert "--config" in command.get_help(click.Context(command))


@pytest.mark.parametrize(
    ("module", "command", "extra"),
    [
        ("matplotlib", "estimate frames.npy --plot k.png", "plot"),
        ("h5py", "estimate x.mat", "matlab"),
        ("sigmf", "estimate x.sigmf-meta", "sigmf"),
        ("prometheus_client", f"{RECEIVE} --metrics 0", "metrics"),
        ("distributed", "sweep --scheduler unused", "dask"),
    ],
)
def test_a_missing_extra_says_what_to_install(module, command, extra, tmp_path):
    (tmp_path / "x.mat").touch()
    (tmp_path / "x.sigmf-meta").touch()
    script = f"import sys; sys.modules[{module!r}] = None; from rx_aue.cli import main; main()"
    said = run(sys.executable, "-c", script, *command.split(), status=1).stderr
    assert f'pip install ".[{extra}]"' in said
    assert module.partition("_")[0] in said.partition(f"{sys.executable} -m pip install")[2]


def test_the_version_and_a_service_say_whether_the_kernel_is_compiled(start):
    assert ("kernel is in use" in start(*RECEIVE.split()).log()) == COMPILED
    said = rx_aue("--version", env=os.environ | {"RX_AUE_NO_KERNEL": "1"}).stdout
    assert said.startswith("rx-aue, version ")
    assert "kernel is not in use" in said


@pytest.mark.parametrize(
    ("state", "present", "used"),
    [
        ("", [], [".grc_gnuradio"]),
        ("", [".local/state/gnuradio"], [".local/state/gnuradio"]),
        ("state", ["state/gnuradio"], ["state/gnuradio"]),
        ("state", [".grc_gnuradio"], [".grc_gnuradio"]),
        ("state", [], [".grc_gnuradio", "state/gnuradio"]),
    ],
)
def test_blocks_go_where_companion_looks(state, present, used, tmp_path):
    for name in present:
        (tmp_path / name).mkdir(parents=True)
    home = {"HOME": str(tmp_path), "XDG_STATE_HOME": state and str(tmp_path / state)}
    rx_aue("install-blocks", env=os.environ | home | {"GRC_HIER_PATH": ""})
    found = tmp_path.rglob("rx_aue_source.block.yml")
    assert sorted(str(path.parent.relative_to(tmp_path)) for path in found) == used


def test_a_changed_flowgraph_is_kept(tmp_path):
    (tmp_path / "zeromq_bridge.grc").write_text("mine")
    assert "kept" in rx_aue("install-blocks", "--directory=b", "--flowgraphs=.").stderr
    assert (tmp_path / "zeromq_bridge.grc").read_text() == "mine"
    assert (tmp_path / "simulated_loopback.grc").is_file()


def test_plan_inverts_its_own_prediction():
    def plan(*flags):
        return json.loads(rx_aue("plan", "--json", *flags).stdout)["eig_sum"]

    wanted = plan("--nrmse=0.05")
    assert wanted["nrmse"] == pytest.approx(0.1656, abs=1e-4)
    assert (wanted["antennas_needed"], wanted["window_needed"]) == (352, 11)
    assert plan("--antennas=352")["nrmse"] <= 0.05 < plan("--antennas=351")["nrmse"]
    assert "352" in rx_aue("plan", "--nrmse=0.05").stdout


def test_the_monitor_piped_and_drawn(link, stack):
    chain, name = link(*PAPER, "--lossless", "--consumers=2"), "[red]\x1b[2J"
    command = [*RX_AUE, "monitor", "--input", chain.output, "--interval=0.05"]
    monitor = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
    stack.callback(monitor.kill)
    chain.send(FRAMES[:5], 0, name)
    chain.send(FRAMES[5:], 8, name)
    for _ in range(600):
        snapshot = json.loads(monitor.stdout.readline())
        stream = snapshot["streams"].get(name, {})
        if (stream.get("frames_lost"), stream.get("frames_missed")) == (3, 3):
            break
    assert (stream["frames_lost"], stream["seq"], stream["k"]["mle"]) == (
        3,
        22,
        paper.counts(FRAMES)["mle"][-1],
    )
    with (console := Console(width=80, color_system=None)).capture() as screen:
        console.print(render(snapshot, 80, 24))
    assert r"[red]\x1b[2J" in screen.get()
    monitor.terminate()
    assert monitor.wait(20) == 0


@pytest.mark.parametrize("name", ESSENTIALS)
def test_h_gives_an_example_and_a_dozen_flags_and_help_gives_them_all(name):
    short, full = (
        CliRunner().invoke(load_command(name), [flag], prog_name=name).output
        for flag in ("-h", "--help")
    )
    flags = re.findall(r"^  (--[\w-]+)", short, re.M)
    assert 6 <= len(flags) <= 13
    assert f"  rx-aue {name}" in short
    assert set(flags) < set(re.findall(r"^  (--[\w-]+)", full, re.M))
