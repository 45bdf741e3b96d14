import dataclasses
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

import click
import numpy as np
from click.core import ParameterSource

from rx_aue.cli.base import FILE, Params, current_stop, is_typed, option, section, subcommand
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.cli.flags import network as net
from rx_aue.cli.flags import scenario as sim
from rx_aue.cli.flags.sending import send, sending_options
from rx_aue.datatypes import CF32, datatype_of_name, find_datatype
from rx_aue.errors import InputError, SettingsError, check_integer, check_number
from rx_aue.formats.gnuradio.sink import encode_stream
from rx_aue.frontend.batch import DEFAULT_STREAM, Batch
from rx_aue.frontend.chunks import Chunk, Tag
from rx_aue.services.raw_writer import write_paced
from rx_aue.services.sender import Encoded, frames_per_message
from rx_aue.simulation.cell import Arrivals, Cell
from rx_aue.simulation.channel import Simulator
from rx_aue.simulation.scenario import Scenario
from rx_aue.simulation.stream import StreamSimulator
from rx_aue.simulation.transmission import RMS

log = logging.getLogger(__name__)

Chunks: TypeAlias = Iterator[tuple[int, Chunk]]
"""A stream, with the number of frames in each chunk."""
_MOST_LOGGED = 16
_NOT_RAW = (".npy", ".npz", ".mat", ".wav", ".sigmf", ".sigmf-meta")


