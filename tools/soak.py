"""Runs a real receiver on loopback through repeated faults, and checks that it holds up.

Each cycle kills and restarts a transmitter, sends junk and an oversize message, and floods the
receiver, which whitens 64 antennas so that it cannot keep up. One consumer never reads.
Beside it, a second receiver finds and follows drifting bursts, whose sender is killed too.
Two more identify free-running radios: one from a sender that is killed, and one from a pipe.
Linux only.
"""

import contextlib
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import msgpack
import numpy as np
import zmq

import rx_aue
from rx_aue.formats.wire.detections import ACTIVE_TOPIC
from rx_aue.limits import MAX_PART_BYTES
from rx_aue.services.processes import FREE_PORT, Child
from rx_aue.simulation.cell import Cell
from rx_aue.simulation.experiments import simulate_calibration

SCENARIO = rx_aue.Scenario(antennas=64)
BURST_FRAMES, BURST_S, JUNK_MESSAGES = 512, 2.0, 200
FRESH_S, PATIENCE_S, STALL_S = 0.1, 20.0, 1.5


def memory_mb(pid: int, field: str) -> float:
    return (
        int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e6
    )


class Radio(contextlib.ExitStack):
    """A continuous stream, with pauses, into a receiver with the whole front end on."""

    PILOTS = "--antennas=4", "--pilot-length=128", "--pilot-spacing=144", "--period=1000"
    USERS = 3  # at this length, their cross terms miscount under one frame in a thousand

    def start(self) -> None:
        self.restarts = self.sound = self.wrong = 0
        self.transmitter = self.start_transmitter(FREE_PORT)
        self.callback(lambda: self.transmitter.close())
        flags = "--input-format=gnuradio", "--tags", "--offset=auto", "--silence=500:900"
        ends = f"--input={self.transmitter.endpoints['output']}", f"--output={FREE_PORT}"
        receiver = Child("receive", *self.PILOTS, *flags, *ends, stderr=subprocess.DEVNULL)
        self.receiver = self.enter_context(receiver)
        self.subscriber = self.enter_context(
            rx_aue.EstimateSubscriber(receiver.endpoints["output"])
        )

    def start_transmitter(self, output: str) -> Child:
        cell = f"--schedule={self.USERS}:600,0:200", "--fixed-channels", "--dc-offset=1"
        clock = "--drift-ppm=40", "--lateness=6", f"--start={317 * self.restarts % 900}"
        return Child(
            "transmit", *self.PILOTS, *cell, *clock, "--rate=200", f"--output={output}", "--quiet"
        )

    def cycle(self, *, restart: bool) -> None:
        self.receiver.check()
        while estimates := self.subscriber.receive(0):
            truth = self.USERS * ((estimates.seq + np.arange(len(estimates))) % 800 < 600)
            if not estimates.health:
                self.sound += len(estimates)
                self.wrong += int(np.count_nonzero(estimates.best != truth))
        if restart:
            self.transmitter.process.kill()
            self.transmitter.close()
            self.restarts += 1
            self.transmitter = self.start_transmitter(self.transmitter.endpoints["output"])


class Bench(contextlib.ExitStack):
    """Free-running radios that switch on and off, into a receiver that is given no units."""

    PILOTS = "--antennas=1", "--pilot-length=256", "--population=8"
    RADIOS = "--free-running", "--activity=0.5", "--hold=100", "--rate=100", "--quiet"
    SCENARIO = rx_aue.Scenario(
        free_running=True, pilot_length=256, population=8, activity=0.5, hold=100
    )
    name = "identify"

    def start(self) -> None:
        self.truth, self.detected, self.wrong = Cell(self.SCENARIO, 0), 0, 0
        context = self.enter_context(zmq.Context())
        self.detections = self.enter_context(context.socket(zmq.SUB))
        self.detections.linger = 0
        self.detections.subscribe(ACTIVE_TOPIC)
        self.detections.bind(FREE_PORT)
        output = f"--output={self.detections.getsockopt_string(zmq.LAST_ENDPOINT)}"
        self.receiver = self.connect("--identify", *self.PILOTS, output, "--output-connect")
        self.cycle(restart=False)  # a bound socket subscribes only once it is polled

    def connect(self, *flags: str) -> subprocess.Popen[bytes]:
        self.transmitter = self.start_transmitter(FREE_PORT)
        self.callback(lambda: self.transmitter.close())
        source = (
            "--input-format=gnuradio",
            "--tags",
            f"--input={self.transmitter.endpoints['output']}",
        )
        return self.enter_context(
            Child("receive", *source, *flags, stderr=subprocess.DEVNULL)
        ).process

    def start_transmitter(self, output: str) -> Child:
        return Child("transmit", *self.PILOTS, *self.RADIOS, f"--output={output}")

    def restart(self) -> None:
        self.transmitter.process.kill()
        self.transmitter.close()
        self.transmitter = self.start_transmitter(self.transmitter.endpoints["output"])

    def cycle(self, *, restart: bool) -> None:
        if self.receiver.poll() is not None:
            raise click.ClickException(f"the receiver for {self.name} has ended")
        if not self.detections.poll(round(1000 * PATIENCE_S)):
            raise click.ClickException(f"the receiver for {self.name} has fallen silent")
        while self.detections.poll(0):
            found = msgpack.unpackb(self.detections.recv_multipart()[1])
            (active,) = self.truth.active(found["seq"], 1)
            self.detected += 1
            self.wrong += found["active"] != np.flatnonzero(active).tolist()
        if restart:
            self.restart()


