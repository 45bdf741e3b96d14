"""The estimator's cost of a frame, with no sockets. RX_AUE_NO_KERNEL=1 measures numpy's."""

import dataclasses
import functools
import time
from collections.abc import Callable

import rx_aue
from rx_aue.estimation.combining import combine
from rx_aue.estimation.sum_counter import SumCounter
from rx_aue.formats.wire.estimates import EstimateEncoder, decode_estimates
from rx_aue.simulation.experiments import simulate_calibration

BATCH, HEADS = 1024, 16
BATCHES = 200  # enough to wrap the longest window
BASE = rx_aue.Settings(noise_var=0.1, cfo_max=0.15)


def estimating(antennas: int, settings: rx_aue.Settings = BASE) -> Callable[[], rx_aue.Estimates]:
    frames = rx_aue.Simulator(rx_aue.Scenario(antennas=antennas, users=5)).draw(BATCH).frames
    return functools.partial(rx_aue.Estimator(settings).update, frames)


def combining() -> Callable[[], object]:
    """Decode every head's message, combine, estimate and encode."""
    encoder, counter = EstimateEncoder(), SumCounter(BASE)
    message = encoder.encode(estimating(64)())

    def step() -> object:
        decoded = [decode_estimates(message) for _ in range(HEADS)]
        sums, aperture = combine([(head, slice(None)) for head in decoded], None, None)
        return encoder.encode(counter.count_sums(counter.next_seq, sums, aperture))

    return step


def cases() -> dict[str, Callable[[], object]]:
    variants = {
        "window of 10": dataclasses.replace(BASE, window=10),
        "window of 100,000": dataclasses.replace(BASE, window=100_000),
    }
    for name, whiten in (("calibrated", False), ("whitened", True)):
        calibration = simulate_calibration(rx_aue.Scenario(users=5), 0, whiten=whiten)
        variants[name] = dataclasses.replace(BASE, calibration=calibration)
    return {
        **{name: estimating(32, settings) for name, settings in variants.items()},
        **{f"M = {m:,}": estimating(m) for m in (64, 1024)},
        f"combining {HEADS} heads": combining(),
    }


def ns_a_frame(step: Callable[[], object]) -> float:
    start = time.perf_counter()
    for _ in range(BATCHES):
        step()
    return 1e9 * (time.perf_counter() - start) / (BATCHES * BATCH)
