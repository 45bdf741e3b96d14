"""How often `inspect` is right, unsure, or wrong and sure, on captures drawn at random.

python tools/inspect_advice.py --captures 150
python tools/inspect_advice.py --captures 50 --strangers
"""

import argparse
import time
from collections import Counter

import numpy as np

from rx_aue.arrays import Samples
from rx_aue.chain.description import Chain
from rx_aue.detection.sequences import own_sequence
from rx_aue.frontend.chunks import Chunk
from rx_aue.frontend.framing import Framing
from rx_aue.studies.inspection.advice import advise

GAPLESS = 32, 64, 100, 128, 256, 256, 256, 512, 1024
BURSTS = (
    *[(64, 80)] * 3,
    *[(32, 40), (64, 64), (64, 72), (64, 96), (100, 125), (128, 144), (128, 160)],
    *[(256, 256), (256, 288), (256, 320)],
)
STRANGERS = 500  # users from here on are outside any population that `inspect` tries
PERIOD_ERROR = 3e-4  # the receiver follows this much as drift


def normal(rng: np.random.Generator, *shape: int) -> Samples:
    return np.asarray(rng.normal(scale=0.5**0.5, size=(*shape, 2)) @ [1, 1j], np.complex64)


def gapless(rng: np.random.Generator, user: int, length: int, times: int) -> Samples:
    """From any start, on a clock up to 50 ppm off."""
    fine = 64  # steps to a sample
    spectrum = np.zeros(fine * length, complex)
    bins = np.rint(np.fft.fftfreq(length) * length).astype(int)
    spectrum[bins] = fine * np.fft.fft(own_sequence(user, length, length))
    clock = np.arange(times) * (1 + rng.uniform(-5e-5, 5e-5)) + rng.uniform(0, length)
    return np.asarray(np.fft.ifft(spectrum).take(np.rint(fine * clock).astype(int), mode="wrap"))


def bursts(rng: np.random.Generator, user: int, truth: Framing, data: int, count: int) -> Samples:
    """Shape (count, times): the pilots, the signatures, and OFDM data that differs each time."""
    length, cyclic = truth.pilot_length, np.arange(-truth.spacing, 0) % truth.pilot_length
    phases = np.append([1, 1], np.exp(2j * np.pi * rng.random(truth.preamble_length)))
    known = np.outer(phases, own_sequence(user, length, truth.spacing)[cyclic]).ravel()
    band = np.abs(np.fft.fftfreq(length)) < 5 / 16
    payload = np.fft.ifft(band * 1j ** rng.integers(4, size=(count, data, length)))
    payload = payload[..., cyclic].reshape(count, -1) * length / band.sum() ** 0.5
    return np.hstack([np.tile(known, (count, 1)), payload])


def draw(rng: np.random.Generator, first_user: int) -> tuple[Samples, Framing]:
    antennas, users = rng.choice([1, 1, 2, 4, 4, 8]), rng.choice([1, 1, 2, 2, 3, 3, 5, 8])
    levels_db = rng.uniform(0, rng.choice([0, 6, 20]), users)
    gains = 10 ** ((levels_db - levels_db.max()) / 20)
    who = (first_user + rng.permutation(8)[:users]).tolist()
    if rng.random() < 0.4:
        truth = Framing(pilot_length=int(rng.choice(GAPLESS)))
        times = min(int(rng.choice([12, 40, 120, 300])) * truth.spacing, 100_000)
        sent = [gapless(rng, user, truth.spacing, times) for user in who]
        cfos = rng.uniform(-1, 1, users) * rng.choice([3e-4, 0.01, 0.05])
    else:
        truth, sent = timed(rng, who)
        cfos = (rng.choice([0, 0, 0.3]) + rng.uniform(-0.15, 0.15, users)) / truth.spacing

    clock, paths = np.arange(len(sent[0])), np.array([1, 0.5, 0.3])[: rng.choice([1, 3])]
    samples = 10 ** (-rng.choice([0, 5, 10, 20, 30]) / 20) * normal(rng, len(clock), antennas)
    for signal, gain, cfo in zip(sent, gains, cfos, strict=True):
        channel = paths[:, np.newaxis] * normal(rng, len(paths), antennas)
        channel *= gain * antennas**0.5 / np.linalg.norm(channel)
        turned = signal * np.exp(2j * np.pi * cfo * clock)
        samples += np.stack([np.roll(turned, late) for late in range(len(paths))], 1) @ channel
    if rng.random() < 0.3:
        samples += 2 * normal(rng, antennas)
    if rng.random() < 0.2:
        tone = np.exp(2j * np.pi * rng.uniform(-0.4, 0.4) * clock)
        samples += np.outer(tone, rng.choice([0.1, 0.5]) * normal(rng, antennas))
    if rng.random() < 0.3:
        samples = np.round(samples * 100 / np.abs(samples).max())
    return samples.astype(np.complex64), truth


