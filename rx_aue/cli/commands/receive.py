import logging

from rx_aue.chain.description import Chain
from rx_aue.cli.base import Params, current_stop, option, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import network as net
from rx_aue.client import DEFAULT_ESTIMATES_ENDPOINT, DEFAULT_FRAMES_ENDPOINT
from rx_aue.errors import check_integer
from rx_aue.services.receiver import Receiver
from rx_aue.transport.inlet import QUEUE_MESSAGES
from rx_aue.transport.network import Network
from rx_aue.transport.outlet import Outlet
from rx_aue.transport.overload import DEFAULT_MAX_LATENCY_S

log = logging.getLogger(__name__)


@subcommand(
    *net.input_options("Where frames come from. Repeatable.", DEFAULT_FRAMES_ENDPOINT, many=True),
    *net.output_options("Where estimates and status go.", DEFAULT_ESTIMATES_ENDPOINT),
    *net.PDU_OUTPUT,
    *chain_flags.ESTIMATOR,
    *chain_flags.CFO_HZ,
    *chain_flags.POWER_ERROR,
    *net.GNURADIO_INPUT,
    *chain_flags.FRAMING,
    *section(
        "Operation",
        option(
            "max-latency",
            "Shed frames when this many seconds behind.",
            float,
            DEFAULT_MAX_LATENCY_S,
        ),
        option("lossless", "Never shed: wait for a consumer, and push back on the sender.", bool),
        option("consumers", "With --lossless, how many consumers to wait for at first.", int, 1),
        option("queue-messages", "How many messages each input may queue.", int, QUEUE_MESSAGES),
    ),
    *net.STREAM_LIMITS,
    *net.METRICS,
    *net.KEYS,
    *net.PLAIN_INPUT,
    *net.SUPERVISED,
)
def command(params: Params) -> None:
    """Count the users in live streams of frames, and publish the counts, until stopped.

    \b
    rx-aue receive --noise-var 0.1 --cfo-max 0.15
    rx-aue receive --input-format gnuradio --antennas 4 --tags --calibration array.json
    """
    chain = Chain.from_flags(params).fitted(params["antennas"])
    check_integer("consumers", params["consumers"], 1)
    max_streams, stream_timeout_s = net.stream_limits(params)
    with Network(net.keys_from(params)) as network:
        max_latency_s = net.max_latency_from(params)
        output = net.output_endpoint(params, len(params["input"]))
        # The outputs come first: if a port is in use, no sender has started on our account.
        outlet = Outlet(
            network, output, lossless=params["lossless"], first_subscribers=params["consumers"]
        )
        pdu_outlet = net.pdu_outlet(network, params)
        receiver = Receiver(
            chain,
            net.frame_inputs(network, params, chain),
            outlet,
            current_stop(),
            pdu_outlet=pdu_outlet,
            max_latency_s=max_latency_s,
            max_streams=max_streams,
            stream_timeout_s=stream_timeout_s,
        )
        for note in chain.missing_schemes():
            log.info("%s", note)
        net.run_service(receiver, params)
