"""The detector's speed beside a plain grid search, and its errors in harder conditions.

The tables `bursts` and `gapless` measure --identify, which needs no preamble.

Unless a row says otherwise: N = 100, K = 25, M = 32, L = 32, offsets up to 0.15, an SNR of 10 dB
and default settings. Run nothing else meanwhile.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the rx-aue command does

import itertools
import secrets
import time
from collections.abc import Iterator
from typing import Any

import click
import numpy as np
from benchmarks import bursts, gapless

import rx_aue
from rx_aue.arrays import Flags, Samples
from rx_aue.simulation.experiments import DetectionTask
from rx_aue.simulation.scoring import DetectionScore

LENGTH, NOISE_VAR, CFO_MAX = 32, 0.1, 0.15
TIMED_FRAMES = 40
LONG = {"antennas": 4, "pilot_length": 64, "pilot_spacing": 80, "lateness": 6}
# Each row changes the scenario, and may misstate the noise or add a strong user, in dB.
CONDITIONS: dict[str, dict[str, Any]] = {
    "Ideal": {},
    "K = 35": {"users": 35},
    "Powers spread by 3 dB": {"power_error_db": 3},
    "Powers spread by 6 dB": {"power_error_db": 6},
    "A common offset of 0.1": {"common_cfo": 0.1},
    "M = 4, P = 64": LONG,
    "One user 20 dB stronger": {"strong_db": 20},
    "K = 10 at −10 dB": {"users": 10, "snr_db": -10},
    "Noise stated 6 dB low": {"misstated_db": -6},
    "Noise stated 6 dB high": {"misstated_db": 6},
    "Idle, noise stated 6 dB low": {"users": 0, "misstated_db": -6},
}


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


def matching_pursuit(preamble: Samples, signatures: Samples, users: int) -> list[int]:
    """CL-MP at σ² = 1: add whoever raises the likelihood most, until there are `users`."""
    filtered = signatures.copy()
    chosen: list[int] = []
    for _ in range(users):
        b = (signatures.conj() * filtered).sum(axis=0).real
        ratio = (abs(preamble.conj().T @ filtered) ** 2).mean(axis=0) / b
        ratio[chosen] = 0
        chosen.append(best := int(ratio.argmax()))
        column = filtered[:, best] * np.sqrt(max(1 - 1 / ratio[best], 0) / b[best])
        filtered -= np.outer(column, column.conj() @ signatures)
    return chosen


def _header(*columns: str) -> None:
    click.echo(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def speed(users: tuple[int, ...], frames: int, seed: int) -> None:
    settings = rx_aue.Settings(noise_var=NOISE_VAR, cfo_max=CFO_MAX)
    signatures = rx_aue.random_signatures(LENGTH, 100, seed)
    detector = rx_aue.Detector(signatures, settings)
    _header("K", "Grid search: errors", "ms", "Detector: errors", "ms", "Times as fast")
    for k in users:
        drawn = rx_aue.Simulator(rx_aue.Scenario(users=k), seed, signatures=signatures).draw(frames)
        assert drawn.preambles is not None
        hints = rx_aue.count_hints(rx_aue.Estimator(settings).update(drawn.frames))
        plain, ours = DetectionScore(), DetectionScore()
        for preamble, hint, active in zip(drawn.preambles, hints, drawn.active, strict=True):
            start = time.process_time()
            searched = grid_search(preamble, signatures, hint.k)
            middle = time.process_time()
            detection = detector.detect(preamble, hint)
            plain.seconds += middle - start
            ours.seconds += time.process_time() - middle
            plain.add(searched, active)
            ours.add(detection.active if detection else [], active)
        cells = (
            f"{s.misses + s.false_alarms} | {1e3 * s.seconds / frames:.2f}" for s in (plain, ours)
        )
        click.echo(f"| {k} | {' | '.join(cells)} | {plain.seconds / ours.seconds:.1f} |")


def conditions(frames: int, seed: int) -> None:
    _header("Condition", "Misses", "False alarms", "Wrong decisions")
    signatures = rx_aue.random_signatures(LENGTH, 100, seed)
    for name, row in CONDITIONS.items():
        changes = dict(row)
        strong_db, misstated_db = changes.pop("strong_db", 0), changes.pop("misstated_db", 0)
        scenario = rx_aue.Scenario(**changes)
        noise_var = scenario.noise_var * 10 ** (misstated_db / 10)
        settings = rx_aue.Settings(noise_var=noise_var, cfo_max=CFO_MAX)
        if strong_db:
            powers = np.ones((frames, scenario.users))
            powers[:, 0] = 10 ** (strong_db / 10)
            detector, score = rx_aue.Detector(signatures, settings), DetectionScore()
            rng = np.random.default_rng(seed)
            for preamble, active in _draw(rng, signatures, powers, 32, noise_var, CFO_MAX):
                detection = detector.detect(preamble)
                score.add(detection.active if detection else [], active)
        else:
            score = DetectionTask(scenario, settings, frames, seed, signature_seed=seed)()
        click.echo(f"| {name} | {score.misses} | {score.false_alarms} | {score.error_rate:.3%} |")


def published(frames: int, seed: int) -> None:
    """N = 1,000, L = 64, M = 20, QPSK, σ² = 1, powers uniform in −15 to 0 dB, and no offsets."""
    misses = "CL-MP: misses", "The K surest", "The K strongest", "Not told K"
    _header("K", *misses, "Its false alarms")
    rng = np.random.default_rng(seed)
    signatures = 1j ** rng.integers(4, size=(64, 1000))
    settings = rx_aue.Settings(noise_var=1, cfo_max=0)
    ranker = rx_aue.Detector(signatures, settings, threshold=1e-3)
    detector = rx_aue.Detector(signatures, settings)
    for k in (30, 50):
        theirs, surest, strongest, ours = scores = [DetectionScore() for _ in misses]
        powers = 10 ** rng.uniform(-1.5, 0, (frames, k))
        for preamble, active in _draw(rng, signatures, powers, 20, 1, 0):
            everyone, detection = ranker.detect(preamble), detector.detect(preamble)
            assert everyone
            assert detection
            theirs.add(matching_pursuit(preamble, signatures, k), active)
            surest.add(np.take(everyone.active, np.argsort(everyone.evidence)[-k:]), active)
            strongest.add(np.take(everyone.active, np.argsort(everyone.power)[-k:]), active)
            ours.add(detection.active, active)
        cells = " | ".join(f"{score.misses / (k * frames):.2%}" for score in scores)
        click.echo(f"| {k} | {cells} | {ours.false_alarms / frames:.2f} a frame |")


def identified_bursts(frames: int, seed: int) -> None:
    """P = 64, S = 80, and users up to 6 samples late, searched to ±0.15 and by default."""
    errors = "Misses", "False alarms", "Wrong decisions"
    _header("Bursts", "--cfo-max", *errors, "ms", "Times the preamble detector's", "MB")
    for (name, scenario), cfo_max in itertools.product(bursts.ROWS.items(), (CFO_MAX, None)):
        score = bursts.errors(scenario, cfo_max, frames, seed)
        cost = bursts.cost(scenario, cfo_max, min(frames, TIMED_FRAMES), seed)
        click.echo(
            f"| {name} | {cfo_max or 'default'} | {score.misses} | {score.false_alarms} "
            f"| {score.error_rate:.3%} | {1e3 * cost.seconds:.0f} "
            f"| {cost.seconds / cost.preamble_seconds:.1f} | {cost.peak_bytes / 1e6:.0f} |"
        )


def tracking(seed: int) -> None:
    _header("Gapless", "Times as fast as a fresh search of every frame")
    click.echo(f"| A steady stream | {gapless.steady_over_fresh(seed):.1f} |")


def _draw(
    rng: np.random.Generator,
    signatures: Samples,
    powers: Any,
    antennas: int,
    noise_var: float,
    cfo_max: float,
) -> Iterator[tuple[Samples, Flags]]:
    """Preambles from users with these powers, of shape (frames, K), and who they were."""
    length, population = signatures.shape
    for row in powers:
        who = rng.choice(population, len(row), replace=False)
        turns = np.outer(np.arange(length), rng.uniform(-cfo_max, cfo_max, len(row)))
        sent = signatures[:, who] * np.exp(2j * np.pi * turns) * np.sqrt(row)
        draws = rng.normal(0, 0.5**0.5, (len(row) + length, 2 * antennas)).view(np.complex128)
        preamble = sent @ draws[length:] + noise_var**0.5 * draws[:length]
        yield preamble, np.isin(np.arange(population), who)


TABLES = ("speed", "conditions", "published", "bursts", "gapless")


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--table", "tables", multiple=True, type=click.Choice(TABLES), default=TABLES)
@click.option("--users", "-k", multiple=True, type=int, default=(0, 5, 15, 25, 30, 35))
@click.option("--frames", default=300, help="For each row.")
@click.option("--seed", type=int, help="A fresh one if not given.")
def main(tables: tuple[str, ...], users: tuple[int, ...], frames: int, seed: int | None) -> None:
    seed = secrets.randbelow(2**31) if seed is None else seed
    click.echo(f"Seed {seed}")
    if "speed" in tables:
        speed(users, frames, seed)
    if "conditions" in tables:
        conditions(frames, seed)
    if "published" in tables:
        published(frames, seed)
    if "bursts" in tables:
        identified_bursts(frames, seed)
    if "gapless" in tables:
        tracking(seed)


if __name__ == "__main__":
    main()
