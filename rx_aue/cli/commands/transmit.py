import itertools
from collections.abc import Iterator

import numpy as np

from rx_aue.cli.base import Params, option, section, subcommand
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.cli.flags import network as net
from rx_aue.cli.flags import scenario as sim
from rx_aue.cli.flags.sending import send, sending_options
from rx_aue.datatypes import CF32
from rx_aue.errors import SettingsError, check_integer
from rx_aue.frontend.batch import DEFAULT_STREAM, Batch
from rx_aue.simulation.channel import Simulator


@subcommand(
    *sending_options(DEFAULT_STREAM),
    *section(
        "Sending",
        option("frames", "Stop after this many.  [default: never]", int),
        option("lossless", "Wait for a slow receiver instead of dropping frames.", bool),
        option("timestamps", "Put this machine's time in each message.", bool),
        option("antenna-range", "Send only antennas A to B-1, as one radio head.", metavar="A:B"),
    ),
    *sim.CELL,
    *sim.TRAFFIC,
    *sim.CFO,
    *sim.IMPAIRMENTS,
    *section(
        "Detection",
        option(
            "preambles",
            f"Also send preambles here; detect expects {net.DEFAULT_PREAMBLES_ENDPOINT}.",
            metavar="ENDPOINT",
        ),
    ),
    *detection_flags.SIGNATURES,
    *net.KEYS,
    *net.SUPERVISED,
)
def command(params: Params) -> None:
    """Send frames from the paper's model, with the true K. It starts when a receiver subscribes.

    \b
    rx-aue transmit --schedule 5:2000,25:2000,60:2000
    """
    scenario, limit = sim.scenario_from(params), params["frames"]
    if limit is not None:
        check_integer("frames", limit, 1)
    antennas = _antenna_range(params["antenna_range"], scenario.antennas)
    signatures, preambles = None, None
    if params["preambles"]:
        signatures = detection_flags.signatures_from(params, scenario.total_users)
        preambles = params["preambles"], len(signatures)
    simulator = Simulator(
        scenario, params["seed"], array_seed=params["array_seed"], signatures=signatures
    )

    def steps(frames: int) -> Iterator[list[Batch]]:
        for seq in itertools.count(0, frames) if limit is None else range(0, limit, frames):
            drawn = simulator.draw(frames if limit is None else min(frames, limit - seq))
            step = [
                Batch(params["stream"], seq, samples[:, :, np.newaxis, antennas], CF32)
                for samples in (drawn.frames, drawn.preambles)
                if samples is not None
            ]
            step[0].k_true = drawn.k_true.tolist()
            yield step

    send(params, steps, scenario.antennas, lossless=params["lossless"], preambles=preambles)


def _antenna_range(text: str | None, antennas: int) -> slice:
    if text is None:
        return slice(None)
    first, _, end = text.partition(":")
    if not (first.isdecimal() and end.isdecimal() and int(first) < int(end) <= antennas):
        raise SettingsError(f"`antenna_range` must be A:B within 0:{antennas}, not {text!r}")
    return slice(int(first), int(end))
