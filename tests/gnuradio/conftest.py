import json
import os
import subprocess

import pytest

from tests.support.commands import ROOT, copy_project, install, run
from tests.support.gnuradio import gnuradio_python


@pytest.fixture(scope="session")
def home(tmp_path_factory):
    """A home with the blocks installed as docs/gnuradio.md says, and the flowgraphs compiled."""
    home = tmp_path_factory.mktemp("home")
    commands = install(
        gnuradio_python(), home / "venv", copy_project(home / "source"), "--system-site-packages"
    )
    environment = os.environ | {"HOME": str(home)}
    run(commands / "rx-aue", "install-blocks", env=environment)
    run("grcc", "-o", home, *(ROOT / "flowgraphs").glob("*.grc"), env=environment)
    return home


@pytest.fixture
def bench(home, tmp_path):
    """bench(**parameters) restarts simulated_bench.grc, and returns its sink's endpoint.

    It needs no display, and reads user0.cf32 to user2.cf32 from `tmp_path`.
    """
    command = home / "venv/bin/python", ROOT / "tests/gnuradio/programs/bench.py"
    changes = {"HOME": str(home), "PYTHONPATH": str(home), "QT_QPA_PLATFORM": "offscreen"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, env=os.environ | changes, **pipes) as process:

        def restart(**parameters):
            print(json.dumps(parameters), file=process.stdin, flush=True)
            return next(line for line in process.stdout if line.startswith("endpoint")).split()[1]

        yield restart
        process.kill()