class Dongle(Bench):
    """The same as bytes through a pipe, whose writer now and then stalls."""

    name = "pipe"

    def connect(self, *flags: str) -> subprocess.Popen[bytes]:
        raw = "--raw-output=-", "--datatype=cu8"
        self.writer = self.run("transmit", *self.PILOTS, *self.RADIOS, *raw, stdout=subprocess.PIPE)
        return self.run("receive", "--input=-", "--datatype=cu8", *flags, stdin=self.writer.stdout)

    def run(self, *arguments: str, **pipes: Any) -> subprocess.Popen[bytes]:
        """Not a `Child`, whose supervision takes both standard input and output."""
        command = [sys.executable, "-m", "rx_aue", *arguments]
        process = self.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL, **pipes))
        self.callback(process.kill)
        return process

    def restart(self) -> None:
        self.writer.send_signal(signal.SIGSTOP)
        time.sleep(STALL_S)
        self.writer.send_signal(signal.SIGCONT)


class Soak(contextlib.ExitStack):
    """The stream "steady" comes from the transmitter, and "bursty" from this process."""

    def start(self) -> None:
        calibration = Path(self.enter_context(tempfile.TemporaryDirectory())) / "array.json"
        rx_aue.save_calibration(simulate_calibration(SCENARIO, 0, whiten=True), calibration)
        self.payload = rx_aue.Simulator(SCENARIO).draw(BURST_FRAMES).frames.tobytes()
        context = self.enter_context(zmq.Context())
        context.setsockopt(zmq.LINGER, 0)
        self.sender = self.enter_context(context.socket(zmq.PUB))
        self.sender.bind(FREE_PORT)
        self.transmitter = self.start_transmitter(FREE_PORT)
        self.callback(lambda: self.transmitter.close())
        self.receiver = self.enter_context(
            Child(
                "receive",
                f"--input={self.sender.getsockopt_string(zmq.LAST_ENDPOINT)}",
                f"--input={self.transmitter.endpoints['output']}",
                f"--output={FREE_PORT}",
                f"--calibration={calibration}",
                "--cfo-max=0.15",
                stderr=subprocess.DEVNULL,
            )
        )
        output = self.receiver.endpoints["output"]
        stalled = self.enter_context(context.socket(zmq.SUB))
        stalled.rcvhwm = 1
        stalled.subscribe(b"")
        stalled.connect(output)
        self.subscriber = self.enter_context(rx_aue.EstimateSubscriber(output))
        self.subscriber.wait_until_joined()
        self.sent = self.junk = 0
        self.first_seq: int | None = None
        self.received: Counter[str] = Counter()
        self.newest: dict[str, float] = {}  # when each stream's latest estimate was sent
        self.until_fresh("bursty")

    @staticmethod
    def start_transmitter(output: str) -> Child:
        flags = "--stream=steady", f"--antennas={SCENARIO.antennas}", "--timestamps", "--quiet"
        return Child("transmit", f"--output={output}", *flags)

    def send(self, frames: int) -> None:
        header = {
            "v": 1,
            "seq": self.sent,
            "antennas": SCENARIO.antennas,
            "time_ns": time.time_ns(),
        }
        samples = memoryview(self.payload)[: frames * 16 * SCENARIO.antennas]
        self.sender.send_multipart([b"bursty", msgpack.packb(header), samples], copy=False)
        self.sent += frames

    def consume(self, seconds: float) -> None:
        while estimates := self.subscriber.receive(seconds):
            seconds = 0
            self.received[estimates.stream] += len(estimates)
            if estimates.stream == "bursty" and self.first_seq is None:
                self.first_seq = estimates.seq
            if estimates.time_ns:
                self.newest[estimates.stream] = estimates.time_ns / 1e9

    def until(self, done: Callable[[], bool], *, sending: bool = True) -> float:
        """Keep a trickle of frames going, and return how long it took."""
        start = time.time()
        while not done():
            self.receiver.check()
            if time.time() - start > PATIENCE_S:
                raise click.ClickException(f"the receiver did not recover in {PATIENCE_S:g} s")
            if sending:
                self.send(4)
            self.consume(0.01)
        return time.time() - start

    def until_fresh(self, stream: str) -> float:
        start = time.time()
        return self.until(lambda: self.newest.get(stream, 0) > max(start, time.time() - FRESH_S))

    def cycle(self) -> dict[str, float]:
        """Returns the seconds until estimates were fresh after each fault."""
        self.transmitter.process.kill()
        self.transmitter.close()
        self.transmitter = self.start_transmitter(self.transmitter.endpoints["output"])
        recovery = {"restart": self.until_fresh("steady")}

        for number in range(JUNK_MESSAGES):
            self.sender.send_multipart([b"bursty", b"\xc1junk" * number, b""][: 1 + number % 3])
        self.sender.send_multipart([b"bursty", b"", bytes(MAX_PART_BYTES + 1)], copy=False)
        self.junk += JUNK_MESSAGES + 1
        recovery["oversize"] = self.until_fresh("bursty")

        end = time.time() + BURST_S
        while time.time() < end:
            for _ in range(8):
                self.send(BURST_FRAMES)
            self.consume(0.001)
        recovery["burst"] = self.until_fresh("bursty")
        return recovery

    def final_status(self) -> dict[str, Any]:
        self.transmitter.close()
        for _ in range(2):  # the first may have been made before the last frames came
            self.subscriber.status.clear()
            self.until(lambda: bool(self.subscriber.status), sending=False)
        return next(iter(self.subscriber.status.values()))


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--seconds", default=600.0, help="No cycle starts after this long.")
def main(seconds: float) -> None:
    cycles: list[dict[str, float]] = []
    memory = []
    with Soak() as soak, Radio() as radio, Bench() as bench, Dongle() as dongle:
        for each in (soak, radio, bench, dongle):
            each.start()
        end, pids = time.time() + seconds, [soak.receiver.process.pid, radio.receiver.process.pid]
        pids += [bench.receiver.pid, dongle.receiver.pid]
        while not cycles or time.time() < end:
            cycles.append(soak.cycle())
            radio.cycle(restart=len(cycles) % 5 == 0)
            bench.cycle(restart=len(cycles) % 5 == 1)
            dongle.cycle(restart=len(cycles) % 5 == 2)
            memory.append(sum(memory_mb(pid, "VmRSS") for pid in pids))
        status, peak_mb = soak.final_status(), max(memory_mb(pid, "VmHWM") for pid in pids)

    bursty, quarter = status["streams"]["bursty"], max(len(memory) // 4, 1)
    early, late = (
        statistics.median(memory[-3 * quarter :][:quarter]),
        statistics.median(memory[-quarter:]),
    )
    worst = {fault: max(cycle[fault] for cycle in cycles) for fault in cycles[0]}
    taken, out, shed = (status[f"frames_{fate}"] for fate in ("in", "out", "shed"))
    sent, lost = soak.sent - (soak.first_seq or 0), bursty["frames_lost"]
    received, rejected = soak.received["bursty"], status["messages_rejected"]
    checks = {
        f"counters: in {taken:,} = out {out:,} + shed {shed:,}": taken == out + shed,
        f"counters: flood {sent:,} = in + lost {lost:,}": sent == bursty["frames_in"] + lost,
        f"counters: consumed {received:,} of it = out": received == bursty["frames_out"],
        f"counters: rejected {rejected:,} = junk {soak.junk:,}": rejected == soak.junk,
        f"bursts: {radio.wrong:,} wrong in {radio.sound:,} with no code": radio.wrong
        < radio.sound / 100,
        **{
            f"{each.name}: {each.wrong:,} wrong sets in {each.detected:,}": each.wrong
            < each.detected / 100
            for each in (bench, dongle)
        },
        f"memory: peak {peak_mb:.0f} MB": peak_mb < 150,
        f"memory: {early:.0f} MB for all in the second quarter, {late:.0f} in the last": late
        < early + 10,
        f"time: fresh within {worst['burst']:.2f} s of a burst's end": worst["burst"] < 1,
        f"time: resumed within {worst['restart']:.2f} s of a restart": worst["restart"] < 2,
        f"time: resumed within {worst['oversize']:.2f} s of an oversize": worst["oversize"] < 2,
    }
    click.echo(f"{len(cycles)} cycles")
    for text, held in checks.items():
        click.echo(f"{'ok    ' if held else 'FAILED'} {text}")
    if not all(checks.values()):
        raise click.ClickException("the soak failed")


if __name__ == "__main__":
    main()
