import itertools
import logging
from collections.abc import Sequence
from pathlib import Path

import click

from rx_aue.chain.description import Chain
from rx_aue.cli.base import FILE, Params, current_stop, option, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import network as net
from rx_aue.client import DEFAULT_FRAMES_ENDPOINT
from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.formats.recordings.sigmf_writer import SampleWriter, SigmfWriter
from rx_aue.frontend.framing import Framing
from rx_aue.services.recorder import listen, save_frames, save_samples
from rx_aue.transport.network import Network

log = logging.getLogger(__name__)


@subcommand(
    click.Argument(["stem"], type=FILE),
    *section(
        "Recording",
        option(
            "raw", "Save every sample of a GNU Radio input or a pipe, not only the pilots.", bool
        ),
        option("frames", "Stop after this many; with --raw, after this many periods.", int),
        option("seconds", "Stop after this long.", float),
        option("overwrite", "Replace a recording of the same name.", bool),
        option("noise-var", "Lets --offset auto tell a signal without pilots from noise.", float),
    ),
    *net.input_options(
        "Where frames come from; or - or a FIFO, for raw samples.",
        DEFAULT_FRAMES_ENDPOINT,
        many=False,
    ),
    *net.GNURADIO_INPUT,
    *chain_flags.FRAMING,
    *net.KEYS,
    *net.SUPERVISED,
)
def command(params: Params) -> None:
    """Save one live stream as STEM.sigmf-meta and STEM.sigmf-data, until it ends or is stopped.

    \b
    rx-aue record capture --frames 5000
    rx-aue record capture --raw --seconds 2 --input-format gnuradio --antennas 4 --tags
    """
    if params["frames"] is not None:
        check_integer("frames", params["frames"], 1)
    if params["seconds"] is not None:
        check_number("seconds", params["seconds"], 0, above=True)
    if len(params["stream"]) > 1:
        raise SettingsError("a recording holds one `stream`; run one record for each")
    chain = Chain.from_flags(params)
    with Network(net.keys_from(params)) as network:
        if params["raw"] and params["input_format"] != "native":
            _record_samples(params, network, chain.framing)
        else:
            _record_frames(params, network, chain)


def _record_frames(params: Params, network: Network, chain: Chain) -> None:
    writer = SigmfWriter(params["stem"], overwrite=params["overwrite"])
    ((inlet, decoder),) = net.frame_inputs(network, params, chain).items()
    if params["raw"]:
        log.warning("native messages hold only the pilots, so --raw saves no more than those")
    net.announce(params, {"input": inlet.address})
    batches = listen(inlet, decoder, writer.flush, current_stop(), params["seconds"])
    _report("frame", *save_frames(batches, writer, params["frames"]), writer.parts, inlet.address)


def _record_samples(params: Params, network: Network, framing: Framing) -> None:
    (endpoint,), (stream,) = net.input_endpoints(params), net.stream_names(params)
    decoder = net.sample_decoder(params, framing, endpoint)
    writer = SampleWriter(params["stem"], framing, stream, overwrite=params["overwrite"])
    inlet = net.sample_inlet(network, params, endpoint, decoder)
    net.announce(params, {"input": inlet.address})
    chunks = listen(inlet, decoder, writer.flush, current_stop(), params["seconds"])
    if first := list(itertools.islice(chunks, 1)):  # a pipe may bring a header that says these
        writer.open(decoder.antennas, decoder.datatype, decoder.sample_rate)
    saved, lost = save_samples(itertools.chain(first, chunks), writer, framing, params["frames"])
    _report("sample time", saved, lost, writer.parts, inlet.address)


def _report(unit: str, saved: int, lost: int, parts: Sequence[Path], address: str) -> None:
    if saved:
        log.info("saved %d %ss in %s; %d were lost", saved, unit, ", ".join(map(str, parts)), lost)
    else:
        log.warning("no %s came from %s, so nothing was saved", unit, address)