def timed(rng: np.random.Generator, who: list[int]) -> tuple[Framing, list[Samples]]:
    length, spacing = BURSTS[rng.integers(len(BURSTS))]
    signatures, data = int(rng.choice([0, 0, 0, 4, 16, 32])), int(rng.choice([0, 0, 0, 3, 10]))
    period = int((2 + signatures + data) * spacing * rng.choice([1.15, 1.4, 2, 4]))
    period += int(rng.integers(40, 300))
    period += -period % spacing if rng.random() < 0.3 else 0
    truth = Framing(
        pilot_length=length,
        pilot_spacing=spacing,
        period=period + float(rng.choice([0, 0, 0, 0.25, 0.5])),
        preamble_length=signatures,
    )
    count = max(min(int(rng.choice([12, 30, 50, 130])), 200_000 // period), 12)
    step = truth.pace * (1 + 1e-6 * rng.choice([0, 0, 20, -50]))
    starts, first = np.rint(np.arange(count) * step).astype(int), rng.integers(period)
    fading, latest = rng.random() < 0.25, rng.choice([0, (spacing - length) // 3])
    sent = []
    for user in who:
        each = bursts(rng, user, truth, data, count) * (normal(rng, count, 1) if fading else 1)
        signal = np.zeros(round(count * step), np.complex64)
        signal[starts[:, np.newaxis] + np.arange(each.shape[1])] = each
        sent.append(np.roll(signal, first + rng.integers(latest + 1)))
    return truth, sent


def is_right(found: Framing, truth: Framing) -> bool:
    shapes = {(each.pilot_length, each.spacing, each.period is None) for each in (found, truth)}
    return len(shapes) == 1 and abs(found.pace / truth.pace - 1) < PERIOD_ERROR


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--captures", type=int, default=150)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--strangers", action="store_true", help="Send unknown sequences.")
    arguments = parser.parse_args()
    tally: Counter[str] = Counter()
    costs = []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.captures):
        samples, truth = draw(np.random.default_rng(seed), STRANGERS * arguments.strangers)
        started = time.process_time()
        advice = advise(Chunk(0, samples), Chain())
        costs.append(time.process_time() - started)
        verdict = "no pilots found"
        if layout := advice.layout:
            right = is_right(layout.framing, truth) and advice.capture.times == len(samples)
            verdict = f"{'right' if right else 'wrong'}, {'unsure' if advice.doubts else 'sure'}"
        tally.update([verdict] + ["sequences recognised"] * bool(advice.recognised))
        if verdict != "right, sure":
            print(f"seed {seed}: {verdict}: {truth} as {layout and layout.framing}", flush=True)
    for verdict, count in sorted(tally.items()):
        print(f"{verdict}: {count} of {arguments.captures}")
    print(f"CPU seconds a capture: median {np.median(costs):.1f}, most {max(costs):.1f}")


if __name__ == "__main__":
    main()
