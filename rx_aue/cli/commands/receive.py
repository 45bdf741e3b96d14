import contextlib
import logging

from rx_aue.chain.description import Chain
from rx_aue.chain.spare_time import SpareTime
from rx_aue.cli.base import Params, current_stop, is_typed, option, section, subcommand
from rx_aue.cli.flags import chain as chain_flags
from rx_aue.cli.flags import detection as detection_flags
from rx_aue.cli.flags import network as net
from rx_aue.client import DEFAULT_ESTIMATES_ENDPOINT, DEFAULT_FRAMES_ENDPOINT
from rx_aue.errors import SettingsError, check_integer
from rx_aue.formats.wire.detections import ACTIVE_TOPIC
from rx_aue.formats.wire.estimates import ESTIMATES_TOPIC
from rx_aue.limits import MAX_MESSAGE_SAMPLES
from rx_aue.services.receiver import LiveReceiver
from rx_aue.transport.inlet import QUEUE_MESSAGES
from rx_aue.transport.network import Endpoint, Network
from rx_aue.transport.outlet import Outlet
from rx_aue.transport.overload import DEFAULT_MAX_LATENCY_S
from rx_aue.transport.sample_inlet import SAMPLE_QUEUE_MESSAGES

log = logging.getLogger(__name__)

_LAST_MESSAGES_S = 2.0
_PREAMBLE_QUEUE_BYTES = 64 * 2**20


@subcommand(
    *net.input_options(
        "A ZeroMQ endpoint; or - (standard input) or a FIFO, for raw samples. Repeatable.",
        DEFAULT_FRAMES_ENDPOINT,
        many=True,
    ),
    *net.output_options("Where estimates and status go.", DEFAULT_ESTIMATES_ENDPOINT),
    *net.PDU_OUTPUT,
    *detection_flags.IDENTIFY,
    *chain_flags.ESTIMATOR,
    *chain_flags.CFO_HZ,
    *chain_flags.POWER_ERROR,
    *net.GNURADIO_INPUT,
    *chain_flags.FRAMING,
    *section(
        "Detection",
        option(
            "preambles",
            "Bind this, and publish the symbols behind the pilots; detect expects "
            f"{net.DEFAULT_PREAMBLES_ENDPOINT}.",
            metavar="ENDPOINT",
        ),
        option("preamble-length", "L, how many symbols that is.", int),
    ),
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
        option(
            "queue-messages",
            "How many messages each input may queue.  "
            f"[default: {QUEUE_MESSAGES}; from GNU Radio {SAMPLE_QUEUE_MESSAGES}]",
            int,
        ),
    ),
    *net.STREAM_LIMITS,
    *net.METRICS,
    *net.KEYS,
    *net.PLAIN_INPUT,
    *net.SUPERVISED,
)
def command(params: Params) -> None:
    """Count the users live, from a pipe, GNU Radio or ZeroMQ, and publish the counts.

    It runs until stopped. From a pipe it sheds nothing, and ends when the pipe does.

    \b
    rtl_sdr -f 915e6 -s 2.4e6 -g 30 - | \\
        rx-aue receive --input - --antennas 1 --datatype cu8 --pilot-length 256 --identify
    rx-aue receive --noise-var 0.1 --cfo-max 0.15
    rx-aue receive --input-format gnuradio --antennas 4 --tags --calibration array.json
    """
    length = _preamble_length(params)
    chain = Chain.from_flags({**params, "preamble_length": length}).fitted(params["antennas"])
    check_integer("consumers", params["consumers"], 1)
    max_streams, stream_timeout_s = net.stream_limits(params)
    if chain.identify and params["input_format"] == "native" and chain.framing.pilot_length > 1:
        chain.sequence_search()  # frames say how long they are, but a mistake should show now
    in_spare_time = chain.identify and not params["lossless"]
    with (
        Network(net.keys_from(params)) as network,
        SpareTime() if in_spare_time else contextlib.nullcontext() as spare_time,
    ):
        max_latency_s = net.max_latency_from(params)
        output = net.output_endpoint(params, len(params["input"]))
        # The outputs come first: if a port is in use, no sender has started on our account.
        outlet = Outlet(
            network,
            output,
            lossless=params["lossless"],
            first_subscribers=params["consumers"],
            twins=(ESTIMATES_TOPIC, ACTIVE_TOPIC) if chain.identify else (),
        )
        pdu_outlet = net.pdu_outlet(network, params)
        preamble_outlet = _preamble_outlet(network, params, length) if length else None
        receiver = LiveReceiver(
            chain,
            net.frame_inputs(network, params, chain, spare_time),
            outlet,
            current_stop(),
            pdu_outlet=pdu_outlet,
            preamble_outlet=preamble_outlet,
            spare_time=spare_time,
            max_latency_s=max_latency_s,
            max_streams=max_streams,
            stream_timeout_s=stream_timeout_s,
        )
        for note in chain.missing_schemes():
            log.info("%s", note)
        net.run_service(receiver, params)
        if receiver.ended:
            network.close(_LAST_MESSAGES_S, current_stop())


def _preamble_length(params: Params) -> int:
    """L, or 0 for none. In a settings file, either key may be there for another command."""
    length = params["preamble_length"]
    if not params["preambles"]:
        if is_typed("preamble_length"):
            raise SettingsError("`preamble_length` needs `preambles`, the endpoint for them")
        return 0
    if params["input_format"] == "native" or length is None:
        needed = "`input_format` gnuradio and `preamble_length`"
        if is_typed("preambles"):
            raise SettingsError(f"`preambles` are cut from a stream, and need {needed}")
        log.info("not publishing preambles, which needs --input-format gnuradio and their length")
        return 0
    check_integer("preamble_length", length, 2)
    return int(length)


def _preamble_outlet(network: Network, params: Params, length: int) -> Outlet:
    samples = length * params["pilot_length"] * (params["antennas"] or 1)
    if samples > MAX_MESSAGE_SAMPLES:
        raise SettingsError(
            f"`preamble_length` {length} makes preambles of {samples:,} samples, past the limit "
            f"of {MAX_MESSAGE_SAMPLES:,} a message"
        )
    return Outlet(
        network,
        Endpoint(params["preambles"], bind=True),
        lossless=params["lossless"],
        queue_messages=min(max(_PREAMBLE_QUEUE_BYTES // (8 * samples), 2), 1000),
    )
