import socket
import time

import numpy as np
import pytest
import zmq

from rx_aue.transport.inlet import DRAIN_BYTES, Inlet
from rx_aue.transport.network import Endpoint, Network
from rx_aue.transport.sample_inlet import BareSampleInlet, SampleInlet
from tests.support.gnuradio import tagged_message
from tests.support.wire import FREE_PORT, PATIENCE_S, Consumer


@pytest.fixture
def network(stack):
    return stack.enter_context(Network())


def pusher(context, endpoint, *, bind):
    push = context.socket(zmq.PUSH)
    push.linger = 5000
    (push.bind if bind else push.connect)(endpoint)
    return push


def run_until(inlet, done):
    messages, deadline = [], time.monotonic() + PATIENCE_S
    while not done(messages):
        assert time.monotonic() < deadline, messages
        messages += inlet.drain(wait=True)
        inlet.maintain(time.monotonic())
    return messages


@pytest.mark.parametrize("words", [b"", b"GET / HTTP/1.1\r\n\r\n", b"\xff" + bytes(8) + b"\x7f\3"])
def test_a_stray_connection_is_not_the_sender_leaving(words, network, context, caplog):
    inlet = BareSampleInlet(network, Endpoint(FREE_PORT, bind=True), [], pull=True)
    push = pusher(context, inlet.address, bind=False)
    push.send(b"one")
    assert run_until(inlet, len) == [[b"one"]]
    with socket.create_connection(("127.0.0.1", int(inlet.address.rpartition(":")[2]))) as stray:
        stray.sendall(words)
    assert run_until(inlet, lambda _: "handshake" in caplog.text) == []
    push.send(b"two")
    assert run_until(inlet, len) == [[b"two"]]
    assert (inlet.connected, inlet.disconnects) == (True, 0)
    push.close()
    assert run_until(inlet, len) == [[]]


def test_the_mark_lies_between_two_senders_however_late_the_queue_is_read(
    network, context, tmp_path
):
    old = pusher(context, address := f"ipc://{tmp_path}/s", bind=True)
    inlet = BareSampleInlet(network, Endpoint(address), [], pull=True)
    old.send(b"old")
    assert inlet.socket.poll(20_000)
    old.close()
    new = pusher(context, address, bind=True)
    assert not new.poll(400, zmq.POLLOUT)
    messages = run_until(inlet, lambda _: new.poll(0, zmq.POLLOUT))
    new.send(b"new")
    assert messages + run_until(inlet, len) == [[b"old"], [], [b"new"]]


def test_a_tagged_stream_is_redialled_before_a_radio_starts(network, tmp_path):
    assert SampleInlet(network, Endpoint(f"ipc://{tmp_path}/s"), [b""]).socket.reconnect_ivl <= 10


@pytest.mark.parametrize("kind", [Inlet, SampleInlet])
def test_a_drain_is_bounded_and_loses_nothing(kind, network, context):
    push = pusher(context, FREE_PORT, bind=True)
    inlet = kind(network, Endpoint(push.last_endpoint.decode()), [], pull=True)
    sent = [[b"key", bytes([i]) * 50_000] for i in range(250)]
    for message in sent:
        push.send_multipart(message)
    received = []
    while len(received) < len(sent):
        messages = inlet.drain(wait=True)
        assert len(messages) <= DRAIN_BYTES / 50_000 + 1
        received += messages
    assert received == sent
    push.send(b"alone")
    assert (run_until(inlet, len), inlet.backlogged) == ([[b"alone"]], False)


def test_only_a_command_with_pull_is_told_about_it(network, context, caplog):
    push = pusher(context, FREE_PORT, bind=True)
    inlet = Inlet(network, Endpoint(push.last_endpoint.decode()), [b""])
    run_until(inlet, lambda _: "not a PUB socket" in caplog.text)
    assert "--pull" not in caplog.text


def test_a_gathering_receiver_sheds_a_flood_and_then_recovers(start, context):
    push = pusher(context, FREE_PORT, bind=True)
    receiver = start(
        *("receive", "--input", push.last_endpoint.decode(), "--output", FREE_PORT, "--pull"),
        *("--input-format=gnuradio", "--tags", "--antennas=2", "--vlen=2", "--max-latency=0.02"),
    )
    consumer = Consumer(context, receiver.endpoints["output"], topic=b"status")
    samples = np.random.default_rng(0).normal(size=(2000, 4)).astype(np.float32)
    for index in range(3000):
        push.send_multipart(tagged_message(2000 * index, samples))
    flood = consumer.status(frames_in=3_000_000, frames_lost=0)
    assert flood["frames_shed"] > 0
    for index in range(3000, 3010):
        push.send_multipart(tagged_message(2000 * index, samples))
        status = consumer.status(frames_in=1000 * (index + 1))
    assert status["frames_shed"] == flood["frames_shed"]
