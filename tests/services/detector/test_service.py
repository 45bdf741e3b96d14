import json
import subprocess
import sys

import numpy as np
import pytest

from rx_aue import CountHint, Scenario, Simulator, random_signatures
from rx_aue.services.detector import joining
from tests.support.commands import ROOT
from tests.support.wire import FREE_PORT, PAPER, Consumer, Sender

DRAWN = Simulator(Scenario(users=6), signatures=random_signatures(32, 100)).draw(8)


@pytest.fixture
def stage(link, start, context):
    chain, preambles = link(*PAPER, "--lossless", "--consumers=2"), Sender(context)
    inputs = "--input", chain.output, "--preambles", preambles.endpoint
    detector = start("detect", *inputs, "--output", FREE_PORT, "--cfo-max=0.15")
    preambles.wait_for_subscriber()
    consumer = Consumer(context, detector.endpoints["output"], b"active/")
    consumer.log = detector.log
    return chain, preambles, consumer


def test_halves_are_joined_and_missing_ones_counted(stage):
    chain, preambles, consumer = stage
    preambles.send(DRAWN.preambles[:, :24], preamble_length=24)
    preambles.send(DRAWN.preambles[3:], 3, preamble_length=32)
    chain.send(DRAWN.frames[:6])
    for seq in (3, 4, 5):
        found = consumer.message()
        assert (found["seq"], found["active"]) == (seq, np.flatnonzero(DRAWN.active[seq]).tolist())
    consumer.status(frames_out=3, preambles_missing=3, estimates_missing=2, messages_rejected=1)
    assert "(8, 24, 32) and signatures (32, 100)" in consumer.log()


def test_long_preambles_and_health_codes_pass_through(stage):
    chain, preambles, consumer = stage
    scenario = Scenario(users=6, antennas=4, pilot_length=16)
    drawn = Simulator(scenario, signatures=random_signatures(32, 100)).draw(1)
    preambles.send(drawn.preambles, preamble_length=32, pilot_length=16)
    chain.send(drawn.frames, pilot_length=16, health=["no_pilots"])
    found = consumer.message()
    assert found["active"] == np.flatnonzero(drawn.active[0]).tolist()
    assert found["health"] == ["no_pilots"]
    latest = consumer.status(frames_out=1)["streams"]["cell0"]["latest_detection"]
    assert latest.items() <= found.items()
    assert "no_pilots" in consumer.log()


def test_a_slow_detector_sheds_and_never_holds_the_receiver(stage):
    chain, preambles, consumer = stage
    frames, batch = np.tile(DRAWN.frames, (25, 1, 1)), np.tile(DRAWN.preambles, (25, 1, 1))
    for seq in range(0, 10_000, 200):
        chain.send(frames, seq)
        preambles.send(batch, seq, preamble_length=32)
    chain.status(frames_out=10_000)
    status = consumer.status(
        lambda s: s["frames_out"] + s["frames_shed"] + s["preambles_missing"] == 10_000
    )
    assert status["frames_out"] > 0
    assert status["frames_shed"] > 0


def test_the_joiner_is_bounded():
    joiner, preamble = joining.Joiner(), joining.Preamble(np.zeros((256, 512), np.complex64), None)
    for seq in range(joining.MAX_WAITING_FRAMES + 5):
        joiner.add_hint("a", seq, CountHint(), 0)
    for seq in range(100):
        joiner.add_preamble("b", seq, preamble, 0)
    joiner.trim(shed=True)
    assert (joiner.preambles_missing, joiner.estimates_missing) == (5, 69)


def test_the_example_of_attaching_a_detector(start, stack):
    transmitter = start(
        "transmit",
        "--output",
        FREE_PORT,
        "--preambles",
        FREE_PORT,
        "--users=6",
        "--frames=8",
        "--lossless",
    )
    receiver = start(
        "receive",
        "--input",
        transmitter.endpoints["output"],
        "--output",
        FREE_PORT,
        *PAPER,
        "--lossless",
    )
    ends = (
        "--estimates",
        receiver.endpoints["output"],
        "--preambles",
        transmitter.endpoints["preambles"],
    )
    command = [sys.executable, ROOT / "tools/own_detector.py", *ends]
    example = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
    stack.callback(example.kill)
    for active in DRAWN.active:
        assert json.loads(example.stdout.readline())["active"] == np.flatnonzero(active).tolist()
