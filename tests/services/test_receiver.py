"""A real receiver process, spoken to with plain pyzmq and msgpack."""

import itertools

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import paper
from tests.support.wire import (
    FREE_PORT,
    PAPER,
    Consumer,
    Sender,
    frame_message,
    frame_numbers,
    joined_counts,
)

FRAMES = paper.random_frames(40, 5)


@pytest.mark.parametrize(
    "averaging", [{}, {"window": 7}, {"window": "all"}, {"forget": 0.9}], ids=str
)
def test_frame_for_frame_the_papers_equations(link, averaging):
    chain = link(*PAPER, *(f"--{flag}={value}" for flag, value in averaging.items()))
    names = map(str, itertools.count())

    @settings(max_examples=25)
    @given(
        st.sampled_from([1, 3, 32, 83]),
        st.lists(st.tuples(st.sampled_from([0, 0, 3]), st.integers(1, 60)), min_size=1, max_size=8),
    )
    def check(antennas, batches):
        frames, stream = (
            paper.random_frames(sum(size for _, size in batches), antennas),
            next(names),
        )
        frames[5::17] = np.nan
        seq, seqs = 0, []
        for gap, size in batches:
            chain.send(frames[len(seqs) :][:size], seq + gap, stream)
            seqs += range(seq + gap, seq := seq + gap + size)
        messages = chain.messages(len(frames))
        assert frame_numbers(messages) == seqs
        assert joined_counts(messages) == paper.counts(frames, seqs=seqs, **averaging)

    check()


def test_streams_are_kept_apart_and_chosen_by_exact_name(link):
    chain = link(*PAPER, "--window=5", "--stream=cell1", "--stream=zelle-ü")
    chain.sender.wait_for_subscriber()  # the second of its two subscriptions
    other = paper.random_frames(40, 7, users=3)
    for seq in range(40):
        for stream, frames in (("cell10", other), ("cell1", FRAMES), ("zelle-ü", other)):
            chain.send(frames[seq], seq, stream)
    messages = chain.messages(80)
    for stream, frames in (("cell1", FRAMES), ("zelle-ü", other)):
        assert joined_counts([m for m in messages if m["stream"] == stream]) == paper.counts(
            frames, window=5
        )
    assert set(chain.status(frames_in=80)["streams"]) == {"cell1", "zelle-ü"}


def test_optional_keys_travel_with_their_frames(link):
    chain = link("--cfo-max", 0.15)
    chain.send(FRAMES[:2], 0, time_ns=17, k_true=[25, 25])
    chain.send(FRAMES[2:4], 2, time_ns=99, noise_var=3.0)
    first, second = chain.messages(4)
    assert (first["time_ns"], first["k_true"], second["time_ns"]) == (17, [25, 25], 99)
    assert set(first["k"]) == {"eig_diff", "orthogonal"}
    assert "k_low" not in first
    assert joined_counts([second]) == paper.counts(FRAMES[2:4], noise_var=3)
    r = paper.covariances(FRAMES[:1])[0]
    np.testing.assert_allclose(
        np.frombuffer(first["cov"], "<f4")[:4],
        [*r.diagonal().real, r[0, 1].real, r[0, 1].imag],
        rtol=1e-6,
    )


def test_integers_are_scaled_and_their_clipping_flagged(link):
    chain = link("--noise-var", 1e-4, "--user-power", 1e-3, "--cfo-max", 0.15)
    parts = np.round(FRAMES.view(np.float32) * 4).astype(np.int8)
    parts[7, 1, 3] = 127
    chain.sender.socket.send_multipart([*frame_message(FRAMES, dtype="ci8")[:2], parts.tobytes()])
    (message,) = chain.messages(40)
    frames = (parts.astype(np.float32) / 128).view(np.complex64)
    assert joined_counts([message]) == paper.counts(frames, noise_var=1e-4, user_power=1e-3)
    assert message["clipped"] == [7]


def test_a_fault_shows_in_the_messages_the_status_and_once_in_the_log(link):
    chain, frames = link(*PAPER), paper.random_frames(3000, 8)
    frames[:1500, :, 2] = 0
    chain.send(frames[:1500])
    messages = chain.messages(1500)
    assert "health" not in messages[0]
    assert (messages[-1]["health"], messages[-1]["antennas_left_out"]) == (["antenna"], [2])
    stream = chain.status(frames_out=1500)["streams"]["cell0"]
    assert (stream["health"], stream["antennas_left_out"]) == (["antenna"], [2])
    (warning,) = stream["warnings"]
    assert warning.startswith("antenna: antenna 2 is dead")
    chain.send(frames[1500:], 1500)
    assert "health" not in chain.messages(1500)[-1]
    stream = chain.status(frames_out=3000)["streams"]["cell0"]
    assert stream["health"] == stream["warnings"] == stream["antennas_left_out"] == []
    assert chain.receiver.log().count(warning) == 1


