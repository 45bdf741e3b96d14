"""detect on recordings, and live behind receive --preambles."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

from rx_aue import Scenario, Simulator, calibrate, save_calibration
from tests.support import bursts
from tests.support.commands import refusal, rx_aue
from tests.support.gnuradio import gnuradio_python
from tests.support.wire import FREE_PORT, PAPER, Consumer

STOCK_SINK = Path(__file__).parents[1] / "gnuradio/programs/stock_sink.py"


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bench.toml").write_text(bursts.SETTINGS)


def detect(*arguments):
    return [json.loads(line) for line in rx_aue("detect", *arguments).stdout.splitlines()]


def test_a_raw_stream_with_an_unknown_start_drift_dc_and_a_common_offset():
    samples, truth = bursts.stream(50, fixed_channels=True, dc_offset=0.5, common_cfo=0.1)
    (samples / 100).tofile("capture.cf32")
    np.save("users.npy", bursts.SIGNATURES)
    lines = detect("capture.cf32", "--config=bench.toml", "--signatures=users.npy")
    assert [line["seq"] for line in lines] == list(range(50))
    assert bursts.share_wrong(lines, truth) <= 0.002


@pytest.mark.gnuradio
def test_live_through_gnu_radio_agrees_with_the_file_and_is_calibrated_once(start, stack, context):
    array = {"gain_spread_db": 10, "dc_offset": 1}
    samples, truth = bursts.stream(50, **array)
    samples.tofile("capture.cf32")
    captures = (
        Simulator(Scenario(users=k, antennas=4, pilot_length=64, **array), 1, array_seed=0)
        for k in (0, 10)
    )
    save_calibration(calibrate(*(each.draw(200).frames for each in captures), 10), "array.json")
    Path("bench.toml").write_text(
        bursts.SETTINGS + 'calibration = "array.json"\npreamble-length = 32\nlossless = true\n'
    )

    setup = {"file": "capture.cf32", "kind": "c8", "vlen": 4, "tags": True, "push": True}
    command = [gnuradio_python(), STOCK_SINK, json.dumps({**setup, "stream_tags": []})]
    pipe = subprocess.PIPE
    radio = stack.enter_context(subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0))
    stack.callback(radio.kill)
    receiver = start(
        *("receive", "--config=bench.toml", "--input-format=gnuradio", "--tags", "--pull"),
        *("--input", radio.stdout.readline().decode().strip(), "--consumers=2"),
        *("--output", FREE_PORT, "--preambles", FREE_PORT),
    )
    ends = "--input", receiver.endpoints["output"], "--preambles", receiver.endpoints["preambles"]
    detector = start("detect", "--config=bench.toml", *ends, "--output", FREE_PORT)
    uncalibrated = start("detect", "--cfo-max=0.15", "--lossless", *ends, "--output", FREE_PORT)
    consumers = [
        Consumer(context, each.endpoints["output"], b"active/") for each in (detector, uncalibrated)
    ]
    for consumer in consumers:
        consumer.status(lambda status: all(each["connected"] for each in status["inputs"]))
    radio.stdin.write(b"\n")

    from_file = detect("capture.cf32", "--config=bench.toml")
    assert bursts.share_wrong(from_file, truth) <= 0.002
    assert np.mean([power for line in from_file for power in line["power"]]) == pytest.approx(
        1, 0.1
    )
    for consumer in consumers:
        for message, line in zip(consumer.messages(50), from_file, strict=True):
            assert (message["seq"], message["active"]) == (line["seq"], line["active"])
            assert message["power"] == pytest.approx(line["power"], 0.01)
    (stream,) = consumers[0].status(frames_out=50)["streams"].values()
    latest = stream["latest_detection"]
    assert (latest["seq"], latest["active"], latest["health"]) == (49, from_file[49]["active"], [])


def test_arrays_with_long_symbols_and_a_spacing_in_sample_times():
    scenario = Scenario(antennas=4, pilot_length=64, pilot_spacing=80, common_cfo=-0.2)
    drawn = Simulator(scenario, signatures=bursts.SIGNATURES).draw(4)
    np.savez("long", pilots=drawn.frames, preambles=drawn.preambles, signatures=bursts.SIGNATURES)
    lines = detect("long.npz", "--config=bench.toml", "--noise-var=0.1")
    assert [line["active"] for line in lines] == [np.flatnonzero(a).tolist() for a in drawn.active]


def test_preambles_need_a_stream_and_an_endpoint():
    assert "--input-format" in refusal("receive", "--preambles", FREE_PORT, status=2)
    assert "--preambles" in refusal("receive", "--preamble-length=32", status=2)


def test_keys_that_a_settings_file_has_for_other_commands_do_the_receiver_no_harm(link):
    Path("all.toml").write_text(f'preamble-length = 32\npreambles = "{FREE_PORT}"')
    chain = link("--config=all.toml", *PAPER)
    chain.send(Simulator().draw(3).frames)
    chain.status(frames_out=3)
    assert "preambles" not in chain.receiver.endpoints
