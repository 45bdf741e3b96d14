"""What tracking saves: a steady gapless stream, against a fresh search of every frame."""

import time

from rx_aue import Scenario, Simulator
from rx_aue.arrays import Samples
from rx_aue.detection.gapless.search import SEARCH_INTERVAL, GaplessSearch
from rx_aue.detection.sequences import own_sequences

LENGTH, POPULATION = 256, 8
ROUNDS = 10


def steady_over_fresh(seed: int, users: int = 5, antennas: int = 4) -> float:
    """How many times as fast the steady stream is. Either must name the users in every frame."""
    scenario = Scenario(
        free_running=True,
        population=POPULATION,
        users=users,
        antennas=antennas,
        pilot_length=LENGTH,
        cfo_max=0.05 * LENGTH,
        power_spread_db=14,
        snr_db=20,
        taps=3,
        drift_ppm=50,
    )
    frames = Simulator(scenario, seed).draw(1 + ROUNDS * SEARCH_INTERVAL).frames
    sequences = own_sequences(POPULATION, LENGTH, LENGTH)
    steady, fresh = GaplessSearch(sequences, LENGTH), GaplessSearch(sequences, LENGTH)
    _cpu_seconds(steady, 0, frames[0], users)

    # They take turns, so that other load on the machine slows both alike.
    steady_seconds = fresh_seconds = 0.0
    for start in range(1, len(frames), SEARCH_INTERVAL):
        for seq in range(start, start + SEARCH_INTERVAL):
            steady_seconds += _cpu_seconds(steady, seq, frames[seq], users)
        for seq in range(start, start + SEARCH_INTERVAL):
            fresh.reset()
            fresh_seconds += _cpu_seconds(fresh, seq, frames[seq], users)
    return fresh_seconds / steady_seconds


def _cpu_seconds(search: GaplessSearch, seq: int, frame: Samples, users: int) -> float:
    start = time.process_time()
    found = search.search(seq, frame).who.tolist()
    seconds = time.process_time() - start
    if found != list(range(users)):
        raise AssertionError(f"frame {seq} names {found}, but users 0 to {users - 1} are on")
    return seconds
