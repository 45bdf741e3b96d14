"""Sets the detector beside a plain grid search, taking turns on the same frames.

N = 100, M = 32, L = 32, offsets up to 0.15 and an SNR of 10 dB. Run nothing else meanwhile.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the rx-aue command does

import time

import click
import numpy as np

import rx_aue
from rx_aue.arrays import Samples
from rx_aue.simulation.scoring import DetectionScore

LENGTH, NOISE_VAR, CFO_MAX = 32, 0.1, 0.15


def grid_search(preamble: Samples, signatures: Samples, users: float) -> list[int]:
    """Coordinate descent, a user at a time: 8 sweeps, a grid step of 1/8L, a threshold of 0.35."""
    length, population = signatures.shape
    sample = preamble.astype(np.complex128) @ preamble.conj().T / preamble.shape[1]
    reach = int(CFO_MAX * 8 * length)
    turns = np.outer(np.arange(length), np.arange(-reach, reach + 1)) / (8 * length)
    rotations = np.exp(2j * np.pi * turns)
    inverse = np.eye(length, dtype=np.complex128) / (NOISE_VAR + 0.02 * users)
    power, turned = np.zeros(population), signatures.T.copy()
    for user in list(range(population)) * 8:
        if power[user]:
            old = inverse @ turned[user]
            inverse += np.outer(old, old.conj()) / (
                1 / power[user] - np.vdot(turned[user], old).real
            )
        candidates = signatures[:, user, np.newaxis] * rotations
        filtered = inverse @ candidates
        b = (candidates.conj() * filtered).sum(axis=0).real
        e = (filtered.conj() * (sample @ filtered)).sum(axis=0).real
        step = np.clip((e - b) / b**2, 0, 1)
        best = np.argmin(np.log1p(step * b) - step * e / (1 + step * b))
        power[user], turned[user] = step[best], candidates[:, best]
        if power[user]:
            new = filtered[:, best]
            inverse -= np.outer(new, new.conj()) / (1 / power[user] + b[best])
    return [user for user in range(population) if power[user] > 0.35]


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--users", "-k", multiple=True, type=int, default=(0, 5, 15, 25, 30, 35))
@click.option("--frames", default=300, help="For each K.")
@click.option("--seed", default=2024)
def main(users: tuple[int, ...], frames: int, seed: int) -> None:
    settings = rx_aue.Settings(noise_var=NOISE_VAR, cfo_max=CFO_MAX)
    signatures = rx_aue.random_signatures(LENGTH, 100, seed)
    detector = rx_aue.Detector(signatures, settings)
    click.echo("| K | Grid search: errors | ms | Detector: errors | ms | Times as fast |")
    click.echo("|---" * 6 + "|")
    for k in users:
        drawn = rx_aue.Simulator(rx_aue.Scenario(users=k), seed, signatures=signatures).draw(frames)
        assert drawn.preambles is not None
        hints = rx_aue.count_hints(rx_aue.Estimator(settings).update(drawn.frames))
        plain, ours = DetectionScore(), DetectionScore()
        for preamble, hint, active in zip(drawn.preambles, hints, drawn.active, strict=True):
            start = time.perf_counter()
            searched = grid_search(preamble, signatures, hint.k)
            middle = time.perf_counter()
            detection = detector.detect(preamble, hint)
            plain.seconds += middle - start
            ours.seconds += time.perf_counter() - middle
            plain.add(searched, active)
            ours.add(detection.active if detection else [], active)
        cells = (
            f"{s.misses + s.false_alarms} | {1e3 * s.seconds / frames:.2f}" for s in (plain, ours)
        )
        click.echo(f"| {k} | {' | '.join(cells)} | {plain.seconds / ours.seconds:.1f} |")


if __name__ == "__main__":
    main()
