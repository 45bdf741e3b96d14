"""Measures who is named in gapless streams of cheap radios, and prints the manual's tables.

With --bursts, frames with no user are searched as bursts too. That takes a quarter of an hour more.

python tools/identification.py --frames 1000 --idle-frames 10000 --bursts 10000
"""

import argparse
import itertools
import secrets
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from rx_aue.arrays import Samples
from rx_aue.detection.bursts.search import BurstSearch
from rx_aue.detection.gapless.search import GaplessSearch
from rx_aue.detection.heard import Heard
from rx_aue.detection.sequences import own_sequence, own_sequences

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.support.radios import Radio, draw_radios, listen

LENGTH, POPULATION = 256, 8
SEQUENCES = own_sequences(POPULATION, LENGTH, LENGTH)
BURST_LENGTH, BURST_SPACING = 64, 80
HOLD = 10  # frames for which the users, their channels and any interference stay the same
TIMES = HOLD * 2 * LENGTH
USERS = {  # the fewest and most users, the weakest one's SNR, and how far apart they are, in dB
    "0 to 8, 25 dB apart, the weakest at 10 dB": (0, 8, 10, 25),
    "0 to 8, 25 dB apart, the weakest at −3 dB": (0, 8, -3, 25),
    "8, all at −3 dB": (8, 8, -3, 0),
}


def noise(rng: Generator, antennas: int) -> Samples:
    return listen(rng, [], antennas, TIMES, noise_var=1.0)


def offset_noise(rng: Generator, antennas: int) -> Samples:
    return listen(rng, [], antennas, TIMES, noise_var=10 ** rng.uniform(-1, 1, antennas), dc=30j)


def coloured_noise(rng: Generator, antennas: int) -> Samples:
    off_centre = (np.fft.fftfreq(TIMES) - rng.uniform(-0.3, 0.3)) / 10 ** rng.uniform(-2, -0.5)
    spectrum = np.fft.fft(noise(rng, antennas), axis=0) / (1 + off_centre[:, None] ** 4)
    return np.asarray(30 * np.fft.ifft(spectrum, axis=0) + noise(rng, antennas))


def tone(rng: Generator, antennas: int) -> Samples:
    turns = rng.uniform(-0.35, 0.35) * np.arange(TIMES)[:, None] + rng.random(antennas)
    carrier = 10 ** rng.uniform(-0.5, 2.5) * np.exp(2j * np.pi * turns)
    return np.asarray(carrier + noise(rng, antennas))


def stranger(rng: Generator, antennas: int) -> Samples:
    sequence = own_sequence(int(rng.integers(POPULATION, 10_000)), LENGTH, LENGTH)
    radio = Radio.draw(rng, sequence, antennas, rng.uniform(0, 40))
    return listen(rng, [radio], antennas, TIMES, noise_var=1.0)


NOBODY: dict[str, Callable[[Generator, int], Samples]] = {
    "White noise": noise,
    "DC, and noise 20 dB apart by antenna": offset_noise,
    "Coloured noise": coloured_noise,
    "A tone, at −10 to 50 dB": tone,
    "A stranger, at 0 to 40 dB": stranger,
}


def hear(search: GaplessSearch, seqs: Iterator[int], samples: Samples) -> list[Heard]:
    return [search.search(next(seqs), frame) for frame in samples.reshape(HOLD, 2, LENGTH, -1)]


