"""What was released keeps working. Each release wrote its own account into tests/data."""

import json

import numpy as np
import pytest

from rx_aue import Receiver, load_calibration, save_calibration
from tests.support.commands import ROOT, rx_aue
from tests.support.surface import surface
from tests.support.wire_keys import wire_keys

DATA = ROOT / "tests/data"
RELEASES = {
    commit: json.loads((DATA / f"surface-v{number}.json").read_text())
    for number, commit in enumerate(("a090f1b", "a7a7f70"), 1)
}
NOW = surface()


def released(kind):
    cases = [
        pytest.param(name, then, id=f"{commit}-{name}")
        for commit, release in RELEASES.items()
        for name, then in release[kind].items()
    ]
    return pytest.mark.parametrize(("name", "then"), cases)


@released("python")
def test_a_public_name_takes_the_arguments_that_it_took(name, then):
    for member, arguments in then.items():
        now = NOW["python"][name][member]
        if arguments is None:
            continue
        positional = [each for each in arguments if each[1] != "KEYWORD_ONLY"]
        assert [each[:2] for each in now[: len(positional)]] == [each[:2] for each in positional]
        optional = {argument: has_default for argument, _, has_default in now}
        for argument, _, had_default in arguments:
            assert optional.pop(argument) >= had_default, (member, argument)
        assert all(optional.values()), f"{member} has a new argument with no default"


@released("commands")
def test_a_command_keeps_its_flags(name, then):
    assert set(then) <= set(NOW["commands"][name])


@released("blocks")
def test_a_block_keeps_its_class_parameters_and_ports(name, then):
    now = NOW["blocks"][name]
    assert now["calls"] == then["calls"]
    assert set(then["parameters"]) <= set(now["parameters"])
    assert now["outputs"][: len(then["outputs"])] == then["outputs"]


def test_the_wire_keeps_its_keys(context, start, tmp_path):
    now = wire_keys(context, start, tmp_path)
    for commit, release in RELEASES.items():
        for message, keys in release["wire"].items():
            assert set(keys) <= set(now[message]), (commit, message)


def test_version_1_settings_calibration_and_recording_give_the_counts_they_gave():
    table = rx_aue("estimate", DATA / "recording-v1", "--config", DATA / "settings-v1.toml").stdout
    header, *rows = (DATA / "counts-v1.csv").read_text().splitlines()
    assert table.splitlines() == [f"{header},health", *(f"{row}," for row in rows)]


@pytest.mark.parametrize(
    ("name", "flags"),
    [("long-pilots-v1.1", ""), ("raw-v1.1", "--period=4 --noise-var=0.01 --user-power=0.01")],
)
def test_recordings_with_extension_1_1_give_the_counts_they_gave(name, flags):
    table = rx_aue("estimate", DATA / name, *flags.split()).stdout
    assert table == (DATA / f"{name}.csv").read_text()


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_calibration_opens_whole(version, tmp_path):
    stored = DATA / f"calibration-v{version}.json"
    save_calibration(load_calibration(stored), tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(stored.read_text())


def test_a_waveform_file_that_a7a7f70_wrote_is_identified():
    samples = np.fromfile(DATA / "user3-v1.cs8", np.int8).astype(np.float32).view(np.complex64)
    (estimates,) = Receiver.from_flags(identify=True, pilot_length=256, population=8).push(samples)
    assert (estimates.detections[0].active, estimates.health) == ([3], ())
