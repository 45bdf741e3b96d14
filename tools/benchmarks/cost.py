"""The estimator's cost of a frame, with no sockets, against M and the window.

The cases take turns within each round. RX_AUE_NO_KERNEL=1 measures the numpy path.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the rx-aue command does

import dataclasses
import functools
import statistics
import time
from collections.abc import Callable

import click

import rx_aue
from rx_aue.estimation.combining import combine
from rx_aue.estimation.sum_counter import SumCounter
from rx_aue.formats.wire.estimates import EstimateEncoder, decode_estimates
from rx_aue.simulation.experiments import simulate_calibration

BATCH, HEADS = 1024, 16
BASE = rx_aue.Settings(noise_var=0.1, cfo_max=0.15)


def estimating(antennas: int, settings: rx_aue.Settings = BASE) -> Callable[[], rx_aue.Estimates]:
    frames = rx_aue.Simulator(rx_aue.Scenario(antennas=antennas, users=5)).draw(BATCH).frames
    return functools.partial(rx_aue.Estimator(settings).update, frames)


def combining() -> Callable[[], object]:
    """Decode every head's message, combine, estimate and encode."""
    encoder, counter = EstimateEncoder(), SumCounter(BASE)
    message = encoder.encode(estimating(64)())
    click.echo(f"A message of {BATCH} estimates has {len(message[1]) / BATCH:.1f} bytes a frame.\n")

    def step() -> object:
        decoded = [decode_estimates(message) for _ in range(HEADS)]
        sums, aperture = combine([(head, slice(None)) for head in decoded], None, None)
        return encoder.encode(counter.count_sums(counter.next_seq, sums, aperture))

    return step


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--rounds", default=9)
@click.option("--batches", default=100, help="In a round; enough to wrap the longest window.")
def main(rounds: int, batches: int) -> None:
    cases: dict[str, Callable[[], object]] = {
        f"M = {m}": estimating(m) for m in (8, 32, 64, 128, 1024)
    }
    variants = {
        "window of 10": dataclasses.replace(BASE, window=10),
        "window of 100,000": dataclasses.replace(BASE, window=100_000),
        "forgetting": dataclasses.replace(BASE, forget=0.99),
    }
    for name, whiten in (("calibrated", False), ("whitened", True)):
        calibration = simulate_calibration(rx_aue.Scenario(users=5), 0, whiten=whiten)
        variants[name] = dataclasses.replace(BASE, calibration=calibration)
    cases |= {f"M = 32, {name}": estimating(32, settings) for name, settings in variants.items()}
    cases[f"combining {HEADS} heads"] = combining()

    costs: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(rounds):
        for name, step in cases.items():
            start = time.perf_counter()
            for _ in range(batches):
                step()
            costs[name].append(1e9 * (time.perf_counter() - start) / (batches * BATCH))
    click.echo("| Case | ns a frame |\n|---|---|")
    for name, ns in costs.items():
        click.echo(f"| {name} | {statistics.median(ns):,.0f} ({min(ns):,.0f} to {max(ns):,.0f}) |")


if __name__ == "__main__":
    main()
