"""Raw samples on standard input and FIFOs, into the live commands."""

import json
import logging
import os
import signal
import subprocess
import threading
import time

import numpy as np
import pytest

from rx_aue import estimate_file
from rx_aue.datatypes import DATATYPES
from rx_aue.transport import pipe_inlet
from rx_aue.transport.inlet import readable_inlets
from rx_aue.transport.network import Network
from tests.support import bursts
from tests.support.commands import RX_AUE, refusal, rx_aue
from tests.support.recordings import placed, wav_file
from tests.support.wire import FREE_PORT, Consumer

BURSTS = bursts.stream(60)[0].astype(np.complex64)


@pytest.fixture(autouse=True)
def in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkfifo("fifo")
    (tmp_path / "lab.toml").write_text(bursts.SETTINGS + 'input = "fifo"')


@pytest.mark.parametrize("lossless", ["--lossless", "--no-lossless"])
def test_a_pipe_counts_as_the_file_does_and_ends_the_receiver(lossless, start, context, tmp_path):
    BURSTS.tofile("x.cf32")
    expected = np.concatenate([each.best for each in estimate_file("x.cf32", config="lab.toml")])
    receiver = start("receive", "--config=lab.toml", f"--output={FREE_PORT}", lossless)
    consumer = Consumer(context, receiver.endpoints["output"])
    assert consumer.status()["inputs"][0]["connected"] is False
    (tmp_path / "fifo").write_bytes(BURSTS.tobytes() + bytes(5))
    assert consumer.counts(len(expected), ["fused"])["fused"] == expected.tolist()
    while consumer.latest_status["frames_out"] < len(expected):
        consumer.status()
    assert receiver.process.wait(20) == 0
    assert "ignoring its last 5 bytes" in receiver.log()


def test_a_receiver_stops_promptly_while_it_waits_for_a_writer(start):
    receiver = start("receive", "--config=lab.toml", f"--output={FREE_PORT}")
    receiver.process.send_signal(signal.SIGTERM)
    assert receiver.process.wait(20) == 0


def test_bytes_that_are_not_the_datatype_end_the_receiver(tmp_path):
    (path := tmp_path / "x").write_bytes(DATATYPES["cu8"].encode(BURSTS[:9999] / 9))
    with path.open() as stdin:
        flags = "--input=-", "--antennas=1", f"--output={FREE_PORT}", "--quiet"
        assert "may be cu8: give --datatype" in refusal("receive", *flags, status=1, stdin=stdin)


def test_record_takes_a_wav_on_standard_input(tmp_path):
    data = wav_file(BURSTS[:9999].tobytes(), channels=8, size=0)
    subprocess.run([*RX_AUE, "record", "x", "--raw", "--input=-"], input=data, check=True)
    np.testing.assert_array_equal(placed(tmp_path / "x")[1], BURSTS[:9999])
    assert json.loads((tmp_path / "x.sigmf-meta").read_text())["global"]["core:sample_rate"] == 2e6


def test_estimate_reads_standard_input_as_it_reads_the_file(tmp_path):
    BURSTS.tofile("x.cf32")
    command = *RX_AUE, "estimate", "-", "--config=lab.toml"
    piped = subprocess.run(command, input=BURSTS.tobytes(), capture_output=True, check=True)
    assert piped.stdout.decode() == rx_aue("estimate", "x.cf32", "--config=lab.toml").stdout


@pytest.mark.parametrize(("bytes_per_s", "warns"), [(None, True), (1e15, True), (1.0, False)])
def test_a_full_queue_loses_nothing_and_warns_unless_ahead_of_real_time(
    bytes_per_s, warns, monkeypatch, caplog
):
    monkeypatch.setattr(pipe_inlet, "QUEUE_BYTES", 1)
    monkeypatch.setattr(logging.getLogger("rx_aue"), "propagate", True)
    data, asked, (reading, writing) = os.urandom(2**22), threading.Event(), os.pipe()

    def write():
        with os.fdopen(writing, "wb") as pipe:
            pipe.write(data)

    threading.Thread(target=write, daemon=True).start()
    with Network() as network:
        inlet = pipe_inlet.PipeInlet(
            network, "x", lambda: os.fdopen(reading, "rb", 0), lambda: asked.set() or bytes_per_s
        )
        assert asked.wait(20)
        received, deadline = bytearray(), time.monotonic() + 20
        while not inlet.ended and time.monotonic() < deadline:
            for message in inlet.drain(wait=False) if readable_inlets([inlet]) else ():
                received += b"".join(message)
        assert readable_inlets([inlet], 0) == []
    assert received == data
    assert (inlet.stalls > 0, "a radio overflows" in caplog.text) == (warns, warns)
