"""A four-antenna stream with signatures behind its pilots, and the flags that read it."""

import numpy as np

from rx_aue import Scenario, random_signatures
from rx_aue.simulation.stream import StreamSimulator

SIGNATURES = random_signatures(32, 100)
SETTINGS = """
antennas = 4
pilot-length = 64
pilot-spacing = 80
period = 3000
offset = "auto"
silence = "2760:2940"
cfo-max-hz = 1875
sample-rate = 1e6
"""


def stream(frames, seed=0, **changes):
    """The samples, and who is active in each frame. K goes from 1 to 25."""
    scenario = Scenario(
        antennas=4,
        pilot_length=64,
        pilot_spacing=80,
        period=3000,
        drift_ppm=20,
        lateness=5,
        schedule=tuple((1 + 7 * step % 25, 1) for step in range(25)),
        **changes,
    )
    simulator = StreamSimulator(scenario, seed, signatures=SIGNATURES)
    drawn = simulator.draw(frames)
    samples = np.concatenate([drawn.samples, simulator.rest().samples])
    return samples, [set(np.flatnonzero(active).tolist()) for active in drawn.active]


def share_wrong(detections, truth):
    """Once locked, which must be for most of the stream."""
    locked = [each for each in detections if "searching" not in each.get("health", ())]
    assert len(locked) >= 0.8 * len(truth)
    return sum(len({*each["active"]} ^ truth[each["seq"]]) for each in locked) / len(locked) / 100
