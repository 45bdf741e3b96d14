"""Faults between real processes. tools/soak.py times the recoveries."""

import signal
import subprocess
import sys
import time

import msgpack
import numpy as np
import pytest
import zmq

from rx_aue import EstimateSubscriber
from rx_aue.limits import MAX_PART_BYTES
from rx_aue.transport.inlet import Inlet
from rx_aue.transport.network import Endpoint, Network
from rx_aue.transport.overload import Shedder
from tests.support import paper
from tests.support.commands import ROOT, run
from tests.support.wire import FREE_PORT, PAPER, Consumer, Sender, frame_message

FRAMES = paper.random_frames(1024, 1)


def stalled_consumer(context, chain):
    socket = context.socket(zmq.SUB)
    socket.rcvhwm, socket.rcvbuf = 1, 4096
    socket.subscribe(b"")
    socket.connect(chain.output)
    socket.recv_multipart()  # a status: it has joined
    return socket


def test_a_sender_that_starts_late_is_killed_and_restarts(start, context):
    first = start("transmit", "--output", FREE_PORT)
    endpoint = first.endpoints["output"]
    first.close()
    receiver = start("receive", "--input", endpoint, "--output", FREE_PORT)
    consumer = Consumer(context, receiver.endpoints["output"])
    for antennas in (4, 6):
        transmitter = start("transmit", "--output", endpoint, "--antennas", antennas)
        while (message := consumer.message())["antennas"] != antennas:
            pass
        assert message["seq"] == 0
        transmitter.process.kill()
        consumer.status(lambda status: not status["inputs"][0]["connected"])
    consumer.status(restarts=1, messages_rejected=0)


def test_an_oversize_message_is_refused_by_name_and_the_input_comes_back(link):
    chain = link(*PAPER)
    chain.send(FRAMES[:5])
    chain.sender.socket.send_multipart([b"cell0", b"", bytes(MAX_PART_BYTES + 1)], copy=False)
    chain.sender.wait_for_subscriber()
    chain.send(FRAMES[5:9], 5)
    assert chain.counts(9) == paper.counts(FRAMES[:9])
    chain.status(messages_rejected=1)
    assert "limit of 64 MiB" in chain.receiver.log()


def test_silence_is_reported_and_the_socket_rebuilt(context, caplog):
    sender = Sender(context)
    with Network() as network:
        inlet = Inlet(network, Endpoint(sender.endpoint), [b""])
        sender.wait_for_subscriber()
        assert inlet.socket.tcp_keepalive == 1
        inlet.maintain(time.monotonic() + 60)
        assert "nothing from" in caplog.text
        sender.wait_for_subscriber()
        sender.send(FRAMES[0])
        assert inlet.socket.poll(20_000)


def test_a_stalled_consumer_harms_no_other_and_does_not_delay_the_exit(link, context):
    chain = link(*PAPER, "--max-latency=60")
    stalled = stalled_consumer(context, chain)
    for batch in range(1400):
        chain.send(FRAMES, 1024 * batch)
        assert chain.message()["seq"] == 1024 * batch
    chain.status(consumer_stalls=1, frames_shed=0)
    chain.receiver.process.terminate()
    assert chain.receiver.process.wait(10) == 0
    stalled.close()


def test_a_consumer_that_vanishes(link, context):
    chain = link()
    stalled_consumer(context, chain).close()
    chain.send(FRAMES)
    chain.status(frames_out=1024)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, None])
def test_lossless_pushes_back_and_still_stops(link, stop):
    chain = link(*PAPER, "--lossless", "--consumers=2")
    consumer = chain.sender.socket.context.socket(zmq.SUB)
    consumer.rcvhwm = 1
    consumer.subscribe(b"k/")
    consumer.connect(chain.output)
    chain.sender.socket.sndtimeo, sent = 1000, 0
    with pytest.raises(zmq.Again):  # noqa: PT012
        for sent in range(20_000):
            chain.send(FRAMES, 1024 * sent)
    if stop:
        chain.receiver.process.send_signal(stop)
        assert chain.receiver.process.wait(10) == 0
    else:
        seqs = [msgpack.unpackb(consumer.recv_multipart()[1])["seq"] for _ in range(sent)]
        assert seqs == list(range(0, 1024 * sent, 1024))


