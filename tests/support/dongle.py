"""What a person with three cheap radios receives."""

import numpy as np

from rx_aue.detection.sequences import own_sequences
from tests.support.radios import draw_radios, listen

ON = [0, 2, 5]
FLAGS = {"identify": True, "pilot_length": 256, "population": 8}
ARGUMENTS = "--identify", "--pilot-length=256", "--population=8"


def three_radios(frames, antennas=1, powers_db=(4, 0, -1), users=ON, scale=0.01):
    """Shape (times, antennas), with DC, in units that nobody has stated."""
    rng, powers = np.random.default_rng(0), dict(zip(users, powers_db, strict=True))
    radios = draw_radios(rng, own_sequences(max(users) + 1, 256, 256), powers, antennas)
    return np.float32(scale) * listen(rng, radios, antennas, 512 * frames, dc=0.5)
