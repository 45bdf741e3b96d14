"""docs/radio.md's recipes, as typed, against the simulated bench. Only the ports differ."""

import itertools
import json
import re
import shlex
import subprocess
import tomllib

import pytest

from tests.support.commands import ROOT, RX_AUE, rx_aue
from tests.support.wire import FREE_PORT

pytestmark = pytest.mark.gnuradio

PAGE = (ROOT / "docs/radio.md").read_text()
SWITCHES = {"all on": "0,1,2", "all off": "none", "0 and 2 on": "0,2"}
SWITCHES |= {f"only {user} on": str(user) for user in range(3)}
PILOTS = ("pilot-length", "pilot-spacing", "period")


@pytest.fixture
def follow(bench, start, stack, tmp_path, monkeypatch):
    """Follows a section. Returns what each command printed, and the monitor's lines."""
    monkeypatch.chdir(tmp_path)

    def follow(title):
        text = PAGE.split(f"\n## {title}\n")[1].split("\n## ")[0]
        settings = re.search(r"```toml\n(.*?)```", text, re.S)[1]
        (tmp_path / re.search(r"Save this as `(.*?)`", text)[1]).write_text(settings)
        pilots = {k.replace("-", "_"): v for k, v in tomllib.loads(settings).items() if k in PILOTS}
        ports, printed = {}, {}
        for line in (
            "".join(re.findall(r"```sh\n(.*?)```", text, re.S)).replace("\\\n", "").splitlines()
        ):
            line, _, comment = line.partition("# ")
            if comment:
                ports["5555"] = bench(transmitters=SWITCHES[comment], samp_rate=5e5, **pilots)
            line = re.sub(
                r"tcp://\S+:(\d+)", lambda at, known=ports: known.get(at[1], FREE_PORT), line
            )
            program, name, *flags = shlex.split(line)
            assert program == "rx-aue"
            if name == "receive":
                child = start(name, *flags, "--input", ports["5555"], "--output", FREE_PORT)
                ports |= {
                    "5556": child.endpoints["output"],
                    "5557": child.endpoints.get("preambles"),
                }
            elif name == "detect":
                inputs = "--input", ports["5556"], "--preambles", ports["5557"]
                ports["5558"] = start(name, *flags, *inputs, "--output", FREE_PORT).endpoints[
                    "output"
                ]
            elif name == "monitor":
                command = *RX_AUE, name, *(flags or ["--input", ports["5556"]]), "--interval=0.2"
                monitor = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
                stack.callback(monitor.kill)
                return printed, (
                    json.loads(line)["streams"].get("gnuradio") for line in monitor.stdout
                )
            else:
                done = rx_aue(name, *flags, *(["--input", ports["5555"]] if comment else []))
                printed[name] = done.stdout + done.stderr
        raise AssertionError("the recipe ends with no monitor")

    return follow


def first(streams, *keys):
    lines = itertools.islice(streams, 300)
    return next(stream for stream in lines if stream and all(stream[key] for key in keys))


def test_free_running_transmitters_on_a_bench(follow):
    printed, streams = follow("Free-running transmitters on a bench")
    assert "any offset will do" in printed["inspect"]
    assert "warning" not in printed["calibrate"]
    trims = re.findall(r"(\S+) dB +tx", printed["calibrate"])
    assert list(map(float, trims)) == pytest.approx([0, 0, 0], abs=0.5)
    stream = first(streams, "k")
    assert (stream["k"]["fused"], stream["health"]) == (2, [])


def test_timed_bursts(follow):
    printed, streams = follow("Timed bursts")
    assert "--pilot-length 64 --pilot-spacing 80 --period 2000" in printed["inspect"]
    assert "warning" not in printed["calibrate"]
    stream = first(streams, "active", "lock", "k")
    assert [user["user"] for user in stream["active"]] == [0, 2]
    assert (stream["k"]["fused"], stream["health"], stream["lock"]["state"]) == (2, [], "locked")
