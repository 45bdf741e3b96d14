import logging

import click

from rx_aue.chain.description import Chain
from rx_aue.cli.base import FILE, Params, current_stop, option, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import network as net
from rx_aue.client import DEFAULT_FRAMES_ENDPOINT
from rx_aue.errors import SettingsError, check_integer, check_number
from rx_aue.formats.recordings.sigmf_writer import SigmfWriter
from rx_aue.services.recorder import record
from rx_aue.transport.network import Network

log = logging.getLogger(__name__)


@subcommand(
    click.Argument(["stem"], type=FILE),
    *section(
        "Recording",
        option("frames", "Stop after this many.", int),
        option("seconds", "Stop after this long.", float),
        option("overwrite", "Replace a recording of the same name.", bool),
    ),
    *net.input_options("Where frames come from.", DEFAULT_FRAMES_ENDPOINT, many=False),
    *net.GNURADIO_INPUT,
    *chain_flags.FRAMING,
    *net.KEYS,
    *net.SUPERVISED,
)
def command(params: Params) -> None:
    """Save one live stream's frames as STEM.sigmf-meta and STEM.sigmf-data, until stopped.

    \b
    rx-aue record capture --frames 5000
    """
    if params["frames"] is not None:
        check_integer("frames", params["frames"], 1)
    if params["seconds"] is not None:
        check_number("seconds", params["seconds"], 0, above=True)
    if len(params["stream"]) > 1:
        raise SettingsError("a recording holds one `stream`; run one record for each")
    writer = SigmfWriter(params["stem"], overwrite=params["overwrite"])
    with Network(net.keys_from(params)) as network:
        ((inlet, decoder),) = net.frame_inputs(network, params, Chain.from_flags(params)).items()
        net.announce(params, {"input": inlet.address})
        saved, lost = record(
            inlet,
            decoder,
            writer,
            current_stop(),
            frames=params["frames"],
            seconds=params["seconds"],
        )
    if not saved:
        log.warning("no frame came from %s, so nothing was saved", inlet.address)
        return
    log.info("saved %d frames in %s; %d were lost", saved, ", ".join(map(str, writer.parts)), lost)
