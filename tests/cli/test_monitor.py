"""What the monitor and the metrics show of a lock, of health, of detections and of heads."""

import urllib.request

import pytest
from rich.console import Console

from rx_aue import EstimateSubscriber
from rx_aue.cli.views.monitor import render
from rx_aue.services.watch import Watch
from tests.support import paper
from tests.support.wire import FREE_PORT

PILOTS = "--antennas=4", "--pilot-length=64", "--pilot-spacing=80", "--period=1000"
SIGNATURES = "--preamble-length=6", "--population=3"


def screen_with(subscriber, *words, width=100):
    watch = Watch(subscriber, history_points=500)
    for _ in range(3000):
        if estimates := subscriber.receive(0.01):
            watch.add(estimates)
        with (console := Console(width=width, color_system=None)).capture() as screen:
            console.print(render(watch.snapshot(), width, 30))
        if all(word in screen.get() for word in words):
            return screen.get()
    pytest.fail(f"the screen never showed {words}:\n{screen.get()}")


def metrics_with(child, line):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for _ in range(3000):
        with opener.open(child.endpoints["metrics"]) as reply:
            if line in (text := reply.read().decode()):
                return text
    pytest.fail(f"the metrics never had {line}")


def test_the_lock_and_who_is_active(start, stack):
    cell = "--users=3", "--fixed-channels", "--start=300", "--rate=200"
    sender = start("transmit", *PILOTS, *SIGNATURES, *cell, "--output", FREE_PORT)
    stream = "--input-format=gnuradio", "--tags", "--offset=auto", "--silence=700:900"
    ends = "--input", sender.endpoints["output"], "--output", FREE_PORT, "--metrics=0"
    receiver = start("receive", *PILOTS, *stream, *ends, SIGNATURES[0], "--preambles", FREE_PORT)
    ends = "--input", receiver.endpoints["output"], "--preambles", receiver.endpoints["preambles"]
    detector = start("detect", *SIGNATURES, *ends, "--output", FREE_PORT, "--metrics=0")
    outputs = [child.endpoints["output"] for child in (receiver, detector)]
    subscriber = stack.enter_context(EstimateSubscriber(outputs))
    screen_with(subscriber, "pilots locked at 30", "ppm", "identified", "   2  ■")
    metrics_with(receiver, 'rx_aue_pilots_locked{stream="gnuradio"} 1.0')
    metrics_with(detector, 'rx_aue_users_identified{stream="gnuradio"} 3.0')
    metrics_with(detector, 'rx_aue_health{code="level",stream="gnuradio"} 0.0')


def test_who_is_on_behind_a_receiver_that_identifies(start, stack):
    radios = "--free-running", "--users=3", "--sample-rate=1e5"
    sender = start("transmit", *radios, "--output", FREE_PORT)
    stream = "--input-format=gnuradio", "--tags", "--antennas=1", "--pilot-length=256"
    ends = "--input", sender.endpoints["output"], "--output", FREE_PORT, "--metrics=0"
    receiver = start("receive", *stream, "--identify", "--population=8", *ends)
    subscriber = stack.enter_context(EstimateSubscriber(receiver.endpoints["output"]))
    screen_with(subscriber, "identified", "trim dB", "SNR dB", "CFO Hz", "   2  ■", width=80)
    metrics_with(receiver, 'rx_aue_users_identified{stream="gnuradio"} 3.0')


def test_a_code_and_a_missing_head(link, start, stack):
    heads = [link("--noise-var=0.1", "--metrics=0") for _ in range(2)]
    inputs = [flag for head in heads for flag in ("--input", head.output)]
    combiner = start("combine", *inputs, "--output", FREE_PORT, "--deadline=0.05")
    subscriber = stack.enter_context(EstimateSubscriber(combiner.endpoints["output"]))
    subscriber.wait_until_joined()
    frames = paper.random_frames(1000, 8)
    frames[..., 5] = 0
    heads[0].send(frames)
    metrics_with(heads[0].receiver, 'rx_aue_health{code="antenna",stream="cell0"} 1.0')
    screen = screen_with(
        subscriber, "a head is missing", heads[1].output, "DOUBTFUL: antenna", width=160
    )
    assert max(map(len, screen.splitlines())) <= 160
