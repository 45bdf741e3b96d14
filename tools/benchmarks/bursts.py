"""Identifying a crowd's bursts: errors in a raw stream, time and memory."""

import time
import tracemalloc
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import rx_aue
from rx_aue.detection.bursts.search import BurstSearch
from rx_aue.detection.sequences import own_sequences
from rx_aue.simulation.scoring import DetectionScore
from rx_aue.simulation.stream import StreamSimulator

LENGTH, SPACING, POPULATION, PERIOD = 64, 80, 100, 600
SIGNATURE_LENGTH = 32
_FLAT = rx_aue.Scenario(pilot_length=LENGTH, pilot_spacing=SPACING, lateness=6)
ROWS = {
    "K = 25, M = 32, flat": _FLAT,
    "K = 25, M = 32, four taps, 3 dB": replace(_FLAT, taps=4, power_error_db=3),
    "K = 10, M = 8, four taps, 3 dB": replace(
        _FLAT, users=10, antennas=8, taps=4, power_error_db=3
    ),
}


class Cost(NamedTuple):
    """For one frame."""

    seconds: float
    preamble_seconds: float
    peak_bytes: int


def errors(
    scenario: rx_aue.Scenario, cfo_max: float | None, frames: int, seed: int
) -> DetectionScore:
    """The receiver finds the pilots itself. A frame that it loses counts as naming nobody."""
    stream = StreamSimulator(replace(scenario, period=PERIOD), seed)
    receiver = rx_aue.Receiver.from_flags(
        antennas=scenario.antennas,
        pilot_length=LENGTH,
        pilot_spacing=SPACING,
        period=PERIOD,
        offset="auto",
        identify=True,
        population=POPULATION,
        cfo_max=cfo_max,
    )
    drawn = stream.draw(frames)
    parts = [*receiver.push(drawn.samples), *receiver.push(stream.rest().samples)]
    found, score = _named([*parts, *receiver.finish()]), DetectionScore()
    for seq, active in enumerate(drawn.active):
        score.add(found.get(seq, []), active)
    return score


def _named(parts: Iterable[rx_aue.Estimates]) -> dict[int, list[int]]:
    return {
        seq: detection.active
        for part in parts
        for seq, detection in enumerate(part.detections or (), part.seq)
        if detection
    }


def cost(scenario: rx_aue.Scenario, cfo_max: float | None, frames: int, seed: int) -> Cost:
    """Beside the preamble detector at the paper's setting, with as many users."""
    paper = rx_aue.Scenario(users=scenario.users)
    settings = rx_aue.Settings(noise_var=paper.noise_var, cfo_max=paper.cfo_max)
    signatures = rx_aue.random_signatures(SIGNATURE_LENGTH, POPULATION, seed)
    drawn = rx_aue.Simulator(paper, seed, signatures=signatures).draw(frames)
    assert drawn.preambles is not None
    hints = rx_aue.count_hints(rx_aue.Estimator(settings).update(drawn.frames))
    detector = rx_aue.Detector(signatures, settings)
    bursts = rx_aue.Simulator(scenario, seed).draw(frames).frames

    tracemalloc.start()
    search = BurstSearch(own_sequences(POPULATION, LENGTH, SPACING), SPACING, cfo_max)
    search.search(0, bursts[0])
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    # They take turns, so that other load on the machine slows both alike.
    seconds = preamble_seconds = 0.0
    for seq, (burst, preamble, hint) in enumerate(zip(bursts, drawn.preambles, hints, strict=True)):
        start = time.process_time()
        search.search(seq, burst)
        middle = time.process_time()
        detector.detect(preamble, hint)
        seconds += middle - start
        preamble_seconds += time.process_time() - middle
    return Cost(seconds / frames, preamble_seconds / frames, peak_bytes)