@subcommand(
    *sending_options(DEFAULT_STREAM),
    *section(
        "Sending",
        option("frames", "Stop after this many.  [default: never]", int),
        option("lossless", "Wait for a slow receiver instead of dropping frames.", bool),
        option("timestamps", "Put this machine's time in each message.", bool),
        option("antenna-range", "Send only antennas A to B-1, as one radio head.", metavar="A:B"),
        option(
            "raw-output",
            "Write the stream's bare samples here instead, or to standard output with -.",
            FILE,
        ),
        option(
            "datatype",
            "For --raw-output, such as cu8.  [default: by name, or cf32_le]",
            metavar="TYPE",
        ),
    ),
    *sim.CELL,
    *sim.TRAFFIC,
    *sim.CFO,
    *sim.WAVEFORM,
    *section("Simulated waveform", detection_flags.SEQUENCES),
    *sim.RADIOS,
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
    """Send simulated users to a receiver, once one subscribes.

    By default it sends frames from the paper's model, with the true K.
    With --period it stands in for a radio behind GNU Radio: it sends every sample, as a ZeroMQ
    PUB sink with tags does. Signatures then follow the pilots if --preamble-length or
    --signatures is given, and the tag "burst" marks each frame. With --free-running it sends
    every sample of a few cheap radios in the same way, at the sample rate unless --rate is given.
    With --raw-output it stands in for a dongle's own tool.

    \b
    rx-aue transmit --free-running --users 3
    rx-aue transmit --schedule 5:2000,25:2000,60:2000
    rx-aue transmit --antennas 4 --users 3 --pilot-length 64 --pilot-spacing 80 --period 2000
    rx-aue transmit --free-running --users 3 --raw-output - --datatype cu8
    """
    params = sim.completed(params)
    scenario = sim.scenario_from(params)
    if params["frames"] is not None:
        check_integer("frames", params["frames"], 1)
    antennas = _antenna_range(params["antenna_range"], scenario.antennas)
    if scenario.period is not None or scenario.free_running:
        _send_stream(params, scenario, antennas)
    elif params["raw_output"]:
        raise SettingsError(
            "`raw_output` is for a stream of samples: give `free_running` or a `period`"
        )
    else:
        _send_frames(params, scenario, antennas)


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
    source = click.get_current_context().get_parameter_source
    if is_typed("preambles"):
        raise SettingsError(
            "with a `period`, the receiver cuts the preambles: give `preambles` to receive, and "
            "`preamble_length` to both"
        )
    if params["key"] and not params["raw_output"]:
        raise SettingsError("a stream of samples is GNU Radio's, which takes no `key`")
    check_number("rate", params["rate"], 0)
    period = scenario.period or 2 * scenario.pilot_length
    if scenario.free_running and source("rate") is ParameterSource.DEFAULT:
        params = {**params, "rate": params["sample_rate"] / period}
    chunks = (_radios if scenario.free_running else _bursts)(params, scenario, antennas)
    columns = math.ceil(period / 2) * scenario.antennas
    if params["raw_output"]:
        _write_raw(params, scenario, chunks(frames_per_message(params["rate"], columns)))
        return

    def encoded(frames: int, chunk: Chunk) -> Encoded:
        tags = list(chunk.tags)
        if not chunk.index:
            fraction, seconds = math.modf(time.time() if params["timestamps"] else 0)
            rate = Tag(0, "rx_rate", float(params["sample_rate"]))
            tags = [Tag(0, "rx_time", (int(seconds), fraction)), rate, *tags]
        return Encoded(frames, list(encode_stream(Chunk(chunk.index, chunk.samples, tags))))

    log.info("receive with --input-format gnuradio --tags %s", _framing(scenario, antennas))
    send(
        params,
        lambda frames: itertools.starmap(encoded, chunks(frames)),
        columns,
        lossless=params["lossless"],
    )


def _bursts(params: Params, scenario: Scenario, antennas: slice) -> Callable[[int], Chunks]:
    source, signatures = click.get_current_context().get_parameter_source, None
    if params["signatures"] or source("preamble_length") is not ParameterSource.DEFAULT:
        signatures = detection_flags.signatures_from(params, scenario.total_users)
    simulator = StreamSimulator(
        scenario, params["seed"], array_seed=params["array_seed"], signatures=signatures
    )

    def chunks(frames: int) -> Chunks:
        for count in itertools.chain(_counts(frames, params["frames"]), [0]):
            chunk = simulator.draw(count).chunk() if count else simulator.rest()
            yield count, Chunk(chunk.index, chunk.samples[:, antennas], chunk.tags)

    return chunks


def _radios(params: Params, scenario: Scenario, antennas: slice) -> Callable[[int], Chunks]:
    simulator = Simulator(scenario, params["seed"], array_seed=params["array_seed"])
    _log_radios(params, scenario)

    def chunks(frames: int) -> Chunks:
        for drawn in map(simulator.draw, _counts(frames, params["frames"])):
            samples = drawn.frames.reshape(-1, scenario.antennas)[:, antennas]
            yield len(drawn.frames), Chunk(drawn.seq * 2 * scenario.pilot_length, samples)

    return chunks


def _log_radios(params: Params, scenario: Scenario) -> None:
    """The truth, to hold against what the receiver says."""
    radios, hertz = _when_on(params, scenario), params["sample_rate"] / scenario.spacing
    described = [
        f"{user} at {10 * math.log10(radios.power[user]):+.1f} dB and "
        f"{radios.cfo[user] * hertz / 1000:+.2f} kHz"
        for user in np.flatnonzero(radios.active).tolist()
    ]
    if 0 < len(described) <= _MOST_LOGGED:
        log.info("users: %s", "; ".join(described))


def _when_on(params: Params, scenario: Scenario) -> Arrivals:
    """With everybody on who can be at once."""
    everyone = dataclasses.replace(scenario, users=scenario.most_users, activity=None, schedule=())
    return Cell(everyone, params["seed"], params["array_seed"]).arrivals(0)


def _framing(scenario: Scenario, antennas: slice) -> str:
    flags = f"--antennas {len(range(scenario.antennas)[antennas])}"
    flags += f" --pilot-length {scenario.pilot_length}"
    if scenario.free_running:
        return f"{flags} --identify --population {scenario.total_users}"
    return (
        f"{flags} --pilot-spacing {scenario.spacing} --period {scenario.period:.12g} --offset auto"
    )


def _write_raw(params: Params, scenario: Scenario, chunks: Chunks) -> None:
    path = params["raw_output"]
    if path.suffix.lower() in _NOT_RAW:
        raise SettingsError(
            f"`raw_output` has no header, so name it .cf32 or .cu8, not {path.suffix}"
        )
    try:
        named = datatype_of_name(path.name) or CF32
        datatype = find_datatype(params["datatype"]) if params["datatype"] else named
    except InputError as error:
        raise SettingsError(str(error)) from None
    gain = 1.0
    if datatype.half_range:
        power = _when_on(params, scenario).power.sum() + scenario.noise_var
        gain = RMS / math.sqrt(power + scenario.dc_offset**2 + scenario.tone**2)
        log.info("0 dB is a power of %.3g, where full scale is 1", gain**2)
    steps = ((frames, datatype.encode(gain * chunk.samples)) for frames, chunk in chunks)
    log.info("wrote %d frames", write_paced(steps, path, params["rate"], current_stop()))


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
