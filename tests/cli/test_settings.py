import re
from pathlib import Path

import click
import numpy as np
import pytest

from rx_aue import Receiver, estimate_file
from rx_aue.chain.description import FLAGS, Chain
from rx_aue.cli import COMMANDS, load_command
from rx_aue.cli.config import let_flags_win
from rx_aue.errors import SettingsError
from rx_aue.formats.settings_keys import KEYS, TABLES
from tests.support import paper
from tests.support.commands import csv_counts, refusal, rx_aue

FRAMES = paper.random_frames(20, 4)
BENCH = """
input = "tcp://127.0.0.1:6000"
output = "tcp://*:6001"
input-format = "gnuradio"
tags = true
antennas = 4
pilot-length = 64
pilot_spacing = 8e1
period = 1e3
offset = "auto"
silence = [200, 900]
noise-var = 0.1
"""


@pytest.fixture(autouse=True)
def in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("frames.npy", FRAMES)


def parse(line, text=BENCH):
    """The parameters that a command would run with."""
    Path("lab.toml").write_text(text)
    name, *arguments = line.split()
    ctx = load_command(name).make_context(name, [*arguments, "--config=lab.toml"])
    let_flags_win(ctx)
    return ctx.params


@pytest.mark.parametrize(
    "line",
    [
        "receive",
        "record x",
        "estimate x",
        "detect x --preamble-length 0",
        "inspect x",
        "calibrate --idle a --reference b --users 1 --output c",
    ],
)
def test_one_file_describes_the_same_frames_to_every_command(line):
    framing = Chain.from_flags(parse(line)).framing
    assert (framing.pilot_length, framing.spacing, framing.period) == (64, 80, 1000)
    assert (framing.offset, framing.silence) == ("auto", (200, 900))


def test_a_receivers_endpoints_are_followed_and_never_taken_for_files():
    assert parse("receive")["output"] == "tcp://*:6001"
    assert parse("estimate x")["output"] is None
    assert parse("monitor")["input"] == ("tcp://127.0.0.1:6001",)
    assert parse("detect")["input"] == "tcp://127.0.0.1:6001"
    assert parse("detect")["output"] == "tcp://127.0.0.1:5558"
    assert parse("receive", 'output = "k.csv"')["output"] == "tcp://127.0.0.1:5556"
    assert parse("monitor", 'input = "ipc://a"')["input"] == ("ipc://a",)


def test_native_frames_pass_over_what_the_file_says_of_samples():
    params = parse("receive --input-format native")
    assert (params["antennas"], params["tags"], params["noise_var"]) == (None, False, 0.1)
    assert not Chain.from_flags(params).framing.searches


@pytest.mark.parametrize(
    ("flags", "text", "silence"),
    [
        ("", 'silence\xa0=\xa0"200:900"', (200, 900)),
        ("", 'silence = "200:900"', (200, 900)),
        ("", "silence = [-3e2, -50]", (-300, -50)),
        ("--silence -300:-50", "silence = [200, 900]", (-300, -50)),
    ],
)
def test_silence_in_each_spelling_displaces_nothing(flags, text, silence):
    chain = Chain.from_flags(
        parse(f"estimate x {flags}", f"period = 1000.5\nnoise-var = 2\n{text}")
    )
    assert (chain.framing.silence, chain.framing.period) == (silence, 1000.5)
    assert chain.settings.noise_var == 2


@pytest.mark.parametrize(
    ("text", "hint"),
    [
        ("offset = auto", 'try offset = "auto"'),
        ("silence = 200:900  # quiet\nperiod = 9", 'try silence = "200:900"'),
        ("tags = True", "try tags = true"),
        ("noise-var = 0,1", "like 0.5"),
        ("offset = \u201cauto\u201d", "straight quotes"),
    ],
)
def test_text_that_is_nearly_toml_gets_a_hint(text, hint):
    with pytest.raises(SettingsError, match=hint):
        parse("estimate x", text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_settings_file_under_the_flags(encoding, tmp_path):
    text = "noise-var = 5 # 20 °C\ncfo_max = 0.15\nforget = 0.5\nlossless = true\n"
    text += "[estimate]\nmax-users = 26\n"
    (tmp_path / "lab.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    table = rx_aue(
        "estimate", "frames.npy", "--config=lab.toml", "--noise-var=0.1", "--window=3"
    ).stdout
    assert csv_counts(table) == paper.counts(FRAMES, window=3, max_users=26)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("noise-vra = 1", "did you mean noise-var?"),
        ("[estimate]\nwindwo = 1", "did you mean window?"),
        ("[recieve]\nwindow = 1", "did you mean receive?"),
        ("max-users = 2.5", "max-users"),
        ("per-antenna = 'no'", "true or false"),
        ("max-users = 2\nmax_users = 3", "gives max-users twice"),
        ("noise = 1", "unknown key 'noise'"),
        ("datetimes = 'exactly'", "datetimes"),
        ('calibration = "C:\\Users\\a.json"', "single quotes"),
    ],
)
def test_a_bad_settings_file_is_refused_by_commands_and_in_python(text, cause):
    with pytest.raises(SettingsError, match=re.escape(cause)):
        parse("estimate frames.npy", text)
    with pytest.raises(SettingsError, match=re.escape(cause).replace(r"max\-", "max.")):
        estimate_file("frames.npy", config="lab.toml")


def test_a_key_in_the_wrong_commands_table():
    Path("lab.toml").write_text("[estimate]\nlossless = true")
    said = refusal("estimate", "frames.npy", "--config=lab.toml", status=2)
    assert "key 'lossless' in [estimate]" in said


def test_the_keys_and_tables_are_the_commands_flags_and_names():
    params = [param for name in COMMANDS for param in load_command(name).params]
    options = [each for each in params if isinstance(each, click.Option) and each.expose_value]
    assert set(KEYS) == {each.opts[0][2:] for each in options if not each.hidden}
    assert set(TABLES) == set(COMMANDS)


def test_python_passes_over_every_key_that_is_for_a_command():
    ours = {"antennas": 4, "datatype": "'cf32'", "axes": "'frame,pilot,antenna'", "skip-bytes": 0}
    ours |= {"datetimes": "'Ignore'", "labels-from": "'file'", "per-antenna": "false"}
    ours |= {"noise-var": 0.1, "cfo-model": "'Uniform'", "preamble-length": 16}
    keys = {key: 1 for key in KEYS if key.replace("-", "_") not in FLAGS} | ours
    Path("lab.toml").write_text("\n".join(f"{key} = {value}" for key, value in keys.items()))
    pushed = Receiver.from_flags(config="lab.toml").push(FRAMES.reshape(-1, 4))
    for parts in (pushed, estimate_file("frames.npy", config="lab.toml")):
        counts = np.concatenate([part.k["eig_sum"] for part in parts])
        assert counts.tolist() == paper.counts(FRAMES)["eig_sum"]


def test_a_count_may_be_written_with_an_exponent():
    assert parse("estimate x --pilot-spacing 1e2")["pilot_spacing"] == 100
    with pytest.raises(click.BadParameter, match="not a valid integer"):
        parse("estimate x --pilot-spacing 1e-2")