def score_users(rng: Generator, name: str, antennas: int, frames: int) -> str:
    """Every frame is scored, the first after a change too."""
    fewest, most, weakest_db, apart_db = USERS[name]
    search, seqs = GaplessSearch(SEQUENCES, LENGTH), itertools.count()
    exact, flagged, errors, noises = 0, 0, [], []
    for _ in range(frames // HOLD):
        users = rng.permutation(POPULATION)[: rng.integers(fewest, most + 1)].tolist()
        above = [0, apart_db, *rng.uniform(0, apart_db, POPULATION)]
        truth = {user: float(weakest_db + db) for user, db in zip(users, above, strict=False)}
        radios = draw_radios(rng, SEQUENCES, truth, antennas)
        for heard in hear(search, seqs, listen(rng, radios, antennas, TIMES, noise_var=1.0)):
            flagged += heard.unexplained or heard.overloaded
            noises.append(heard.noise_var.mean())
            if heard.who.tolist() == sorted(truth):
                exact += 1
                true_db = [truth[user] for user in sorted(truth)]
                errors.extend(10 * np.log10(heard.power.mean(axis=1)) - true_db)
    return (
        f"| {name} | {antennas} | {exact / len(noises):.1%} | {flagged} "
        f"| {np.sqrt(np.mean(np.square(errors))):.2f} | {10 * np.log10(np.mean(noises)):+.2f} |"
    )


def score_nobody(rng: Generator, name: str, frames: int) -> str:
    search, seqs = GaplessSearch(SEQUENCES, LENGTH), itertools.count()
    heard = []
    for _ in range(frames // HOLD):
        heard += hear(search, seqs, NOBODY[name](rng, int(rng.integers(1, 5))))
    return _row_of_nobody(name, heard)


def idle_burst(rng: Generator, kind: str) -> Samples:
    antennas = int(rng.integers(1, 5))
    if NOBODY[kind] is stranger:
        sequence = own_sequence(int(rng.integers(POPULATION, 10_000)), BURST_LENGTH, BURST_SPACING)
        symbol = np.concatenate([sequence[BURST_LENGTH - BURST_SPACING :], sequence])
        radio = Radio.draw(rng, symbol, antennas, rng.uniform(0, 40))
        radio = replace(radio, delay=rng.uniform(-14, -2))  # the window starts within the prefix
        samples = listen(rng, [radio], antennas, 2 * BURST_SPACING, noise_var=1.0)
    else:
        samples = NOBODY[kind](rng, antennas)
    return samples[: 2 * BURST_SPACING].reshape(2, BURST_SPACING, -1)[:, :BURST_LENGTH]


def score_idle_bursts(rng: Generator, name: str, frames: int) -> str:
    search = BurstSearch(own_sequences(POPULATION, BURST_LENGTH, BURST_SPACING), BURST_SPACING)
    return _row_of_nobody(
        name, [search.search(seq, idle_burst(rng, name)) for seq in range(frames)]
    )


def _row_of_nobody(name: str, heard: list[Heard]) -> str:
    false, unexplained, overloaded = np.sum(
        [(len(each.who), each.unexplained, each.overloaded) for each in heard], axis=0
    )
    return f"| {name} | {len(heard):,} | {false} | {unexplained:,} | {overloaded:,} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1000, help="for each row with users")
    parser.add_argument("--idle-frames", type=int, default=10_000, help="for each row without")
    parser.add_argument(
        "--bursts", type=int, default=0, help="of noise and of strangers; a tenth for other rows"
    )
    parser.add_argument("--seed", type=int, default=secrets.randbits(32))
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    print(f"P = {LENGTH}, population {POPULATION}, seed {options.seed}")
    if options.frames >= HOLD:
        print("\n| Users | M | Exact set | Flagged | Power error, dB RMS | Noise error, dB |")
        print("|---" * 6 + "|")
        for name, antennas in itertools.product(USERS, (1, 2, 4)):
            print(score_users(rng, name, antennas, options.frames), flush=True)
    if options.idle_frames >= HOLD:
        print("\n| No user, on 1 to 4 antennas | Frames | False users | Unexplained | Overloaded |")
        print("|---" * 5 + "|")
        for name in NOBODY:
            print(score_nobody(rng, name, options.idle_frames), flush=True)
    if options.bursts >= 10:
        print("\n| Bursts with no user | Frames | False users | Unexplained | Overloaded |")
        print("|---" * 5 + "|")
        for name in NOBODY:
            frames = options.bursts if NOBODY[name] in (noise, stranger) else options.bursts // 10
            print(score_idle_bursts(rng, name, frames), flush=True)


if __name__ == "__main__":
    main()
