import json
import os
from pathlib import Path

import pytest

from tests.support.commands import run
from tests.support.gnuradio import gnuradio_python
from tests.support.wire import FREE_PORT

pytestmark = pytest.mark.gnuradio
SEND, HEAR, TIMED = "usrp_transmitter", "usrp_front_end", {"reference": "external"}
CASES = {
    "free N210": (SEND, "N210", {}),
    "timed N210": (SEND, "N210", TIMED),
    "timed mini": (SEND, "B200mini", TIMED),
    "clock only": (SEND, "B200mini", TIMED | {"time_source": "none"}),
    "no lock": (SEND, "unplugged", TIMED),
    "odd rate": (SEND, "N210", TIMED | {"samp_rate": 1.92e6}),
    "own ports": (HEAR, "X310", {"samples_to": FREE_PORT}),
    "named ports": (HEAR, "N210", TIMED | {"samples_to": FREE_PORT, "ports": "A,B,C,D"}),
    "deaf": (HEAR, "unplugged", TIMED | {"samples_to": FREE_PORT}),
}


@pytest.fixture(scope="module")
def outcomes(home, tmp_path_factory):
    (folder := tmp_path_factory.mktemp("usrp")).joinpath("user0.cf32").write_bytes(bytes(8 * 2004))
    program, cases = Path(__file__).parent / "programs/usrps.py", json.dumps([*CASES.values()])
    environment = os.environ | {"HOME": str(home), "PYTHONPATH": str(home)}
    printed = run(gnuradio_python(), program, cases, cwd=folder, env=environment).stdout
    return dict(zip(CASES, json.loads(printed.splitlines()[-1]), strict=True))


def test_each_model_gets_sources_that_it_takes(outcomes):
    for name, expected in {
        "free N210": ("internal", None, False),
        "timed N210": ("external", "external", True),
        "timed mini": ("internal", "external", True),
        "clock only": ("external", None, False),
        "named ports": ("external", "external", False),
    }.items():
        radio = outcomes[name]
        assert (radio["clock"], radio["pps"], bool(radio["start"])) == expected, name


def test_radios_whose_rates_round_differently_start_together(outcomes):
    assert outcomes["timed N210"]["start"] == outcomes["timed mini"]["start"]


def test_a_wrong_rate_or_a_missing_reference_is_refused(outcomes):
    assert "plays at 1923076.9" in outcomes["odd rate"]
    assert "has not locked" in outcomes["no lock"]
    assert "has not locked" in outcomes["deaf"]


def test_each_channel_keeps_its_own_port_unless_told(outcomes):
    assert outcomes["own ports"]["ports"] == ["RX1", "RX2", "RX1", "RX2"]
    assert outcomes["named ports"]["ports"] == list("ABCD")
