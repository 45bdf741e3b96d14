"""Runs sound streams of every kind through the estimator, and lists any that get a health code.

python tools/false_alarms.py --frames 1000000
"""

import argparse
import dataclasses
import random
import sys
from typing import Any, NamedTuple

import numpy as np

from rx_aue import Estimator, Scenario, Settings, Simulator, calibrate
from rx_aue.arrays import Samples

STREAM_FRAMES, REFERENCE_FRAMES = 4000, 1000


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


def sound_stream(seed: int, frames: int = STREAM_FRAMES) -> Stream:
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


def complaints(stream: Stream) -> list[str]:
    """Any code, and any count that differs from Eig-sum over the whole array."""
    settings, estimates = stream.settings, Estimator(stream.settings).update(stream.frames)
    found = [f"from frame {estimates.flagged().argmax()}, {text}" for text in estimates.warnings]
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
    args = parser.parse_args()
    seeds, failed = range(args.seed, args.seed + args.frames // STREAM_FRAMES), 0
    for seed in seeds:
        stream = sound_stream(seed)
        if found := complaints(stream):
            failed += 1
            print(stream.description, *found, sep="\n    ", flush=True)
    print(f"{failed} of {len(seeds)} streams of {STREAM_FRAMES:,} frames raised a false alarm")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
