"""Native frames into the receiver, a bare pyzmq relay, or stock GNU Radio blocks.

For the rate, a sender process pushes as fast as it is allowed, and this process decodes every
message and checks that no frame is missing. For the round trip, it sends one and waits.
"""

import contextlib
import itertools
import multiprocessing
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import click
import msgpack
import numpy as np
import zmq

from rx_aue import Scenario, Simulator
from rx_aue.services.processes import FREE_PORT, Child

CONTENDERS = Path(__file__).parents[1] / "contenders"
RECEIVER_FLAGS = ("--noise-var=0.1", "--cfo-max=0.15", "--lossless", "--quiet")
GNURADIO, GNURADIO_BUFFER_ITEMS = "GNU Radio", 2**18
RIVALS = {"relay": "the relay", GNURADIO: "GNU Radio's three sums"}
WARM_UP_S = 0.3


@dataclass(frozen=True)
class Load:
    contender: str
    antennas: int
    frames: int

    @property
    def message_bytes(self) -> int:
        return 16 * self.antennas * self.frames

    def payloads(self) -> list[bytes]:
        """Several, so that the learner sees a stream and not one frame repeated."""
        distinct = max(1, 1024 // self.frames)
        frames = Simulator(Scenario(antennas=self.antennas)).draw(distinct * self.frames).frames
        return [part.tobytes() for part in np.split(frames, distinct)]


class Sender:
    def __init__(self, load: Load, context: zmq.Context[zmq.Socket[bytes]]) -> None:
        self._load, self.seq = load, 0
        self._payloads = itertools.cycle(load.payloads())
        self.socket = context.socket(zmq.XPUB)
        self.socket.xpub_nodrop, self.socket.linger = 1, 0
        self.socket.sndhwm = max(4, min(1000, 2**24 // load.message_bytes))
        self.socket.bind(FREE_PORT)
        self.endpoint = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self) -> None:
        load, more = self._load, int(zmq.SNDMORE)
        if load.contender != GNURADIO:
            header = {"v": 1, "seq": self.seq, "antennas": load.antennas}
            self.socket.send(b"cell0", more)
            self.socket.send(msgpack.packb(header), more)
        self.socket.send(next(self._payloads), copy=False)
        self.seq += load.frames


def flood(load: Load, parent: Connection) -> None:
    sender = Sender(load, zmq.Context())
    parent.send(sender.endpoint)
    sender.socket.recv()
    while True:
        sender.send()


class Consumer:
    def __init__(self, load: Load, socket: zmq.Socket[bytes], pid: int) -> None:
        self._load, self._socket, self.pid = load, socket, pid
        self.frames = 0
        self._sampled_counts: list[int] = []

    def receive(self) -> None:
        data = self._socket.recv_multipart()[-1]
        if self._load.contender == GNURADIO:
            self.frames += len(np.frombuffer(data, np.float32).reshape(-1, 4))
            return
        body = msgpack.unpackb(data)
        if body["seq"] != self.frames:
            raise click.ClickException(f"{self._load} lost frames before {body['seq']}")
        self.frames += body.get("count", self._load.frames)
        if "k" in body:
            counts = body["k"]["fused"]
            self._sampled_counts.append(counts[len(self._sampled_counts) % len(counts)])

    def check_counts(self) -> None:
        """One from each message, so that the check does not slow the consumer down."""
        if self._load.contender == "receiver":
            mean = statistics.fmean(self._sampled_counts)
            if not abs(mean - Scenario().users) <= 1:
                raise click.ClickException(f"{self._load} was counted as {mean:.1f}")


def peak_mb(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


@contextlib.contextmanager
def contend(load: Load, source: str, gnuradio_python: str) -> Iterator[Consumer]:
    with contextlib.ExitStack() as stack:
        if load.contender == "receiver":
            child = Child(
                "receive",
                f"--input={source}",
                f"--output={FREE_PORT}",
                *RECEIVER_FLAGS,
                stderr=subprocess.DEVNULL,
            )
            process, output = stack.enter_context(child).process, child.endpoints["output"]
        else:
            command = [sys.executable, CONTENDERS / "relay.py", source, load.message_bytes]
            if load.contender == GNURADIO:
                command = [gnuradio_python, CONTENDERS / "gnuradio_sums.py", source, load.antennas]
                command.append(GNURADIO_BUFFER_ITEMS)
            pipe = subprocess.PIPE
            process = subprocess.Popen(list(map(str, command)), stdin=pipe, stdout=pipe)
            stack.enter_context(process)
            stack.callback(process.kill)
            assert process.stdout
            output = process.stdout.readline().decode().strip()
        socket = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.SUB))
        socket.linger, socket.rcvtimeo = 0, 20_000
        socket.subscribe(b"k/" if load.contender == "receiver" else b"")
        with socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED) as monitor:
            socket.connect(output)
            monitor.recv_multipart()
            socket.disable_monitor()
        if load.contender == GNURADIO and process.stdin:
            process.stdin.write(b"\n")
            process.stdin.flush()
        yield (consumer := Consumer(load, socket, process.pid))
        consumer.check_counts()


def measure_rate(load: Load, seconds: float, gnuradio_python: str) -> tuple[float, float]:
    """Frames a second, and peak memory in MB."""
    ours, theirs = multiprocessing.Pipe()
    flooder = multiprocessing.get_context("spawn").Process(target=flood, args=(load, theirs))
    flooder.start()
    try:
        with contend(load, ours.recv(), gnuradio_python) as consumer:
            consumer.receive()
            for duration in (WARM_UP_S, seconds):
                start, before = time.perf_counter(), consumer.frames
                while (elapsed := time.perf_counter() - start) < duration:
                    consumer.receive()
            return (consumer.frames - before) / elapsed, peak_mb(consumer.pid)
    finally:
        flooder.kill()
        flooder.join()


def round_trip(sender: Sender, consumer: Consumer) -> float:
    start = time.perf_counter()
    sender.send()
    while consumer.frames < sender.seq:
        consumer.receive()
    return 1e6 * (time.perf_counter() - start)


def measure_trip(load: Load, seconds: float) -> float:
    """The median round trip in µs, with this contender running alone."""
    with zmq.Context() as context:
        sender = Sender(load, context)
        with sender.socket, contend(load, sender.endpoint, "") as consumer:
            sender.socket.recv()
            for duration in (WARM_UP_S, seconds):
                trips, end = [], time.perf_counter() + duration
                while time.perf_counter() < end:
                    trips.append(round_trip(sender, consumer))
    return statistics.median(trips)
