"""Continuous samples from GNU Radio, as bursts or without gaps, with every check on."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import click
import msgpack
import numpy as np
import zmq

import rx_aue
from benchmarks.native import CONTENDERS, WARM_UP_S, peak_mb
from rx_aue.arrays import Samples
from rx_aue.datatypes import DATATYPES
from rx_aue.formats.wire.detections import ACTIVE_TOPIC
from rx_aue.formats.wire.estimates import ESTIMATES_TOPIC
from rx_aue.frontend.gaps import GapFinder
from rx_aue.services.processes import FREE_PORT, Child
from rx_aue.simulation.stream import StreamSimulator

USERS, SCALE = 10, 1 / 32
BURSTS = {
    "pilot_length": 64,
    "pilot_spacing": 80,
    "period": 1000,
    "offset": "auto",
    "silence": "700:900",
    "cfo_max": 0.15,
    "user_power": SCALE**2,
}
GAPLESS = {"pilot_length": 256, "period": 512, "noise_var": 0.01 * SCALE**2, "user_power": SCALE**2}
POPULATION = 8
IDENTIFYING = {"pilot_length": 256, "period": 512, "population": POPULATION}
_NEVER_SHED = "--max-latency=1e6"  # unlike --lossless, it lets identification skip frames


class Rate(NamedTuple):
    times_per_s: float
    peak_mb: float = 0.0
    detections_per_s: float = 0.0


class Capture(NamedTuple):
    """About 8 MB of samples to loop, as floats; and beside them, as 16-bit integers."""

    path: Path
    antennas: int
    users: int
    flags: Mapping[str, Any]

    def check(self, mean_count: float) -> None:
        if not abs(mean_count - self.users) <= 0.5:
            raise click.ClickException(f"{self.users} users were counted as {mean_count:.1f}")


def bursts(folder: Path, antennas: int, users: int = USERS) -> Capture:
    """With data behind the pilots."""
    scenario = rx_aue.Scenario(
        users=users,
        antennas=antennas,
        pilot_length=64,
        pilot_spacing=80,
        period=1000,
        start=100,
        lateness=6,
        data_symbols=4,
        dc_offset=0.5,
    )
    samples = StreamSimulator(scenario).draw(1024 // antennas + 5).samples
    return _saved(
        samples, Capture(folder / f"bursts-{antennas}-{users}.npy", antennas, users, BURSTS)
    )


def gapless(folder: Path, antennas: int, users: int) -> Capture:
    """Free-running radios of equal power, with offsets of up to 5% of the sample rate."""
    scenario = rx_aue.Scenario(
        free_running=True,
        population=POPULATION,
        users=users,
        antennas=antennas,
        pilot_length=256,
        snr_db=20,
        cfo_max=12.8,
        taps=3,
    )
    samples = rx_aue.Simulator(scenario).draw(2048 // antennas).frames.reshape(-1, antennas)
    return _saved(samples, Capture(folder / f"gapless-{users}.npy", antennas, users, GAPLESS))


def _saved(samples: Samples, capture: Capture) -> Capture:
    np.save(capture.path, SCALE * samples)
    integers = np.frombuffer(DATATYPES["ci16_le"].encode(SCALE * samples), np.int16)
    np.save(capture.path.with_suffix(".ci16.npy"), integers.reshape(len(samples), -1))
    return capture


@contextlib.contextmanager
def _pushing(python: str, path: Path, *rate: float) -> Iterator[str]:
    command = [python, CONTENDERS / "radio.py", path, "push", *rate]
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as radio:
        assert radio.stdout
        try:
            yield radio.stdout.readline().strip()
        finally:
            radio.kill()


def taken(python: str, capture: Capture, seconds: float) -> Rate:
    with _pushing(python, capture.path) as endpoint:
        (rate,) = _printed(sys.executable, CONTENDERS / "taker.py", endpoint, WARM_UP_S, seconds)
    return Rate(rate / (8 * capture.antennas))


def received(
    python: str,
    capture: Capture,
    seconds: float,
    *,
    integers: bool = False,
    identify: bool = False,
    sample_rate: float | None = None,
) -> Rate:
    """Nothing may be lost or flagged, and the counts must be right."""
    told = IDENTIFYING if identify else capture.flags
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in told.items()]
    flags += "--input-format=gnuradio", f"--antennas={capture.antennas}", "--tags", "--pull"
    flags += ("--identify", _NEVER_SHED) if identify else ("--lossless",)
    flags += ["--datatype=ci16_le"] * integers
    path = capture.path.with_suffix(".ci16.npy") if integers else capture.path
    with (
        _pushing(python, path, *filter(None, [sample_rate])) as endpoint,
        Child(
            "receive",
            f"--input={endpoint}",
            f"--output={FREE_PORT}",
            "--quiet",
            *flags,
            stderr=subprocess.DEVNULL,
        ) as child,
        zmq.Context() as context,
        context.socket(zmq.SUB) as socket,
    ):
        socket.linger, socket.rcvtimeo = 0, 20_000
        socket.subscribe(ESTIMATES_TOPIC)
        socket.subscribe(ACTIVE_TOPIC)
        socket.connect(child.endpoints["output"])
        socket.recv_multipart()
        _consume(socket, capture, WARM_UP_S)
        frames_per_s, detections_per_s = _consume(socket, capture, seconds)
        return Rate(frames_per_s * told["period"], peak_mb(child.process.pid), detections_per_s)


def _consume(socket: zmq.Socket[bytes], capture: Capture, seconds: float) -> tuple[float, float]:
    """Frames counted, and frames identified, in a second."""
    gaps, frames, users, named = GapFinder(), 0, 0, []
    start = time.perf_counter()
    while (elapsed := time.perf_counter() - start) < seconds:
        topic, data = socket.recv_multipart()
        body = msgpack.unpackb(data)
        if topic.startswith(ACTIVE_TOPIC):
            named.append(body["active"] == list(range(capture.users)))
        elif gaps.gap_before(None, body["seq"], body["count"]) or "health" in body:
            raise click.ClickException(f"frames were lost, or flagged {body.get('health')}")
        else:
            frames, users = frames + body["count"], users + sum(body["k"]["fused"])
    capture.check(users / frames)
    if sum(named) < 0.99 * len(named):
        raise click.ClickException(f"only {sum(named)} of {len(named)} detections were right")
    return frames / elapsed, len(named) / elapsed


def in_flowgraph(python: str, capture: Capture, seconds: float, *, counted: bool) -> Rate:
    end = ("block", json.dumps(capture.flags)) if counted else ("null",)
    command = python, CONTENDERS / "radio.py", capture.path, *end, 2 * WARM_UP_S, seconds
    times_per_s, memory_mb, *mean_count = _printed(*command)
    if counted:
        capture.check(*mean_count)
    return Rate(times_per_s, memory_mb)


def can_import(python: str, module: str) -> bool:
    try:
        _printed(python, "-c", f"import {module}")
    except (OSError, subprocess.CalledProcessError):
        return False
    return True


def _printed(*command: object) -> list[float]:
    environment = os.environ | {"PYTHONPATH": str(Path(rx_aue.__file__).parents[1])}
    done = subprocess.run(list(map(str, command)), capture_output=True, env=environment, check=True)
    return [float(word) for word in b"".join(done.stdout.splitlines()[-1:]).split()]
