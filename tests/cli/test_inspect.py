import json
import re

import numpy as np
import pytest

from rx_aue.frontend.blind_estimation.capture import longest_unbroken
from rx_aue.frontend.blind_estimation.pilots import find_pilots
from rx_aue.frontend.chunks import Chunk, Tag
from rx_aue.frontend.clock import RadioClock
from rx_aue.frontend.framing import Framing
from tests.support import paper
from tests.support.air import bursts, symbols
from tests.support.channels import normal
from tests.support.commands import csv_counts, refusal, rx_aue
from tests.support.wire import FREE_PORT


@pytest.mark.parametrize(
    ("users", "drawn"),
    [
        (5, {"data": 200, "ppm": 40}),
        (2, {"signatures": 4, "fixed": True, "start": 570, "period": 700}),
        (10, {"spacing": 64, "late": 0, "data": 472}),
        (1, {"length": 128, "spacing": 160, "period": 777.25, "noise_var": 1}),
        (10, {"length": 1, "spacing": 1, "late": 0, "period": 20, "start": 7, "antennas": 8}),
    ],
)
def test_the_layout_is_found_with_nothing_told(users, drawn):
    truth = {"length": 64, "spacing": 80, "period": 600, "start": 217} | drawn
    pilots = find_pilots(Chunk(0, bursts([users] * 100, **drawn).samples), Framing())
    found = pilots.framing
    assert (found.pilot_length, found.spacing) == (truth["length"], truth["spacing"])
    assert found.period == pytest.approx(truth["period"], abs=0.05)
    assert -2 <= pilots.offset - truth["start"] <= found.spacing - found.pilot_length + 2
    assert (pilots.quiet is None) == (drawn.get("data") == 472)


def test_gapless_pilots_and_none():
    rng = np.random.default_rng(0)
    turns = np.exp(2j * np.pi * np.outer(np.arange(256 * 200), [0.1, -0.03]) / 256)
    sent = np.tile(symbols(rng, 2, 256, 256).T, (200, 1)) * turns @ normal(rng, 2, 4)
    noise = 0.3 * normal(rng, len(sent), 4)
    pilots = find_pilots(Chunk(0, (sent + noise).astype(np.complex64)), Framing())
    assert (pilots.framing.pilot_length, pilots.framing.period, pilots.offset) == (256, None, None)
    for samples in (noise, noise + np.complex64(2), 0 * noise, noise[:3], noise * np.nan):
        assert find_pilots(Chunk(0, samples), Framing()) is None


def test_only_consecutive_samples_are_studied():
    ramp = np.arange(100, dtype=np.complex64)[:, None]
    chunks = [Chunk(0, ramp[:20]), Chunk(25, ramp[25:], [Tag(40, "rx_slip")])]
    capture = longest_unbroken(chunks, 80, RadioClock(None, print))
    assert (capture.index, capture.samples.tolist()) == (40, ramp[40:85].tolist())


def test_the_flags_that_it_prints_count_the_capture(tmp_path):
    samples = bursts([3] * 150, fixed=True, ppm=-30, data=100).samples + np.complex64(0.5)
    samples[:, 3] = 0
    samples[:, 1] = samples[:, 1].real.clip(-2, 2) + 1j * samples[:, 1].imag.clip(-2, 2)
    samples.tofile(capture := tmp_path / "capture.cf32")
    report = rx_aue("inspect", capture, "--antennas=4", "--plot", tmp_path / "period.png").stdout
    assert re.search(r"\n +1 .*clipping", report)
    assert re.search(r"\n +3 .*dead", report)
    assert re.search(r"drift +-[23]\d\.\d ppm", report)
    assert (tmp_path / "period.png").read_bytes().startswith(b"\x89PNG")

    bursts([3] * 150, fixed=True, ppm=-30, data=100).samples.tofile(capture)
    flags = re.search(r"^--pilot-length.*", report, re.M)[0].split()
    (config := tmp_path / "found.toml").write_text(report.split("settings file:")[1])
    for told in (flags, ["--config", config]):
        table = rx_aue("estimate", capture, "--antennas=4", *told).stdout
        assert csv_counts(table, ["fused"])["fused"] == [3] * 150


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
