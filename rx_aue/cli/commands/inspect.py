import json
import logging
from collections.abc import Iterable

import click
from rich.console import Console

from rx_aue.chain.description import Chain
from rx_aue.cli.base import FILE, Params, current_stop, option, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import files as file_flags
from rx_aue.cli.flags import network as net
from rx_aue.cli.views.blind_estimation import render, summarise
from rx_aue.client import DEFAULT_FRAMES_ENDPOINT
from rx_aue.datatypes import Datatype
from rx_aue.errors import InputError, RxAueError, SettingsError, check_number
from rx_aue.formats.recordings.recording import Recording
from rx_aue.frontend.blind_estimation.capture import longest_unbroken
from rx_aue.frontend.blind_estimation.levels import level_of
from rx_aue.frontend.blind_estimation.pilots import find_pilots, plain_profile
from rx_aue.frontend.chunks import AnyChunk, Chunk
from rx_aue.frontend.clock import RadioClock
from rx_aue.frontend.framing import Framing
from rx_aue.services.recorder import listen
from rx_aue.studies.plots.canvas import check_plot_path
from rx_aue.studies.plots.period import plot_period
from rx_aue.transport.network import Network

log = logging.getLogger(__name__)

MAX_SAMPLES = 2**24
_SHARED = {each.name for each in net.GNURADIO_INPUT}


@subcommand(
    click.Argument(["files"], nargs=-1, type=FILE),
    *section(
        "Results",
        option("plot", "Also draw the period, in a .png, .svg or .pdf file.", FILE),
        option("json", "Print one JSON object in place of the report.", bool),
        option("seconds", "Live: how long to listen.", float, 3.0),
    ),
    *chain_flags.FRAMING,
    *(each for each in file_flags.FILES if each.name not in _SHARED),
    *net.input_options("Live: where samples come from.", DEFAULT_FRAMES_ENDPOINT, many=False),
    *net.GNURADIO_INPUT,
    *net.SUPERVISED,
)
def command(params: Params) -> None:
    """Show what a recording or a live stream holds, and the flags that would count it.

    It finds whichever of the pilots' length, spacing and period you leave out. Several FILES are
    the antennas of one recording; with none, it listens to a GNU Radio sink.

    \b
    rx-aue inspect capture --plot period.png
    rx-aue inspect --antennas 4 --tags
    """
    told = Chain.from_flags(params).framing
    if params["plot"]:
        check_plot_path(params["plot"])
    name, datatype, capture = (_read if params["files"] else _hear)(params, told)
    levels = [level_of(antenna, datatype.full_scale) for antenna in capture.samples.T]
    pilots = find_pilots(capture, told)
    profile = pilots.profile if pilots else plain_profile(capture, told)
    if params["json"]:
        print(json.dumps(summarise(capture.times, levels, pilots)))
    else:
        console = Console(highlight=False, markup=False)
        title = f"{name}: {capture.times:,} sample times of {datatype.name}"
        console.print(render(title, levels, profile, pilots, console.width), crop=False)
    if params["plot"]:
        if profile is None:
            raise InputError(f"{name} has too few finite samples to plot")
        plot_period(profile, pilots, params["plot"], name)


def _read(params: Params, told: Framing) -> tuple[str, Datatype, Chunk]:
    recording = Recording(params["files"], file_flags.layout_from(params))
    if recording.source.first_seq is not None:
        raise InputError(
            f"{recording.name} holds ready-made frames, and nothing of what lay between them; "
            "save every sample with record --raw"
        )
    capture = _gather(
        recording.chunks(),
        recording.source.antennas,
        told.sample_rate or recording.source.sample_rate,
    )
    if capture is None:
        raise InputError(f"{recording.name} holds no samples")
    return params["files"][0].name, recording.source.datatype, capture


def _hear(params: Params, told: Framing) -> tuple[str, Datatype, Chunk]:
    check_number("seconds", params["seconds"], 0, above=True)
    if params["antennas"] is None:
        raise SettingsError("name a recording, or give `antennas` to listen to a GNU Radio sink")
    decoder = net.sample_decoder(params, told)
    (endpoint,) = net.input_endpoints({**params, "input_format": "gnuradio"})
    with Network() as network:
        inlet = net.sample_inlet(network, params, endpoint, decoder.topics)
        net.announce(params, {"input": inlet.address})
        chunks = listen(inlet, decoder, lambda: None, current_stop(), params["seconds"])
        capture = _gather(chunks, decoder.antennas, told.sample_rate)
    if capture is None:
        raise RxAueError(f"no samples came from {inlet.address}; is the flowgraph running?")
    return inlet.address, decoder.datatype, capture


def _gather(chunks: Iterable[AnyChunk], antennas: int, rate: float | None) -> Chunk | None:
    clock = RadioClock(rate, lambda text: log.warning("%s", text))
    return longest_unbroken(chunks, MAX_SAMPLES // antennas, clock)
