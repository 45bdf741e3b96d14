import subprocess
import sys

import numpy as np
import pytest

from rx_aue import EstimateSubscriber, FramePublisher, InputError, RxAueError
from tests.support import paper
from tests.support.commands import ROOT
from tests.support.wire import FREE_PORT, PAPER, Consumer

FRAMES = paper.random_frames(30, 5)


def test_publish_and_iterate(start):
    with FramePublisher(FREE_PORT, "lab", timeout=20) as publisher:
        receiver = start("receive", "--input", publisher.endpoint, "--output", FREE_PORT, *PAPER)
        with EstimateSubscriber(receiver.endpoints["output"]) as subscriber:
            subscriber.wait_until_joined()
            assert subscriber.receive(0) is None
            publisher.publish(FRAMES[0], time_ns=np.int64(5), k_true=25)
            publisher.publish(FRAMES[1:20].astype(np.complex128))
            publisher.publish(FRAMES[20:], seq=23)
            received = [estimates for _, estimates in zip(range(3), subscriber, strict=False)]
    assert paper.as_lists(*received) == paper.counts(FRAMES)
    assert [(e.stream, e.seq, e.gap) for e in received] == [
        ("lab", 0, 0),
        ("lab", 1, 0),
        ("lab", 23, 3),
    ]
    assert (received[0].time_ns, received[0].k_true, subscriber.frames_missed) == (5, [25], 3)


def test_an_array_past_the_message_limit_is_split(start, context):
    with FramePublisher(FREE_PORT, timeout=20) as publisher:
        receiver = start(
            "receive", "--input", publisher.endpoint, "--output", FREE_PORT, "--max-latency=60"
        )
        publisher.publish(np.ones((5000, 2, 1024), np.complex64))
    Consumer(context, receiver.endpoints["output"]).status(frames_out=5000, messages_rejected=0)


def test_several_receivers_and_exact_names(link):
    chains = [link(), link()]
    with EstimateSubscriber([chain.output for chain in chains], ["cell1", "b"]) as subscriber:
        subscriber.wait_until_joined()
        for chain, stream in ((chains[0], "cell10"), (chains[0], "cell1"), (chains[1], "b")):
            chain.send(FRAMES, stream=stream)
        assert {subscriber.receive(20).stream for _ in chains} == {"cell1", "b"}


def test_mistakes_raise():
    with FramePublisher(FREE_PORT, timeout=0) as publisher:
        with pytest.raises(TimeoutError, match="no receiver"):
            publisher.publish(FRAMES)
        with pytest.raises(InputError, match="k_true"):
            publisher.publish(FRAMES, k_true=[1, 2])
        with pytest.raises(RxAueError, match="already in use"):
            FramePublisher(publisher.endpoint)
        with EstimateSubscriber(publisher.endpoint) as subscriber, pytest.raises(TimeoutError):
            subscriber.wait_until_joined(0)


def test_the_transmitter_and_consumer_in_tools(start, stack):
    receiver = start(
        "receive",
        "--input",
        FREE_PORT,
        "--input-bind",
        "--output",
        FREE_PORT,
        *PAPER,
        "--window=all",
    )
    for arguments in (
        (
            "transmitter.py",
            "--output",
            receiver.endpoints["input"],
            "--output-connect",
            "--users=3",
        ),
        ("consumer.py", receiver.endpoints["output"]),
    ):
        command = [sys.executable, ROOT / "tools" / arguments[0], *arguments[1:]]
        process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        stack.callback(process.kill)
    assert "eig_sum=3 " in process.stdout.readline()
