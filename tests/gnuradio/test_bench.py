"""Three transmitters that loop `waveform` files through GNU Radio's own channel models."""

import numpy as np
import pytest

from rx_aue.cli import load_command

pytestmark = pytest.mark.gnuradio


@pytest.fixture
def counts(bench, tmp_path, monkeypatch):
    """The estimator block's counts, while the samples are saved."""
    monkeypatch.chdir(tmp_path)

    def counts(name, frames, **parameters):
        bench(save=name, frames=frames, samp_rate=1e9, **parameters)
        return np.load(f"{name}-counts.npy")

    return counts


def rx_aue(line):
    name, *arguments = line.split()
    load_command(name).main(arguments, name, standalone_mode=False)


def test_after_a_static_calibration_single_frames_give_k_exactly(counts):
    for user in range(3):
        rx_aue(f"waveform --user {user} --pilot-length 256 --output user{user}.cf32")
    for name, transmitters in {"idle": "none", "a": "0", "b": "1", "c": "2"}.items():
        counts(name, 200, transmitters=transmitters)
    references = " ".join(f"--reference {name}.cf32" for name in "abc")
    rx_aue(
        f"calibrate --idle idle.cf32 {references} --users 1 --static --antennas 4 "
        "--pilot-length 256 --output bench.json"
    )
    for users, transmitters in enumerate(["none", "1", "0,2", "0,1,2"]):
        found = counts("run", 800, transmitters=transmitters, calibration="bench.json")
        assert len(found) == 800
        assert np.mean(found == users) >= 0.99


def test_bursts_are_found_and_followed(counts):
    pilots = "--pilot-length 64 --pilot-spacing 80 --period 2000"
    for user in range(3):
        rx_aue(f"waveform --user {user} {pilots} --output user{user}.cf32")
    found = counts("run", 500, pilot_length=64, pilot_spacing=80, period=2000)
    assert len(found) == 500  # by when the pilots have drifted further than their prefix
    assert np.mean(found == 3) >= 0.97
