"""`receive --identify`, and the same on files."""

import json

import pytest

from tests.support.commands import read_csv, refusal, rx_aue
from tests.support.dongle import ARGUMENTS, ON, three_radios
from tests.support.wire import Consumer, frame_numbers

FRAMES = three_radios(600, antennas=2).reshape(600, 2, 256, 2)


def test_live_every_frame_is_counted_in_measured_units_and_some_are_identified(link, context):
    chain = link(*ARGUMENTS)
    detections = Consumer(context, chain.output, b"active/")
    chain.send(FRAMES[:, :, :8].copy(), stream="short", pilot_length=8)
    chain.send(FRAMES, pilot_length=256)
    messages = chain.messages(600)
    assert frame_numbers(messages) == list(range(600))
    assert {k for message in messages for k in message["k"]["eig_sum"]} <= {4, 5}
    assert all(message["health"] == ["unequal"] for message in messages)
    found = [detections.message() for _ in range(20)]
    assert [each["active"] for each in found] == [ON] * 20
    assert [each["seq"] for each in found] == sorted({each["seq"] for each in found})
    stream = chain.status(messages_rejected=1)["streams"]["cell0"]
    assert (stream["latest_detection"]["active"], stream["pilot_spacing"]) == (ON, 256)
    assert chain.receiver.log().count("trim user 0 by -") == 1
    assert chain.receiver.log().count("users on: 3 (0, 2, 5)") == 1


def test_live_a_newcomer_is_not_counted_in_units_of_the_noise_without_a_code(link):
    chain = link(*ARGUMENTS)
    chain.send(three_radios(4, 2, powers_db=[-99] * 3).reshape(4, 2, 256, 2), pilot_length=256)
    assert chain.counts(4, ["fused"]) == {"fused": [0] * 4}
    chain.send(FRAMES[:1], 4, pilot_length=256)
    assert chain.message()["health"] == ["searching"]


@pytest.mark.parametrize("topic", [b"k/", b"active/"])
def test_lossless_serves_a_consumer_of_either_kind_and_agrees_with_the_file(
    topic, link, context, tmp_path
):
    FRAMES[:30].tofile(path := tmp_path / "capture.cf32")
    chain = link(*ARGUMENTS, "--lossless", topic=topic)
    chain.send(FRAMES[:30], pilot_length=256)
    messages = chain.messages(30)
    if topic == b"k/":
        rows = read_csv(rx_aue("estimate", path, "--antennas=2", *ARGUMENTS).stdout)
        assert list(rows[0])[-3:] == ["health", "identified", "active"]
        assert {tuple(row.values())[-3:] for row in rows} == {("unequal", "3", "0 2 5")}
        assert [k for m in messages for k in m["k"]["fused"]] == [int(r["fused"]) for r in rows]
    else:
        done = rx_aue("detect", path, "--antennas=2", *ARGUMENTS)
        lines = [{"v": 1, "stream": "cell0", **json.loads(s)} for s in done.stdout.splitlines()]
        assert (messages, done.stderr) == (lines, "")


def test_live_detect_points_to_receive():
    assert "receive --identify" in refusal("detect", "--identify", status=2)
