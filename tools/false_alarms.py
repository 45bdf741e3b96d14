"""Runs sound streams of every kind through the estimator, and lists any that get a health code.

python tools/false_alarms.py --frames 1000000
python tools/false_alarms.py --kind radios --frames 100000
python tools/false_alarms.py --kind identify --frames 10000
"""

import argparse
import dataclasses
import random
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rx_aue import Estimator, Receiver, Scenario, Settings, Simulator, calibrate
from rx_aue.arrays import Samples
from rx_aue.detection.sequences import own_sequences
from rx_aue.estimation.estimates import join

sys.path.append(str(Path(__file__).parents[1]))
from tests.support import radios

STREAM_FRAMES, REFERENCE_FRAMES = {"cells": 4000, "radios": 1000, "identify": 500}, 1000
RADIOS = 8


class Stream(NamedTuple):
    frames: Samples
    settings: Settings
    description: str


def _cell(rng: random.Random) -> dict[str, Any]:
    length = rng.choice([1] * 8 + [4, 16, 64])
    cell: dict[str, Any] = {
        "antennas": rng.choice(
            [1, 2, 3, 4, 4, 8, 8, 16, 32, 64, 256] if length == 1 else [2, 4, 8]
        ),
        "snr_db": rng.choice([-5, 0, 10, 10, 20, 40]),
        "cfo_max": rng.choice([0, 0.05, 0.15, 0.15, 0.3, 0.45, 0.5]),
        "common_cfo": rng.choice([0, 0, 0.02, -0.25, 0.5]),
        "correlation": rng.choice([0, 0, 0.7, 0.95]),
        "gain_spread_db": rng.choice([0, 0, 10, 30]),
        "rician_k": rng.choice([0, 0, 0, 3, 30]),
        "power_error_db": rng.choice([0, 0, 0, 3]),
    }
    if length > 1:
        cell |= {"pilot_length": length, "pilot_spacing": length + length // 4}
        cell |= {"common_sequence": rng.random() < 0.3, "taps": rng.choice([1, length // 8 + 1])}
    loads = [0, 0, 1, 2, 5, 25, 100 if length < 64 else 10]
    jumps = tuple((rng.choice(loads), rng.choice([1, 7, 60, 300, 700])) for _ in range(12))
    activity: list[dict[str, Any]] = [
        {"users": rng.choice(loads)},
        {"activity": rng.choice([0.001, 0.01, 0.2])},
    ]
    return cell | rng.choice([*activity, {"schedule": jumps}, {"schedule": jumps}])


def _bench(rng: random.Random) -> dict[str, Any]:
    return {
        "antennas": 4,
        "population": 3,
        "pilot_length": 256,
        "fixed_channels": True,
        "snr_db": rng.choice([10, 30]),
        "cfo_max": rng.choice([0, 0.15, 0.45]),
        "schedule": tuple((rng.randrange(4), rng.choice([3, 90, 400])) for _ in range(12)),
    }


def sound_stream(seed: int, frames: int) -> Stream:
    """A random cell or a fixed bench, and a receiver that is told the truth, or nearly."""
    rng = random.Random(seed)
    on_a_bench = rng.random() < 0.08
    cell = _bench(rng) if on_a_bench else _cell(rng)
    scenario = Scenario(**cell)
    told: dict[str, Any] = {}
    if scenario.cfo_max < 0.5 and rng.random() < 0.7:
        told["cfo_max"] = scenario.cfo_max
    correction = rng.choice(["none", "none", "gains", "gains" if on_a_bench else "whiten"])
    if correction == "none":
        told["noise_var"] = scenario.noise_var * rng.choice([1, 1, 0.65, 1.55])
    if not on_a_bench or correction != "none":
        told |= rng.choice([{}, {}, {"window": 50}, {"forget": 0.99}])
    if correction == "none" and seed % 2:
        told["user_power"] = 1.0
    description = f"seed {seed}: {cell}, {told}, correction {correction}"

    if correction != "none":
        users = 3 if on_a_bench else 25
        idle, reference = (
            Simulator(
                dataclasses.replace(scenario, users=k, activity=None, schedule=()),
                seed + 1 + k,
                array_seed=seed,
            ).draw(REFERENCE_FRAMES // (5 if on_a_bench else 1))
            for k in (0, users)
        )
        told["calibration"] = calibrate(
            idle.frames, reference.frames, users, whiten=correction == "whiten", static=on_a_bench
        )
    return Stream(Simulator(scenario, seed).draw(frames).frames, Settings(**told), description)


def radio_stream(seed: int, frames: int, *, identifiable: bool = False) -> Stream:
    """Cheap radios that loop their sequences, come and go at any sample, and are moved about."""
    rng, draw = random.Random(seed), np.random.default_rng(seed)
    length, antennas = 256 if identifiable else rng.choice([64, 256, 256]), rng.choice([1, 1, 2, 4])
    full_band, spread_db = not identifiable and rng.random() < 0.2, rng.choice([0, 0, 6, 25])
    cfo_share, snr_db = rng.choice([3e-4, 0.05, 0.05]), rng.choice([0, 12, 20, 30])
    sequences = own_sequences(RADIOS, length, length)
    if full_band:
        sequences = np.exp(2j * np.pi * draw.random(sequences.shape))
    powers_db = {user: spread_db * rng.uniform(-0.3, 0.7) for user in range(RADIOS)}
    bench = radios.draw_radios(draw, sequences, powers_db, antennas, cfo_share=cfo_share)
    noise_var, most, hold = 10 ** (-snr_db / 10), rng.choice([2, 3, RADIOS]), rng.choice([20, 400])

    def listen(on: list[radios.Radio], start: int, times: int) -> Any:
        return radios.listen(draw, on, antennas, times, start=start, noise_var=noise_var)

    shape = -1, 2, length, antennas
    told = Settings(noise_var=noise_var, user_power=1.0 if seed % 2 else None)
    if calibrated := not (identifiable or spread_db) and rng.random() < 0.7:
        idle, busy = (listen(bench[:k], 0, 400 * length).reshape(shape) for k in (0, 2))
        told = Settings(calibration=calibrate(idle, busy, 2, static=True))
    parts, start, end = [], 0, 2 * length * frames
    while start < end:
        if rng.random() < 0.2:
            bench = [radio.moved(draw) for radio in bench]
        on = [radio for radio in bench[:most] if rng.random() < 0.6]
        times = min(rng.randrange(length * hold, 3 * length * hold), end - start)
        parts.append(listen(on, start, times))
        start += times
    description = (
        f"seed {seed}: {length=}, {antennas=}, {full_band=}, {spread_db=}, {cfo_share=}, "
        f"{snr_db=}, {most=}, {hold=}, {calibrated=}"
    )
    return Stream(np.concatenate(parts).reshape(shape), told, description)


def complaints_when_identifying(stream: Stream) -> list[str]:
    """Any code but those that unequal radios, and a switch within a frame, rightly earn."""
    receiver = Receiver.from_flags(pilot_length=256, identify=True, population=RADIOS)
    samples = stream.frames.reshape(-1, stream.frames.shape[-1])
    warnings = join(receiver.push(samples) + receiver.finish()).warnings
    return [text for text in warnings if not text.startswith(("unequal", "unexplained"))]


def complaints(stream: Stream) -> list[str]:
    """Any code, and any count that differs from Eig-sum over the whole array."""
    settings, estimates = stream.settings, Estimator(stream.settings).update(stream.frames)
    flagged = np.flatnonzero(estimates.flagged())
    found = [f"{len(flagged)} frames from {flagged[0]}, {text}" for text in estimates.warnings]
    if settings.noise_var is not None and not estimates.averaged:
        parts = stream.frames.reshape(len(estimates), -1).view(np.float32)
        power = 2 * np.einsum("nc,nc->n", parts, parts, dtype=np.float64) / parts.shape[1]
        if (estimates.k["eig_sum"] != np.maximum(np.rint(power - settings.noise_var), 0)).any():
            found.append("counts have changed")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0, help="the first stream's")
    parser.add_argument("--kind", choices=STREAM_FRAMES, default="cells")
    args = parser.parse_args()
    frames, identifying = STREAM_FRAMES[args.kind], args.kind == "identify"
    seeds, failed = range(args.seed, args.seed + args.frames // frames), 0
    for seed in seeds:
        if args.kind == "cells":
            stream = sound_stream(seed, frames)
        else:
            stream = radio_stream(seed, frames, identifiable=identifying)
        if found := (complaints_when_identifying if identifying else complaints)(stream):
            failed += 1
            print(stream.description, *found, sep="\n    ", flush=True)
    print(f"{failed} of {len(seeds)} streams of {frames:,} frames raised a false alarm")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
