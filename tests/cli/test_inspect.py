import json
import os
import re

import numpy as np
import pytest

from rx_aue.detection.sequences import own_sequences
from tests.support import paper
from tests.support.air import bursts
from tests.support.commands import csv_counts, read_csv, refusal, rx_aue
from tests.support.radios import draw_radios, listen
from tests.support.wire import FREE_PORT

ASCII = {"PYTHONIOENCODING": "cp1252"}


def test_the_flags_that_it_prints_count_the_capture(tmp_path):
    samples = bursts([3] * 150, fixed=True, ppm=-30, data=100).samples + np.complex64(0.5)
    samples[:, 3] = 0
    samples[:, 1] = samples[:, 1].real.clip(-2, 2) + 1j * samples[:, 1].imag.clip(-2, 2)
    samples.tofile(capture := tmp_path / "capture.cf32")
    report = rx_aue("inspect", capture, "--antennas=4", "--plot", tmp_path / "period.png").stdout
    assert re.search(r"\n +1 .*clipping", report)
    assert re.search(r"\n +3 .*dead", report)
    assert re.search(r"drift of -[23]\d\.\d ppm", report)
    assert (tmp_path / "period.png").read_bytes().startswith(b"\x89PNG")

    bursts([3] * 150, fixed=True, ppm=-30, data=100).samples.tofile(capture)
    flags = re.search(r"^--pilot-length.*", report, re.M)[0].split()
    (config := tmp_path / "found.toml").write_text(report.split("settings file:")[1])
    for told in (flags, ["--config", config]):
        table = rx_aue("estimate", capture, "--antennas=4", *told).stdout
        assert csv_counts(table, ["fused"])["fused"] == [3] * 150


def test_it_names_the_users_and_its_flags_name_them_again(tmp_path):
    rng = np.random.default_rng(0)
    radios = draw_radios(rng, own_sequences(8, 256, 256), {1: 0, 6: -9}, 2)
    listen(rng, radios, 2, 512 * 20).tofile(capture := tmp_path / "capture.cf32")
    report = rx_aue("inspect", capture, "--antennas=1", env=os.environ | ASCII).stdout
    assert "antennas look miscounted" in report
    flags = " ".join(re.findall(r"^--.*", report, re.M)).split()
    assert flags == ["--antennas", "2", "--pilot-length", "256", "--identify", "--population", "8"]
    assert {row["active"] for row in read_csv(rx_aue("estimate", capture, *flags).stdout)} == {
        "1 6"
    }

    more = "--sample-rate=1e6", "--cfo-max-hz=6e4", "--json", "--plot", tmp_path / "users.svg"
    found = json.loads(rx_aue("inspect", capture, *flags, *more).stdout)
    assert found["sure"]
    assert found["settings"].items() >= {"identify": True, "cfo-max-hz": 6e4}.items()
    assert [user["user"] for user in found["users"]] == [1, 6]
    for user, radio in zip(found["users"], radios, strict=True):
        assert user["cfo_hz"] == pytest.approx(radio.cfo / 256 * 1e6, abs=50)
        assert 10 * np.log10(user["power"]) == pytest.approx(radio.power_db, abs=0.5)
        assert user["delay"] == pytest.approx(radio.delay, abs=2.5)
    assert "user 6, SNR" in (tmp_path / "users.svg").read_text()


def test_ready_made_frames_point_to_record_raw(tmp_path):
    np.save(tmp_path / "frames", paper.random_frames(50, 4))
    assert "record --raw" in refusal("inspect", tmp_path / "frames.npy", status=1)


def test_live(start):
    stream = "--antennas=4", "--pilot-length=64", "--pilot-spacing=80", "--period=500"
    sender = start("transmit", *stream, "--start=100", "--frames=200", "--output", FREE_PORT)
    flags = "--antennas=4", "--tags", "--input", sender.endpoints["output"], "--seconds=3"
    found = json.loads(rx_aue("inspect", *flags, "--json").stdout)
    assert found["settings"].items() >= {"pilot-length": 64, "period": 500}.items()
    assert 100 <= found["pilots"]["offset"] <= 116
