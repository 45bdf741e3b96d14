import dataclasses
import json
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import click
from rich.console import Console

from rx_aue.chain.description import Chain
from rx_aue.cli.base import FILE, Params, current_stop, option, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.cli.flags import files as file_flags
from rx_aue.cli.flags import network as net
from rx_aue.cli.views.blind_estimation import Report
from rx_aue.client import DEFAULT_FRAMES_ENDPOINT
from rx_aue.datatypes import Datatype
from rx_aue.errors import InputError, RxAueError, SettingsError, check_integer, check_number
from rx_aue.formats.recordings.recording import Recording
from rx_aue.frontend.blind_estimation.capture import longest_unbroken
from rx_aue.frontend.blind_estimation.levels import level_of
from rx_aue.frontend.chunks import AnyChunk, Chunk
from rx_aue.frontend.clock import RadioClock
from rx_aue.frontend.framing import Framing
from rx_aue.limits import MAX_PILOT_LENGTH
from rx_aue.services.recorder import listen
from rx_aue.studies.inspection.advice import advise
from rx_aue.studies.plots.canvas import check_plot_path
from rx_aue.studies.plots.period import plot_period
from rx_aue.transport.network import Network

log = logging.getLogger(__name__)

MAX_SAMPLES = 2**24
_SHARED = {each.name for each in net.GNURADIO_INPUT}
_IDENTIFYING = ("identify", "population", "sequences", "cfo_max", "cfo_max_hz")


class _Input(NamedTuple):
    name: str
    datatype: Datatype
    sample_rate: float | None
    capture: Chunk


@subcommand(
    click.Argument(["files"], nargs=-1, type=FILE),
    *section(
        "Results",
        option("plot", "Also draw the period and the users, in a .png, .svg or .pdf file.", FILE),
        option("json", "Print one JSON object in place of the report.", bool),
        option("seconds", "Live: how long to listen.", float, 3.0),
    ),
    *chain_flags.FRAMING,
    *detection_flags.IDENTIFY,
    *section(
        "Identifying the users",
        option("cfo-max", "How far to search in CFO, in cycles per pilot spacing.", float),
        option("cfo-max-hz", "The same in Hz, given the sample rate.", float),
    ),
    *(each for each in file_flags.FILES if each.name not in _SHARED),
    *net.input_options("Live: where samples come from.", DEFAULT_FRAMES_ENDPOINT, many=False),
    *net.GNURADIO_INPUT,
    *net.SUPERVISED,
)
def command(params: Params) -> None:
    """Show what a recording or a live stream holds, and the flags that would count it.

    It finds whichever of the pilots' length, spacing and period you leave out, checks them by
    counting, and says so when it is not sure. With --identify it also lists who is on. Several
    FILES are the antennas of one recording; with none, it listens to a GNU Radio sink.

    \b
    rx-aue inspect capture --plot period.png
    rx-aue inspect capture --identify --population 8
    rx-aue inspect --antennas 4 --tags
    """
    identifying = _identifying(params)
    chain = Chain.from_flags(params if identifying else {**params, **dict.fromkeys(_IDENTIFYING)})
    if params["pilot_spacing"]:
        check_integer("pilot_spacing", params["pilot_spacing"], 1, MAX_PILOT_LENGTH)
    if params["plot"]:
        check_plot_path(params["plot"])
    name, datatype, rate, capture = (_read if params["files"] else _hear)(params, chain.framing)
    chain = dataclasses.replace(chain, framing=dataclasses.replace(chain.framing, sample_rate=rate))
    chain.fitted()  # for its errors, before the work; a CFO in Hz must wait for the spacing
    advice = advise(capture, chain)
    levels = [level_of(antenna, datatype.full_scale) for antenna in advice.capture.samples.T]
    report = Report(advice, levels, capture.samples.shape[1], rate, identifying)
    if params["json"]:
        print(json.dumps(report.as_data()))
    else:
        console = Console(highlight=False, markup=False)
        title = f"{name}: {advice.capture.times:,} sample times of {datatype.name}"
        console.print(report.render(title, console.width), crop=False)
    if params["plot"]:
        plot_period(advice, chain.identify, rate, params["plot"], name)


def _identifying(params: Params) -> dict[str, Any]:
    """The flags to repeat in the advice."""
    given = {name.replace("_", "-"): params[name] for name in _IDENTIFYING if params["identify"]}
    given = {name: value for name, value in given.items() if value is not None}
    return {name: str(v) if isinstance(v, Path) else v for name, v in given.items()}


def _read(params: Params, told: Framing) -> _Input:
    recording = Recording(params["files"], file_flags.layout_from(params))
    if recording.source.first_seq is not None:
        raise InputError(
            f"{recording.name} holds ready-made frames, and nothing of what lay between them; "
            "save every sample with record --raw"
        )
    rate = told.sample_rate or recording.source.sample_rate
    capture = _gather(recording.chunks(), recording.source.antennas, rate)
    if capture is None:
        raise InputError(f"{recording.name} holds no samples")
    return _Input(params["files"][0].name, recording.source.datatype, rate, capture)


def _hear(params: Params, told: Framing) -> _Input:
    check_number("seconds", params["seconds"], 0, above=True)
    if params["antennas"] is None:
        raise SettingsError("name a recording, or give `antennas` to listen to a GNU Radio sink")
    (endpoint,) = net.input_endpoints({**params, "input_format": "gnuradio"})
    decoder = net.sample_decoder(params, told, endpoint)
    with Network() as network:
        inlet = net.sample_inlet(network, params, endpoint, decoder)
        net.announce(params, {"input": inlet.address})
        chunks = listen(inlet, decoder, lambda: None, current_stop(), params["seconds"])
        capture = _gather(chunks, params["antennas"], told.sample_rate)
    if capture is None:
        raise RxAueError(f"no samples came from {inlet.address}; is the flowgraph running?")
    return _Input(inlet.address, decoder.datatype, told.sample_rate, capture)


def _gather(chunks: Iterable[AnyChunk], antennas: int, rate: float | None) -> Chunk | None:
    clock = RadioClock(rate, lambda text: log.warning("%s", text))
    return longest_unbroken(chunks, MAX_SAMPLES // antennas, clock)