def test_every_frame_and_fault_is_accounted_for(link):
    chain = link(*PAPER, "--window=all")
    chain.send(FRAMES[:10])
    chain.send(FRAMES[:3], 0, antennas=7)  # rejected, so it is no restart
    chain.send(np.zeros_like(FRAMES[:2]), 10)
    chain.send(FRAMES[10:20], 2**50)
    assert chain.counts(22) == paper.counts(
        np.insert(FRAMES[:20], [10, 10], 0, axis=0), window="all"
    )
    for seq, frames in ((4, FRAMES[20:]), (24, paper.random_frames(3, 1024))):
        chain.send(frames, seq)
        assert chain.counts(len(frames)) == paper.counts(frames, window="all")
    totals = {"frames_in": 45, "frames_out": 45, "frames_invalid": 2, "frames_shed": 0}
    chain.status(**totals, frames_lost=2**50 - 12, messages_rejected=1, restarts=2)
    assert "whole frames of 2 × 7" in chain.receiver.log()


def test_wild_frame_numbers_cannot_overflow_the_status(link):
    chain = link()
    for seq in (0, 2**64 - 1) * 3:
        chain.send(FRAMES[0], seq)
    chain.status(frames_out=6, frames_lost=2**64 - 1)


def test_logs_are_rate_limited_plain_text_and_keep_each_cause(link):
    chain = link()
    for _ in range(2000):
        chain.sender.socket.send(b"junk")
    chain.send(FRAMES, 0, v=9)
    for seq in (5, 0):
        chain.send(FRAMES, seq, "\x1b[2J\nforged")
    chain.status(messages_rejected=2001, restarts=1)
    log = chain.receiver.log()
    assert len(log.splitlines()) < 12
    assert "v must be 1" in log
    assert r"\x1b[2J\nforged" in log


def test_streams_are_limited_and_expire(link):
    chain = link("--max-streams=2", "--stream-timeout=1")
    for stream in "abc":
        chain.send(FRAMES, stream=stream)
    chain.status(frames_out=80, messages_rejected=1)
    assert "limit of 2 streams" in chain.receiver.log()
    chain.status(frames_out=80, streams_expired=2, streams={})
    chain.send(FRAMES, stream="c")
    chain.status(frames_out=120)


def test_several_inputs_but_one_source_for_each_name(link, context):
    second = Sender(context)
    chain = link(*PAPER, "--input", second.endpoint)
    second.wait_for_subscriber()
    chain.send(FRAMES, stream="a")
    assert chain.message()["stream"] == "a"
    second.send(FRAMES, stream="a")
    second.send(FRAMES, stream="b")
    assert chain.message()["stream"] == "b"
    assert "already coming from another input" in chain.receiver.log()


def test_flags_turn_both_sockets_round(start, context):
    consumer, sender = context.socket(zmq.SUB), context.socket(zmq.XPUB)
    consumer.subscribe(b"k/")
    consumer.bind(FREE_PORT)
    output = consumer.last_endpoint.decode()
    receiver = start(
        "receive",
        "--input",
        FREE_PORT,
        "--input-bind",
        "--output",
        output,
        "--output-connect",
        "--lossless",
    )
    sender.connect(receiver.endpoints["input"])
    sender.recv()
    sender.send_multipart(frame_message(FRAMES))
    assert msgpack.unpackb(consumer.recv_multipart()[1])["count"] == 40


def test_a_contradicted_cfo_bound_is_reported(start, context):
    transmitter = start(
        "transmit",
        "--output",
        FREE_PORT,
        "--rate=0",
        "--frames=2000",
        "--cfo-max=0.05",
        "--lossless",
    )
    receiver = start(
        "receive", "--input", transmitter.endpoints["output"], "--output", FREE_PORT, *PAPER
    )
    stream = Consumer(context, receiver.endpoints["output"]).status(frames_out=2000)["streams"][
        "cell0"
    ]
    assert stream["learned"]["cfo_max"] == pytest.approx(0.05, abs=0.005)
    assert "eig_diff is biased" in stream["warnings"][0]
    assert "eig_diff is biased" in receiver.log()
