"""The flags for identifying the users, by their sequences or by their signatures."""

from rx_aue.arrays import Samples
from rx_aue.cli.base import FILE, Params, option, section
from rx_aue.detection.signatures import as_signatures, random_signatures
from rx_aue.formats.recordings.npy import load_arrays

POPULATION = option("population", "The possible users are 0 to N − 1.  [default: 100]", int)
SEQUENCES = option(
    "sequences", "The users' own pilot symbols: shape (P, N) in a .npy, .npz or .mat file.", FILE
)
IDENTIFY = section(
    "Identifying the users",
    option("identify", "Find who is on, by each user's own sequence. Needs no calibration.", bool),
    POPULATION,
    SEQUENCES,
)
SIGNATURES = section(
    "Detection",
    option("preamble-length", "L, for signatures drawn from a seed.", int, 32),
    option("signature-seed", "Give both ends the same one.", int, 0),
    option("signatures", "Instead, a .npy or .npz file with an array of shape (L, N).", FILE),
)
THRESHOLD = section(
    "Detection",
    option(
        "threshold",
        "Call a user active above this share of the nominal power, not by its evidence.",
        float,
    ),
)


def signatures_from(params: Params, population: int) -> Samples:
    if params["signatures"]:
        return as_signatures(load_arrays(params["signatures"], ["signatures"])[0])
    return random_signatures(params["preamble_length"], population, params["signature_seed"])
