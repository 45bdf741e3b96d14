import itertools
import logging
import math
import time
from collections.abc import Iterator

import click
from click.core import ParameterSource

from rx_aue.cli.base import Params, option, section, subcommand
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.cli.flags import network as net
from rx_aue.cli.flags import scenario as sim
from rx_aue.cli.flags.sending import send, sending_options
from rx_aue.datatypes import CF32
from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.formats.gnuradio.sink import encode_stream
from rx_aue.frontend.batch import DEFAULT_STREAM, Batch
from rx_aue.frontend.chunks import Chunk, Tag
from rx_aue.services.sender import Encoded
from rx_aue.simulation.channel import Simulator
from rx_aue.simulation.scenario import Scenario
from rx_aue.simulation.stream import StreamSimulator

log = logging.getLogger(__name__)


@subcommand(
    *sending_options(DEFAULT_STREAM),
    *section(
        "Sending",
        option("frames", "Stop after this many.  [default: never]", int),
        option("lossless", "Wait for a slow receiver instead of dropping frames.", bool),
        option("timestamps", "Put this machine's time in each message.", bool),
        option("antenna-range", "Send only antennas A to B-1, as one radio head.", metavar="A:B"),
        option("sample-rate", "With --period, what the rx_rate tag says.", float, 1e6),
    ),
    *sim.CELL,
    *sim.TRAFFIC,
    *sim.CFO,
    *sim.WAVEFORM,
    *sim.STREAM,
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

    With --period it stands in for a radio behind GNU Radio: it sends every sample, as a ZeroMQ
    PUB sink with tags does. Signatures then follow the pilots if --preamble-length or
    --signatures is given, and the tag "burst" marks each frame.

    \b
    rx-aue transmit --schedule 5:2000,25:2000,60:2000
    rx-aue transmit --antennas 4 --users 3 --pilot-length 64 --pilot-spacing 80 --period 2000
    """
    scenario = sim.scenario_from(params)
    if params["frames"] is not None:
        check_integer("frames", params["frames"], 1)
    antennas = _antenna_range(params["antenna_range"], scenario.antennas)
    (_send_frames if scenario.period is None else _send_stream)(params, scenario, antennas)


def _send_frames(params: Params, scenario: Scenario, antennas: slice) -> None:
    signatures, preambles = None, None
    if params["preambles"]:
        signatures = detection_flags.signatures_from(params, scenario.total_users)
        preambles = params["preambles"], len(signatures)
    simulator = Simulator(
        scenario, params["seed"], array_seed=params["array_seed"], signatures=signatures
    )

    def steps(frames: int) -> Iterator[list[Batch]]:
        for drawn in map(simulator.draw, _counts(frames, params["frames"])):
            pilots = drawn.batch(params["stream"], antennas)
            behind = [] if pilots.preambles is None else [pilots.preambles]
            yield [pilots, *(Batch(pilots.stream, pilots.seq, each, CF32) for each in behind)]

    columns = scenario.pilot_length * scenario.antennas
    send(params, steps, columns, lossless=params["lossless"], preambles=preambles)


def _send_stream(params: Params, scenario: Scenario, antennas: slice) -> None:
    source, signatures = click.get_current_context().get_parameter_source, None
    if source("preambles") is ParameterSource.COMMANDLINE:
        raise SettingsError(
            "with a `period`, the receiver cuts the preambles: give `preambles` to receive, and "
            "`preamble_length` to both"
        )
    if params["key"]:
        raise SettingsError("with a `period` the stream is GNU Radio's, which takes no `key`")
    check_number("sample_rate", params["sample_rate"], 1e-3, 1e12)
    if params["signatures"] or source("preamble_length") is not ParameterSource.DEFAULT:
        signatures = detection_flags.signatures_from(params, scenario.total_users)
    simulator = StreamSimulator(
        scenario, params["seed"], array_seed=params["array_seed"], signatures=signatures
    )

    def encoded(frames: int, chunk: Chunk) -> Encoded:
        tags = list(chunk.tags)
        if not chunk.index:
            fraction, seconds = math.modf(time.time() if params["timestamps"] else 0)
            rate = Tag(0, "rx_rate", float(params["sample_rate"]))
            tags = [Tag(0, "rx_time", (int(seconds), fraction)), rate, *tags]
        part = Chunk(chunk.index, chunk.samples[:, antennas], tags)
        return Encoded(frames, list(encode_stream(part)))

    def steps(frames: int) -> Iterator[Encoded]:
        for count in _counts(frames, params["frames"]):
            yield encoded(count, simulator.draw(count).chunk())
        yield encoded(0, simulator.rest())

    flags = {
        "antennas": len(range(scenario.antennas)[antennas]),
        "pilot-length": scenario.pilot_length,
        "pilot-spacing": scenario.spacing,
        "period": scenario.period,
    }
    framing = " ".join(f"--{name} {value:.12g}" for name, value in flags.items())
    log.info("receive with --input-format gnuradio --tags %s --offset auto", framing)
    columns = math.ceil((scenario.period or 2) / 2) * scenario.antennas
    send(params, steps, columns, lossless=params["lossless"])


def _counts(size: int, limit: int | None) -> Iterator[int]:
    if limit is None:
        return itertools.repeat(size)
    return (min(size, limit - seq) for seq in range(0, limit, size))


def _antenna_range(text: str | None, antennas: int) -> slice:
    if text is None:
        return slice(None)
    first, _, end = text.partition(":")
    if not (first.isdecimal() and end.isdecimal() and int(first) < int(end) <= antennas):
        raise SettingsError(f"`antenna_range` must be A:B within 0:{antennas}, not {text!r}")
    return slice(int(first), int(end))