def test_a_receiver_that_is_behind_sheds_the_oldest_frames_and_the_client_sees_the_gap(link):
    chain = link(*PAPER, "--max-latency=0.005")
    frames = np.tile(FRAMES, (16, 1, 1))
    with EstimateSubscriber(chain.output) as subscriber:
        subscriber.wait_until_joined()
        chain.socket.unsubscribe(b"k/")
        chain.send(frames[:1])
        received = len(subscriber.receive(20))
        chain.receiver.process.send_signal(signal.SIGSTOP)
        for batch in range(300):
            chain.sender.socket.send_multipart(frame_message(frames, 1 + batch * len(frames)))
        chain.receiver.process.send_signal(signal.SIGCONT)
        total = 1 + 300 * len(frames)
        status = chain.status(frames_in=total)
        assert status["frames_shed"] > 0
        assert status["frames_out"] + status["frames_shed"] == total
        assert status["frames_lost"] == 0
        while estimates := subscriber.receive(0.2):
            received += len(estimates)
        chain.send(frames[:1], total)
        while (estimates := subscriber.receive(20)).seq < total:
            received += len(estimates)
        assert received + subscriber.frames_missed == total


def test_the_shedder_spares_a_receiver_that_is_fast_or_only_briefly_behind():
    shedder = Shedder(0.5, 0)
    assert not any(shedder.too_old(i / 100, 0, 500, backlogged=True) for i in range(300))
    assert not any(shedder.too_old(3 + i / 10, 0, 8, backlogged=i % 4 > 0) for i in range(40))


def test_the_shedder_keeps_answering_in_a_flood_and_stops_after_it():
    shedder = Shedder(0.5, 0)
    shed = [shedder.too_old(i / 100, 0, 8, backlogged=True) for i in range(200)]
    assert not any(shed[:50])
    assert 0.8 < np.mean(shed[55:]) / 8 < 1
    assert shedder.too_old(2.0, 0.001, 5, backlogged=False) == 4  # the newest is always answered
    assert shedder.too_old(2.01, 0, 8, backlogged=True) == 8
    assert not shedder.too_old(2.07, 0.06, 5, backlogged=False)
    assert not shedder.too_old(2.08, 0, 8, backlogged=True)


def overloaded_at_one_second():
    shedder = Shedder(0.5, 0)
    for i in range(101):
        shedder.too_old(i / 100, 0, 8, backlogged=True)
    return shedder


def test_brief_waits_amid_a_backlog_do_not_end_the_overload():
    shedder = overloaded_at_one_second()
    for now in 1.02 + 0.06 * np.arange(20):
        assert shedder.too_old(now, 0.02, 3, backlogged=False) == 2
        assert shedder.too_old(now + 0.04, 0, 8, backlogged=True) == 8


@pytest.mark.parametrize("gap_s", [0.005, 0.03])
def test_a_sender_of_brief_bursts_ends_the_overload(gap_s):
    shedder, shed = overloaded_at_one_second(), []
    for now in np.arange(1 + gap_s, 1.5, gap_s + 0.001):
        shedder.too_old(now, gap_s, 1, backlogged=False)
        shed.append(shedder.too_old(now + 0.001, 0, 20, backlogged=True))
    assert shed[0] == 20
    assert not any(shed[len(shed) // 4 :])


def test_a_share_of_the_fuzzer():
    report = run(sys.executable, ROOT / "tools/fuzz.py", "--mutations=5000").stdout
    assert report.count("survived 5,000 mutations") == 3


def test_the_soak_tools_counters_add_up():
    command = [sys.executable, ROOT / "tools/soak.py", "--seconds=0"]
    report = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert report.stdout.count("ok     counters") == 4, report
