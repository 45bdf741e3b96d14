"""Sets rx-aue beside the limits of what it runs on, as ratios within one run.

The contenders take turns within each round, over TCP loopback, and every hop pushes back, so a
rate is the highest that loses nothing. Run nothing else meanwhile. Linux only.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the rx-aue command does

import functools
import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import click
from benchmarks import cost, native, radio

PARTS = ("sockets", "identify", "block", "native", "cost")


class Row(NamedTuple):
    """`measure` gives rx-aue's figure, the limit's, and rx-aue's peak memory or 0."""

    name: str
    unit: str
    measure: Callable[[], tuple[float, float, float]]


def _compared(ours: radio.Rate, limit: radio.Rate) -> tuple[float, float, float]:
    return ours.times_per_s / 1e6, limit.times_per_s / 1e6, ours.peak_mb


def socket_rows(python: str, folder: Path, seconds: float) -> Iterator[Row]:
    def row(name: str, capture: radio.Capture, integers: bool = False) -> Row:
        def measure() -> tuple[float, float, float]:
            limit = (radio.received if integers else radio.taken)(python, capture, seconds)
            return _compared(radio.received(python, capture, seconds, integers=integers), limit)

        return Row(name, "MS/s", measure)

    for m in (4, 32):
        yield row(f"PUSH sink into `receive`, M = {m}, over a bare loop", radio.bursts(folder, m))
        yield row(f"The same at M = {m} while nobody sends", radio.bursts(folder, m, users=0))
    yield row("Gapless pilots, M = 4, over a bare loop", radio.gapless(folder, 4, users=3))
    yield row("16-bit integers over floats, M = 4", radio.bursts(folder, 4), integers=True)


def identify_rows(python: str, folder: Path, seconds: float) -> Iterator[Row]:
    capture = radio.gapless(folder, 4, users=radio.POPULATION)

    def counted() -> tuple[float, float, float]:
        limit, ours = (radio.received(python, capture, seconds, identify=i) for i in (False, True))
        return _compared(ours, limit)

    def identified() -> tuple[float, float, float]:
        ours = radio.received(python, capture, seconds, identify=True, sample_rate=1e6)
        return ours.detections_per_s, ours.times_per_s / capture.flags["period"], ours.peak_mb

    yield Row("`receive --identify` over `receive`, 8 users, M = 4", "MS/s", counted)
    yield Row("Frames identified over frames counted, at 1 MS/s", "a second", identified)


def block_rows(python: str, folder: Path, seconds: float) -> Iterator[Row]:
    for antennas in (4, 32):
        capture = radio.bursts(folder, antennas)

        def measure(capture: radio.Capture = capture) -> tuple[float, float, float]:
            limit, ours = (
                radio.in_flowgraph(python, capture, seconds, counted=c) for c in (False, True)
            )
            return _compared(ours, limit)

        yield Row(f"Companion block, M = {antennas}, over null sinks", "MS/s", measure)


def native_rows(
    python: str, antennas: int, frames: tuple[int, ...], seconds: float
) -> Iterator[Row]:
    def rates(count: int, rival: str) -> tuple[float, float, float]:
        loads = (native.Load(name, antennas, count) for name in (rival, "receiver"))
        (limit, _), (ours, peak_mb) = (native.measure_rate(load, seconds, python) for load in loads)
        return ours / 1e3, limit / 1e3, peak_mb

    def trips() -> tuple[float, float, float]:
        loads = (native.Load(name, antennas, 1) for name in ("relay", "receiver"))
        limit, ours = (native.measure_trip(load, seconds) for load in loads)
        return ours, limit, 0

    for count in frames:
        for rival in ("relay", *[native.GNURADIO] * bool(python)):
            name = (
                f"Native frames, M = {antennas}, {count:,} a message, over {native.RIVALS[rival]}"
            )
            yield Row(name, "thousand frames/s", functools.partial(rates, count, rival))
    yield Row(f"A lone frame's round trip, M = {antennas}, over the relay's", "µs", trips)


def cost_rows() -> Iterator[Row]:
    plain = cost.estimating(32)
    for name, step in cost.cases().items():

        def measure(step: Callable[[], object] = step) -> tuple[float, float, float]:
            return cost.ns_a_frame(step), cost.ns_a_frame(plain), 0

        yield Row(f"A frame's cost, {name}, over a plain one's at M = 32", "ns", measure)


def print_row(row: Row, rounds: int) -> None:
    ours, limits, peaks = zip(*(row.measure() for _ in range(rounds)), strict=True)
    ratios = [one / limit for one, limit in zip(ours, limits, strict=True)]
    figure = statistics.median(ours)
    cells = (
        row.name,
        f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})",
        f"{figure:,.{1 if figure < 100 else 0}f} {row.unit}",
        f"{max(peaks):.0f}" if max(peaks) else "",
    )
    click.echo(f"| {' | '.join(cells)} |")


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--antennas", "-m", multiple=True, type=int, default=(32,), help="Of native frames.")
@click.option("--frames", "-f", multiple=True, type=int, default=(1, 1024), help="A message.")
@click.option("--rounds", default=5)
@click.option("--seconds", default=1.0, help="For each measurement.")
@click.option(
    "--gnuradio-python",
    default="/usr/bin/python3",
    help="For the block it must also have rx-aue's dependencies. Empty leaves GNU Radio out.",
)
def main(
    parts: tuple[str, ...],
    antennas: tuple[int, ...],
    frames: tuple[int, ...],
    rounds: int,
    seconds: float,
    gnuradio_python: str,
) -> None:
    def has(module: str) -> bool:
        if not (found := radio.can_import(gnuradio_python, module)):
            click.echo(f"{gnuradio_python!r} cannot import {module}: leaving that out", err=True)
        return found

    python = gnuradio_python if has("gnuradio.zeromq") else ""
    click.echo("| Path | Ratio | rx-aue | Peak MB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for part in parts or PARTS:
            rows: list[Row] = []
            if part == "sockets" and python:
                rows += socket_rows(python, Path(folder), seconds)
            elif part == "identify" and python:
                rows += identify_rows(python, Path(folder), seconds)
            elif part == "block" and python and has("rx_aue.gnuradio.blocks"):
                rows += block_rows(python, Path(folder), seconds)
            elif part == "native":
                rows += (row for m in antennas for row in native_rows(python, m, frames, seconds))
            elif part == "cost":
                rows += cost_rows()
            for row in rows:
                print_row(row, rounds)


if __name__ == "__main__":
    main()
