"""Sets the receiver beside a bare pyzmq relay and a stock GNU Radio flowgraph, over TCP loopback.

The contenders take turns within each round. For the rate, a sender process pushes as fast as it
is allowed, every hop pushes back, and this process decodes every message and checks that no
frame is missing. For the round trip, this process sends one message and waits for its answer.
Run nothing else meanwhile. Linux only.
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
from typing import NamedTuple

import click
import msgpack
import numpy as np
import zmq

from rx_aue import Scenario, Simulator
from rx_aue.services.processes import FREE_PORT, Child

CONTENDERS = Path(__file__).parent / "contenders"
RECEIVER_FLAGS = ("--noise-var=0.1", "--cfo-max=0.15", "--lossless", "--quiet")
GNURADIO_BUFFERS = {"GNU Radio": 0, "GNU Radio, large buffers": 2**18}
WARM_UP_S, TURN_S = 0.3, 0.05


class Result(NamedTuple):
    frames_per_s: float
    median_us: float
    p99_us: float
    peak_mb: float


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
        if load.contender not in GNURADIO_BUFFERS:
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
        self._load, self._socket, self._pid = load, socket, pid
        self.frames = 0

    def receive(self) -> None:
        data = self._socket.recv_multipart()[-1]
        if self._load.contender in GNURADIO_BUFFERS:
            self.frames += len(np.frombuffer(data, np.float32).reshape(-1, 4))
            return
        body = msgpack.unpackb(data)
        if body["seq"] != self.frames:
            raise click.ClickException(f"{self._load} lost frames before {body['seq']}")
        self.frames += body.get("count", self._load.frames)

    def peak_mb(self) -> float:
        status = Path(f"/proc/{self._pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


@contextlib.contextmanager
def contend(load: Load, source: str, gnuradio_python: str) -> Iterator[Consumer]:
    with contextlib.ExitStack() as stack:
        if load.contender == "receiver":
            child = Child("receive", f"--input={source}", f"--output={FREE_PORT}", *RECEIVER_FLAGS)
            process, output = stack.enter_context(child).process, child.endpoints["output"]
        else:
            command = [sys.executable, CONTENDERS / "relay.py", source, load.message_bytes]
            if load.contender in GNURADIO_BUFFERS:
                command = [gnuradio_python, CONTENDERS / "gnuradio_sums.py", source, load.antennas]
                command.append(GNURADIO_BUFFERS[load.contender])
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
        if load.contender in GNURADIO_BUFFERS and process.stdin:
            process.stdin.write(b"\n")
            process.stdin.flush()
        yield Consumer(load, socket, process.pid)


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
            return (consumer.frames - before) / elapsed, consumer.peak_mb()
    finally:
        flooder.kill()
        flooder.join()


def round_trip(sender: Sender, consumer: Consumer) -> float:
    start = time.perf_counter()
    sender.send()
    while consumer.frames < sender.seq:
        consumer.receive()
    return 1e6 * (time.perf_counter() - start)


def measure_trips(loads: list[Load], seconds: float, gnuradio_python: str) -> list[list[float]]:
    """Round trips in µs. Wake-up times drift by the second, so the turns are short."""
    with contextlib.ExitStack() as stack:
        context, ends = stack.enter_context(zmq.Context()), []
        for load in loads:
            sender = Sender(load, context)
            stack.enter_context(sender.socket)
            consumer = stack.enter_context(contend(load, sender.endpoint, gnuradio_python))
            sender.socket.recv()
            ends.append((sender, consumer))
        for duration in (TURN_S, seconds):
            trips: list[list[float]] = [[] for _ in loads]
            for _, turn in itertools.product(range(round(duration / TURN_S)), range(len(loads))):
                round_trip(*ends[turn])  # untimed: GNU Radio sleeps for 250 ms once it is idle
                end = time.perf_counter() + TURN_S
                while time.perf_counter() < end:
                    trips[turn].append(round_trip(*ends[turn]))
    return trips


def measure(loads: list[Load], seconds: float, gnuradio_python: str) -> Iterator[Result]:
    rates = [measure_rate(load, seconds, gnuradio_python) for load in loads]
    all_trips = measure_trips(loads, max(seconds / 4, TURN_S), gnuradio_python)
    for (rate, peak_mb), trips in zip(rates, all_trips, strict=True):
        yield Result(rate, statistics.median(trips), float(np.percentile(trips, 99)), peak_mb)


def spread(values: list[float], style: str) -> str:
    return f"{statistics.median(values):{style}} ({min(values):{style}} to {max(values):{style}})"


def has_gnuradio(python: str) -> bool:
    try:
        return not subprocess.run(
            [python, "-c", "import gnuradio.zeromq"], capture_output=True
        ).returncode
    except OSError:
        return False


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--antennas", "-m", multiple=True, type=int, default=(8, 32, 128, 1024))
@click.option("--frames", "-f", multiple=True, type=int, default=(1, 16, 1024), help="A message.")
@click.option("--rounds", default=5)
@click.option("--seconds", default=1.0, help="For each rate.")
@click.option("--gnuradio-python", default="/usr/bin/python3", help="Empty leaves GNU Radio out.")
def main(
    antennas: tuple[int, ...],
    frames: tuple[int, ...],
    rounds: int,
    seconds: float,
    gnuradio_python: str,
) -> None:
    names = ["relay", "receiver"]
    if has_gnuradio(gnuradio_python):
        names[1:1] = GNURADIO_BUFFERS
    else:
        click.echo(f"no GNU Radio in {gnuradio_python!r}: leaving it out", err=True)
    click.echo(
        "| M | Frames a message | Contender | Thousand frames a second | Rate / relay's "
        "| Round trip, µs: median | 99% | Median / relay's | Peak MB |\n" + "|---" * 9 + "|"
    )
    for m, count in itertools.product(antennas, frames):
        loads = [Load(name, m, count) for name in names]
        by_round = [list(measure(loads, seconds, gnuradio_python)) for _ in range(rounds)]
        results = dict(zip(names, zip(*by_round, strict=True), strict=True))
        for name, runs in results.items():
            pairs = list(zip(runs, results["relay"], strict=True))
            rates = spread([run.frames_per_s / limit.frames_per_s for run, limit in pairs], ".2f")
            trips = spread([run.median_us / limit.median_us for run, limit in pairs], ".2f")
            cells = (
                m,
                count,
                name,
                spread([run.frames_per_s / 1e3 for run in runs], ",.0f"),
                "" if name == "relay" else rates,
                f"{statistics.median(run.median_us for run in runs):,.0f}",
                f"{statistics.median(run.p99_us for run in runs):,.0f}",
                "" if name == "relay" else trips,
                f"{max(run.peak_mb for run in runs):.0f}",
            )
            click.echo(f"| {' | '.join(map(str, cells))} |")


if __name__ == "__main__":
    main()
