"""The real GNU Radio's stock ZeroMQ blocks, against a real receiver."""

import json
import select
import subprocess
from pathlib import Path

import numpy as np
import pytest
import zmq

from tests.support import paper
from tests.support.commands import csv_counts, rx_aue
from tests.support.gnuradio import gnuradio_python
from tests.support.wire import FREE_PORT, PAPER, Consumer, frame_numbers, joined_counts

pytestmark = pytest.mark.gnuradio

PROGRAMS = Path(__file__).parent / "programs"
FRAMES = paper.random_frames(300, 5)
SCHEMES = (*paper.SCHEMES, "fused")


@pytest.fixture
def program(stack):
    def program(name, argument):
        pipe, command = subprocess.PIPE, [gnuradio_python(), PROGRAMS / name, argument]
        process = stack.enter_context(subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0))
        stack.callback(process.kill)
        return process

    return program


@pytest.fixture
def sink(program, tmp_path):
    """Starts a sink for these samples, and returns its endpoint and a function to set it off."""

    def sink(data, **setup):
        data.tofile(tmp_path / "samples")
        defaults = {
            "kind": "c8",
            "vlen": 5,
            "tags": True,
            "push": False,
            "key": "",
            "stream_tags": [],
        }
        process = program(
            "stock_sink.py", json.dumps({"file": str(tmp_path / "samples"), **defaults, **setup})
        )
        return process.stdout.readline().decode().strip(), lambda: process.stdin.write(b"\n")

    return sink


@pytest.fixture
def receive(start, context):
    def receive(endpoint, go, *flags):
        receiver = start(
            "receive",
            "--input",
            endpoint,
            "--output",
            FREE_PORT,
            "--input-format=gnuradio",
            "--antennas=5",
            *flags,
        )
        consumer = Consumer(context, receiver.endpoints["output"])
        consumer.status(lambda status: status["inputs"][0]["connected"])
        consumer.status()  # a tick later, its subscription is at the sink
        consumer.log = receiver.log
        go()
        return consumer

    return receive


@pytest.mark.parametrize(
    ("setup", "flags"),
    [
        ({}, ["--tags"]),
        ({"vlen": 1, "tags": False}, []),
        ({"vlen": 10, "key": "iq"}, ["--tags", "--topic=iq"]),
        ({"vlen": 3, "key": "iq", "tags": False}, []),
        ({"vlen": 1, "push": True}, ["--tags", "--pull"]),
        ({"kind": "i2", "vlen": 1}, ["--tags"]),
        ({"kind": "u1", "vlen": 10, "tags": False}, []),
    ],
    ids=str,
)
def test_live_equals_the_file_frame_for_frame(sink, receive, setup, flags, tmp_path):
    parts = FRAMES.view(np.float32)
    data, levels = {
        "c8": (FRAMES, PAPER),
        "i2": (
            np.round(parts * 1024).astype("<i2"),
            ("--datatype=ci16_le", "--user-power", 2**-10, "--noise-var=1e-4", "--cfo-max=0.15"),
        ),
        "u1": (
            np.round(parts * 4).astype("i1"),
            ("--datatype=ci8", "--user-power", 2**-10, "--noise-var=1e-4", "--cfo-max=0.15"),
        ),
    }[setup.get("kind", "c8")]
    messages = receive(*sink(data, **setup), *flags, *levels).messages(300)
    table = rx_aue("estimate", tmp_path / "samples", "--antennas=5", *levels).stdout
    assert joined_counts(messages, SCHEMES) == csv_counts(table, SCHEMES)
    assert np.mean(csv_counts(table)["eig_sum"]) == pytest.approx(25, abs=2)
    assert (messages[0]["stream"], frame_numbers(messages)) == ("gnuradio", list(range(300)))


@pytest.mark.parametrize(
    ("tags", "flags", "remedy"), [(True, [], "add --tags"), (False, ["--tags"], "drop --tags")]
)
def test_a_tag_mismatch_names_the_flag(sink, receive, tags, flags, remedy):
    consumer = receive(*sink(FRAMES, tags=tags), *flags)
    assert consumer.status(lambda status: status["messages_rejected"] > 5)["frames_in"] == 0
    assert remedy in consumer.log()


def test_a_late_join_and_a_drop_shift_nothing(sink, link, context):
    endpoint, go = sink(FRAMES, vlen=1, push=True)
    tap = context.socket(zmq.PULL)
    tap.connect(endpoint)
    go()
    real = [tap.recv() for _ in range(60)]
    chain = link("--input-format=gnuradio", "--antennas=5", "--tags", *PAPER)
    for message in real[3:20] + real[25:]:
        chain.sender.socket.send(message)
    status = chain.status(lambda status: status["frames_lost"] > 0 and status["frames_out"] > 150)
    messages, expected = chain.messages(status["frames_out"]), paper.counts(FRAMES)
    seqs = frame_numbers(messages)
    assert joined_counts(messages) == {
        name: [k[seq] for seq in seqs] for name, k in expected.items()
    }
    assert status["frames_lost"] == seqs[-1] + 1 - seqs[0] - len(seqs)


def test_an_overflow_is_bridged_with_rx_time(sink, receive):
    stream = np.ones((3000, 5), np.complex64)
    stream[4::10], stream[5::10] = FRAMES[:, 0], FRAMES[:, 1]
    tags = [(0, "rx_time", (7, 0.5)), (0, "rx_rate", 1e4), (1001, "rx_time", (7, 0.6238))]
    kept = np.delete(stream, range(1001, 1238), axis=0)
    consumer = receive(*sink(kept, stream_tags=tags), "--tags", "--period=10", "--offset=4", *PAPER)
    seqs = [*range(100), *range(124, 300)]
    messages = consumer.messages(len(seqs))
    assert (frame_numbers(messages), joined_counts(messages)) == (seqs, paper.counts(FRAMES[seqs]))
    assert [m["time_ns"] for m in messages] == [7_500_400_000 + m["seq"] * 10**6 for m in messages]
    consumer.status(frames_lost=24)


def test_a_stock_message_source_takes_the_estimates(link, program):
    chain = link(*PAPER, "--pmt-output", FREE_PORT)
    source = program("stock_source.py", chain.receiver.endpoints["pmt-output"])
    for _ in range(600):  # its subscription cannot be seen from here, so repeat until it hears
        chain.send(FRAMES[:20], 2**40, time_ns=2**60)
        if select.select([source.stdout], [], [], 0.05)[0]:
            break
    pdu, native = json.loads(source.stdout.readline()), chain.message()
    assert {name: pdu[name] for name in SCHEMES} == native["k"]
    assert (pdu["seq"], pdu["time_ns"], pdu["best"]) == (2**40, 2**60, native["k"]["fused"])
