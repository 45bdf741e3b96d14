"""Continuous samples from GNU Radio, with long pilots, --offset auto, --silence and health on."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

import rx_aue
from benchmarks.native import CONTENDERS, WARM_UP_S, peak_mb
from rx_aue.datatypes import DATATYPES
from rx_aue.services.processes import FREE_PORT, Child
from rx_aue.simulation.stream import StreamSimulator

USERS, PERIOD, SCALE = 10, 1000, 1 / 32
FLAGS = {
    "pilot_length": 64,
    "pilot_spacing": 80,
    "period": PERIOD,
    "offset": "auto",
    "silence": "700:900",
    "cfo_max": 0.15,
    "user_power": SCALE**2,
}


class Rate(NamedTuple):
    times_per_s: float
    peak_mb: float = 0.0


def write_capture(folder: Path, antennas: int, users: int = USERS) -> Path:
    """About 8 MB of bursts with data behind them, as floats; and beside it, as 16-bit integers."""
    scenario = rx_aue.Scenario(
        users=users,
        antennas=antennas,
        pilot_length=64,
        pilot_spacing=80,
        period=PERIOD,
        start=100,
        lateness=6,
        data_symbols=4,
        dc_offset=0.5,
    )
    samples = SCALE * StreamSimulator(scenario).draw(1024 // antennas + 5).samples
    path = folder / f"{antennas}-{users}.npy"
    np.save(path, samples)
    integers = np.frombuffer(DATATYPES["ci16_le"].encode(samples), np.int16)
    np.save(path.with_suffix(".ci16.npy"), integers.reshape(len(samples), -1))
    return path


@contextlib.contextmanager
def _pushing(python: str, capture: Path) -> Iterator[str]:
    command = [python, CONTENDERS / "radio.py", capture, "push"]
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as radio:
        assert radio.stdout
        try:
            yield radio.stdout.readline().strip()
        finally:
            radio.kill()


def taken(python: str, capture: Path, antennas: int, seconds: float) -> Rate:
    with _pushing(python, capture) as endpoint:
        (rate,) = _printed(sys.executable, CONTENDERS / "taker.py", endpoint, WARM_UP_S, seconds)
    return Rate(rate / (8 * antennas))


def received(
    python: str, capture: Path, antennas: int, seconds: float, *, integers: bool = False
) -> Rate:
    """Nothing may be lost or flagged, and the counts must be right."""
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in FLAGS.items()]
    flags += "--input-format=gnuradio", f"--antennas={antennas}", "--tags", "--pull", "--lossless"
    flags += ["--datatype=ci16_le"] * integers
    with (
        _pushing(python, capture.with_suffix(".ci16.npy") if integers else capture) as endpoint,
        Child(
            "receive",
            f"--input={endpoint}",
            f"--output={FREE_PORT}",
            "--quiet",
            *flags,
            stderr=subprocess.DEVNULL,
        ) as child,
        rx_aue.EstimateSubscriber(child.endpoints["output"]) as subscriber,
    ):
        estimates = next(iter(subscriber))
        for duration in (WARM_UP_S, seconds):
            frames, users, start = 0, 0, time.perf_counter()
            while (elapsed := time.perf_counter() - start) < duration:
                estimates = next(iter(subscriber))
                if estimates.gap or estimates.health:
                    raise click.ClickException(f"frames were lost, or flagged {estimates.health}")
                frames, users = frames + len(estimates), users + int(estimates.best.sum())
        if abs(users / frames - int(capture.stem.partition("-")[2])) > 0.5:
            raise click.ClickException(f"{capture.name} was counted as {users / frames:.1f}")
        return Rate(frames * PERIOD / elapsed, peak_mb(child.process.pid))


def in_flowgraph(python: str, capture: Path, seconds: float, *, counted: bool) -> Rate:
    end = ("block", json.dumps(FLAGS)) if counted else ("null",)
    return Rate(*_printed(python, CONTENDERS / "radio.py", capture, *end, 2 * WARM_UP_S, seconds))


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
